"""The channel slot by slot. The prefix keeps slots apart, so H is one M × M block for each."""

import itertools
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.frontend.observation import Observation
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, power, total_power
from otfs_torch.phy.zak import to_samples, to_spectrum

_WEAKEST_SHAPE = 4e-4  # what is left out lies over 65 dB under the channel; up to 16-QAM, 54 dB will do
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
        weakest = _WEAKEST_SHAPE * (5 if transmitter.qam.order <= 16 else 1)
        shapes = torch.from_numpy(slot_shapes(self.grid, weakest=weakest)).to(paths.weights, non_blocking=True)
        super().__init__(shapes, slot_responses(paths, shapes, self.scale / transmitter.symbol_energy))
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
        """Entry (f', f) is Σ_qr R_r[f']·conj(R_q[f])·c_qr[f − f'], with c_qr the DFT of conj(shape_q)·shape_r."""
        cells = torch.arange(self.grid.delay_bins, device=self.shapes.device)
        kernels = torch.fft.fft(self.shapes.conj().unsqueeze(1) * self.shapes, norm="forward")
        kernels = kernels[..., (cells - cells.unsqueeze(1)) % len(cells)]
        by_slot, conjugates = (x.movedim(2, 3).contiguous() for x in (self.responses, self._conjugates[1]))
        half = (by_slot[0].mT @ conjugates[0]) * (kernels[0, 0] / 2)
        for first, second in list(itertools.combinations_with_replacement(range(len(kernels)), 2))[1:]:
            half.addcmul_(
                by_slot[second].mT @ conjugates[first], kernels[first, second], value=0.5 + (first != second) / 2
            )
        return half.add(half.mH).contiguous()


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
