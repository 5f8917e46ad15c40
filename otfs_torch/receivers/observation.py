"""All that a receiver has of a batch of frames."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from otfs_torch.channel.array import combine, steering
from otfs_torch.channel.paths import Paths
from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import identity, solve, steps
from otfs_torch.phy.precision import exact
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers import doa

NoiseEstimator = Callable[["Observation"], Tensor]
LARGE_ARRAY = 16  # antennas


class Observation:
    """Samples, the transmitter's public settings, the noise level and the angles. Never the true paths.

    Get one from `Link.simulate` or `Link.observe`. Angles and noise level that do not count as known
    are estimated from the samples when first read. There is one beam per angle; frames with fewer
    angles than the batch's most have beams that are not `active`, and hold zeros.

    Attributes:
        crowded: the receiver is set up for channels whose paths do not each have a beam of their own.
        prior: in a turbo round, the decoder's extrinsic LLRs `[frames, bits]`, positive for a one. Else `None`.
        hardware: under `:compensate`, the step that has made these samples, and that a loop calls in each round.
        unit: the mean signal power in the samples' unit. It is 1, but for a capture.
    """

    def __init__(
        self,
        transmitter: Transmitter,
        antennas: int,
        *,
        samples: Tensor | None = None,
        beams: Tensor | None = None,
        angles: tuple[Tensor, Tensor] | None = None,
        noise_var: Tensor | None = None,
        max_beams: int = 8,
        draws: Draws | None = None,
        crowded: bool = False,
        noise_estimator: NoiseEstimator | None = None,
        prior: Tensor | None = None,
        unit: Tensor | None = None,
    ) -> None:
        """Takes `samples`; or `beams`, with their angles, their noise level and `draws` for the rest.

        A `noise_estimator` improves on the array's own estimate, which it finds in the observation that it is given.
        """
        self.crowded, self._noise_estimator, self.prior = crowded, noise_estimator, prior
        self.transmitter, self.grid, self.antennas = transmitter, transmitter.grid, antennas
        self._samples, self._beams, self._draws = samples, beams, draws
        self._known_angles, self._known_noise = angles, noise_var
        self._max_beams = max(1, min(max_beams, antennas - 1))
        given = self.beams if samples is None else samples
        self.frames, self.device, self.dtype = len(given), given.device, transmitter.pilot.dtype
        self.unit = given.new_ones(self.frames, 1, 1, 1, dtype=self.dtype.to_real()) if unit is None else unit
        self.hardware: Any = None

    @cached_property
    def samples(self) -> Tensor:
        """`[frames, antennas, slots, samples]`, prefixes removed."""
        return self.precise_samples().to(self.dtype)

    @property
    @exact
    def beams(self) -> Tensor:
        """`[frames, beams, slots, samples]`: aᴴ·samples/antennas, in which a path has its own gain α."""
        if self._beams is None:
            samples = self.precise_samples()
            former = self.steering.to(samples.dtype).conj() / self.antennas
            self._beams = combine(former, samples).to(self.dtype)
        return self._beams

    @property
    def sines(self) -> Tensor:
        """`[frames, beams]`: sin θ of each beam."""
        return self._angles[0]

    @property
    def angles_deg(self) -> Tensor:
        """`[frames, beams]`: θ from broadside, in degrees. It is NaN where a beam is not `active`."""
        return self.sines.asin().rad2deg().masked_fill(~self.active, torch.nan)

    @property
    def active(self) -> Tensor:
        """`[frames, beams]`: whether the beam points at a path."""
        return self._angles[1]

    @property
    def knows_noise(self) -> bool:
        """Whether it is told `noise_var`, which is else estimated."""
        return self._known_noise is not None

    @cached_property
    @exact
    def noise_var(self) -> Tensor:
        """`[frames]`: σ², the noise power at one antenna. A beam has 1/antennas of it."""
        if self._known_noise is not None:
            return self._known_noise
        level = doa.noise_level(self.covariance, self.grid.size, self.steering).to(self.dtype.to_real())
        if self._noise_estimator is None:
            return level
        with torch.no_grad():
            return self._noise_estimator(self.replace(noise_var=level))

    @cached_property
    @exact
    def rough_noise_var(self) -> Tensor:
        """The same; or where a large array must estimate it, its quietest beam's limit, which needs no angles."""
        if self.knows_noise or self._noise_estimator is not None or self.antennas < LARGE_ARRAY:
            return self.noise_var
        return doa.noise_limit(self.covariance, self.grid.size).to(self.dtype.to_real())

    @cached_property
    def steering(self) -> Tensor:
        """`[frames, beams, antennas]`: each beam's steering vector a."""
        return steering(self.sines, self.antennas) * self.active.unsqueeze(-1)

    @cached_property
    @exact
    def leakage(self) -> Tensor:
        """`[frames, beams, beams]`: the gain in beam p of a path at beam q's angle; 1 on the diagonal."""
        return self.steering.conj() @ self.steering.mT / self.antennas

    @exact
    def paths(self, delay: Tensor, doppler: Tensor, gain: Tensor, stream: Tensor | None = None) -> Paths:
        """`Paths` that arrive along the beams.

        Args:
            delay, doppler: `[frames, paths]`, in bins.
            gain: `[frames, beams]` for one path a beam, or else `[frames, paths, beams]`.
            stream: `[frames, paths]`, with several streams.
        """
        frames, beams = self.sines.shape
        if gain.shape != (frames, beams) and (gain.ndim != 3 or gain.shape[::2] != (frames, beams)):
            raise InputError(
                f"expected gains of shape [frames, beams] = [{frames}, {beams}] or "
                f"[frames, paths, beams], found {list(gain.shape)}"
            )
        gain = gain.to(self.dtype)
        weights = gain.unsqueeze(-1) * self.steering if gain.ndim == 2 else gain @ self.steering
        paths = Paths(self.grid, delay, doppler, weights, stream=stream)
        paths.on_beams = gain, self.steering
        return paths

    def beam_gains(self, paths: Paths) -> Tensor | None:
        """The gains that `paths` was made from, if it was made along these very beams."""
        if paths.on_beams is None or paths.on_beams[1] is not self.steering:
            return None
        return paths.on_beams[0]

    def replace(self, **changes: Any) -> "Observation":
        """The same observation, with some of the constructor's arguments changed."""
        same = {"transmitter": self.transmitter, "antennas": self.antennas, "samples": self.samples}
        same |= {"angles": self._known_angles, "noise_var": self._known_noise, "max_beams": self._max_beams}
        same |= {
            "crowded": self.crowded,
            "noise_estimator": self._noise_estimator,
            "prior": self.prior,
            "unit": self.unit,
        }
        arguments: dict[str, Any] = same | changes
        return Observation(**arguments)

    def with_prior(self, llr: Tensor) -> "Observation":
        """The same observation with another `prior`. Angles and noise level are not estimated again."""
        again = copy.copy(self)
        again.prior = llr
        if self.hardware:
            again.hardware = self.hardware.with_prior(llr)
        return again

    def contents(self) -> dict[str, Any]:
        """The tensors and plain values among the constructor's arguments, which give it again exactly."""
        drawn = self._beams if self._known_angles is not None else None
        known = {"samples": self.samples, "beams": drawn, "angles": self._known_angles, "noise_var": self._known_noise}
        return known | {
            "prior": self.prior,
            "antennas": self.antennas,
            "max_beams": self._max_beams,
            "crowded": self.crowded,
        }

    def of(self, frames: Tensor) -> "Observation":
        """The frames with these indices. Angles and noise level that have been estimated are kept."""
        part = self._changed(lambda x: x[frames], self.transmitter)
        part.hardware = self.hardware and self.hardware.of(frames)
        return part

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "Observation":
        """The same on another device, with samples of the complex type `dtype`."""
        if (torch.device(device), dtype) == (self.device, self.dtype):
            return self

        def moved(x: Tensor) -> Tensor:
            return x.to(device, dtype if x.is_complex() else dtype.to_real() if x.is_floating_point() else None)

        return self._changed(moved, copy.deepcopy(self.transmitter).to(device, dtype.to_real()))

    def _changed(self, change: Callable[[Tensor], Tensor], transmitter: Transmitter) -> "Observation":
        noise, angles = vars(self).get("noise_var", self._known_noise), vars(self).get("_angles", self._known_angles)
        tensors = {
            "samples": self.samples,
            "beams": self._beams,
            "noise_var": noise,
            "prior": self.prior,
            "unit": self.unit,
        }
        changed = {name: None if tensor is None else change(tensor) for name, tensor in tensors.items()}
        return self.replace(transmitter=transmitter, angles=angles and tuple(map(change, angles)), **changed)

    def prior_odds(self) -> Tensor | None:
        """Any `prior` on the waveform's grid, as `QAM.posterior` takes it."""
        return None if self.prior is None else self.transmitter.on_grid(self.transmitter.qam.level_odds(self.prior))

    def on_dft_beams(self) -> "Observation":
        """The same observation on as many orthogonal beams as antennas, which hold any channel exactly once."""
        sines = (steps(self.antennas, self.samples) * (2 / self.antennas) + 1) % 2 - 1
        sines = sines.expand(self.frames, -1)
        return self.replace(angles=(sines, torch.ones_like(sines, dtype=torch.bool)), noise_var=self.noise_var)

    @exact
    def precise_samples(self) -> Tensor:
        """The samples. Where only beams were drawn, in double precision, which gives them back exactly."""
        if self._samples is not None:
            return self._samples
        assert self._draws is not None
        # Fresh noise at every antenna, with its part inside the beams' span replaced by the beams.
        noise = self._draws.normal("noise", self.antennas, *self.grid.shape)
        noise = noise * self.noise_var.double().sqrt()[:, None, None, None]
        former = self.steering.to(noise.dtype).conj() / self.antennas
        gram = former @ former.mH
        lift = solve(gram + 1e-14 * identity(gram), former).mH
        return combine(lift, combine(-former, noise, onto=self.beams.to(noise.dtype, copy=True)), onto=noise)

    @cached_property
    @exact
    def covariance(self) -> Tensor:
        """`[frames, antennas, antennas]`: of the samples, in double precision."""
        return doa.covariance(self.samples)

    @cached_property
    @exact
    def _angles(self) -> tuple[Tensor, Tensor]:
        if self._known_angles is not None:
            return self._known_angles
        if self.antennas == 1:
            sines = self.samples.real.new_zeros(self.frames, 1)
            return sines, sines == 0
        sines, active = doa.find_angles(self.covariance, self.grid.size, self._max_beams)
        return sines.to(self.dtype.to_real()), active
