"""The channel slot by slot. The prefix keeps slots apart, so H is one M × M block for each."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.frontend.observation import Observation
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, phasor, power, steps, total_power
from otfs_torch.phy.zak import to_samples, to_spectrum

_WEAKEST_SHAPE = 4e-4  # what is left out lies over 65 dB under the channel
_SUBCARRIERS_AN_ANTENNA = 32  # with fewer, a product with the dense HᴴH beats two transforms an antenna


class SlotChannel:
    """H = Σ_q shape_q(time)·response_q(frequency), which costs a transform for each shape, however many paths it has.

    Inside a slot every Doppler turns so little that a few fixed shapes in time span them all. Signals are
    `[frames, slots, subcarriers]`.

    Attributes:
        shapes: `[shapes, samples]`, from `slot_shapes`.
        responses: `[shapes, frames, antennas, slots, subcarriers]`.
    """

    def __init__(self, shapes: Tensor, responses: Tensor) -> None:
        self.shapes, self.responses = shapes, responses

    def __call__(self, spectrum: Tensor) -> Tensor:
        """H·x: `[..., frames, slots, subcarriers]` to `[..., frames, antennas, slots, samples]`."""
        spectrum = spectrum.unsqueeze(-3)
        copies = (to_samples(response * spectrum) for response in self.responses)
        received = next(copies) * self.shapes[0]
        for copy, shape in zip(copies, self.shapes[1:], strict=True):
            received = received.addcmul_(copy, shape)
        return received

    def adjoint(self, samples: Tensor) -> Tensor:
        """Hᴴ·y: `[..., frames, antennas, slots, samples]` to `[..., frames, slots, subcarriers]`."""
        shapes, responses = self._conjugates
        copies = (to_spectrum(samples * shape) for shape in shapes)
        matched = next(copies) * responses[0]
        for copy, response in zip(copies, responses[1:], strict=True):
            matched = matched.addcmul_(copy, response)
        return matched.sum(-3) if matched.shape[-3] > 1 else matched.squeeze(-3)

    def gram(self, spectra: Tensor) -> Tensor:
        """HᴴH·x, for `[vectors, frames, slots, subcarriers]`."""
        return self.adjoint(self(spectra))

    @cached_property
    def strength(self) -> Tensor:
        """`[frames, slots, subcarriers]`: the diagonal of HᴴH."""
        return power(self.responses).sum((0, 2))

    @cached_property
    def _conjugates(self) -> tuple[Tensor, Tensor]:
        return self.shapes.conj().resolve_conj(), self.responses.conj().resolve_conj()


class SlotSystem(SlotChannel):
    """y = H·x + noise, for the data x alone: the pilot is taken out, and x has the constellation's scale.

    Each frame is scaled to a power near 1, so that no constant depends on the samples' unit.

    Attributes:
        noise: `[frames]`, at this scale.
        scale: `[frames]`, the power that was divided out.
        received: `[frames, antennas, slots, samples]`: y.
    """

    def __init__(self, observation: Observation, paths: Paths) -> None:
        self.grid, transmitter = observation.grid, observation.transmitter
        gain = total_power(paths.weights, 2) * transmitter.symbol_energy
        heard = total_power(observation.samples, 3) / self.grid.size
        self.scale = (heard + observation.noise_var + 1e-6 * gain).detach() + TINY
        self.noise = (observation.noise_var / self.scale).clamp_min(10 * torch.finfo(self.scale.dtype).eps)
        self._paths, self._level = paths, self.scale / transmitter.symbol_energy
        shapes = torch.from_numpy(slot_shapes(self.grid)).to(paths.weights, non_blocking=True)
        super().__init__(shapes, slot_responses(paths, shapes, self._level))
        self._dense = observation.antennas * _SUBCARRIERS_AN_ANTENNA > self.grid.delay_bins
        self.received = observation.samples * self.scale.rsqrt()[:, None, None, None]
        if transmitter.pilot_energy:
            self.received = self.received - self(transmitter.pilot_spectrum[None] * transmitter.symbol_energy**-0.5)

    def gram(self, spectra: Tensor) -> Tensor:
        if self._dense:
            return (spectra.movedim(0, 2) @ self._transposed_grams).movedim(2, 0)
        return super().gram(spectra)

    @cached_property
    def taps(self) -> Tensor:
        """`[shapes, frames, antennas, slots, whole delays]`: the responses as circular filters."""
        return torch.fft.ifft(self.responses)

    def grams(self) -> Tensor:
        """`[frames, slots, subcarriers, subcarriers]`: HᴴH."""
        return self._transposed_grams.mT

    @cached_property
    def _transposed_grams(self) -> Tensor:
        lowest = self.grid.lowest_subcarrier
        return torch.stack([gram.mT.roll((lowest, lowest), (1, 2)) for gram in slot_grams(self._paths, self._level)], 1)


def slot_responses(paths: Paths, shapes: Tensor, level: Tensor) -> Tensor:
    """`[shapes, frames, antennas, slots, subcarriers]`: H/√level on orthogonal `shapes` of mean power 1."""
    grid = paths.grid
    on_shapes = grid.sample_ramp(paths.doppler) @ shapes.mH / grid.delay_bins
    turns = (on_shapes.unsqueeze(3) * grid.slot_ramp(paths.doppler).unsqueeze(2)).flatten(2)
    weights = paths.weights * level.rsqrt()[:, None, None]
    by_delay = weights.unflatten(1, (-1, paths.rays)).mT @ turns.unflatten(1, (-1, paths.rays))
    responses = by_delay.flatten(2).mT @ grid.delay_ramp(paths.shared_delays)
    return responses.unflatten(1, (weights.shape[-1], len(shapes), -1)).movedim(2, 0).contiguous()


@lru_cache(maxsize=64)
def slot_shapes(grid: Grid, margin: float = 0.5, weakest: float = _WEAKEST_SHAPE) -> np.ndarray:
    """Orthogonal rows of mean power 1 that span the turn inside a slot, up to `margin` bins past the window."""
    dopplers = np.linspace(-1, 1, 33) * (grid.max_doppler + margin)
    turns = np.outer(dopplers, np.arange(grid.delay_bins)) * grid.sample_time / grid.doppler_bins
    _, strengths, shapes = np.linalg.svd(np.exp(2j * np.pi * turns), full_matrices=False)
    return shapes[strengths > weakest * strengths[0]] * grid.delay_bins**0.5


def slot_grams(paths: Paths, level: Tensor) -> Iterator[Tensor]:
    """Each slot's HᴴH/level, `[frames, subcarriers, subcarriers]` in ascending order, without forming H.

    With taps of gain g_a[m] and ramp r_a[f], entry (f, f + d) is Σ_ab conj(r_a[f])·r_b[f]·t_ab[d]·c_ab[d],
    where t_ab[d] is r_b's turn over d subcarriers and c_ab the inverse DFT of g_aᴴ·g_b.
    """
    grid, size = paths.grid, paths.grid.delay_bins
    delay, rays = paths.shared_delays, paths.rays
    weights = (paths.weights * level.rsqrt()[:, None, None]).unflatten(1, (-1, rays))
    within = grid.sample_ramp(paths.doppler).unflatten(1, (-1, rays)).mT
    between = grid.slot_ramp(paths.doppler).unflatten(1, (-1, rays))
    onto_whole_taps = None
    if delay.shape[1] > size:  # then the M whole taps, which span every delay, are fewer
        onto_whole_taps = to_samples(grid.delay_ramp(delay)).mT * size**-0.5
        delay = steps(size, delay).expand(len(delay), -1)

    ramps = grid.delay_ramp(delay).roll(-grid.lowest_subcarrier, -1)
    pairs = (ramps.conj().unsqueeze(2) * ramps.unsqueeze(1)).flatten(1, 2).mT
    turns = phasor(delay.unsqueeze(-1) * steps(size, delay) * (-2 * torch.pi / size)).unsqueeze(1)
    for slot in range(grid.doppler_bins):
        taps = within @ (weights * between[..., slot, None])  # [frames, taps, samples, antennas]
        if onto_whole_taps is not None:
            taps = (onto_whole_taps @ taps.flatten(2)).unflatten(2, taps.shape[2:])
        by_sample = taps.transpose(1, 2).contiguous()
        products = (by_sample @ by_sample.mH).permute(0, 3, 2, 1)
        diagonals = pairs @ (torch.fft.ifft(products) * turns).flatten(1, 2)
        # Reading rows of M + 1 as rows of M moves row f right by f places.
        padded = torch.nn.functional.pad(diagonals, (0, 1)).flatten(1)
        upper = padded[:, : size * size].unflatten(1, (size, size)).triu()
        yield upper + upper.triu(1).mH
