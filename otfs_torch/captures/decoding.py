"""Receiving a user's own samples, of any length and at any scale."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.captures.mending import Mending
from otfs_torch.captures.misfit import diagnose
from otfs_torch.captures.stand_in import with_symbols
from otfs_torch.channel.paths import Paths, join_frames
from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.catalogue.loading import load_method
from otfs_torch.link.catalogue.naming import MethodSource
from otfs_torch.link.link import Link, broken_frames, refuse_broken
from otfs_torch.link.memory import DEFAULT_BUDGET_GB, Shrinking, plan_batches
from otfs_torch.phy.block import evaluating
from otfs_torch.phy.maths import power
from otfs_torch.receivers.observation import Observation
from otfs_torch.receivers.samples import angles_per_frame, as_samples, count_frames, holds_pairs, noise_per_frame

_CHECKED_AT_ONCE = 2**20
_MOST_DIAGNOSED = 7


@dataclass(frozen=True)
class Decoded:
    """What a receiver made of a capture, on the CPU and in the capture's own scale.

    Attributes:
        bits: `[frames, bits]`, before any decoding.
        llr: of those bits, positive for a one.
        paths: the channel; `None` from a `Receiver` that gives none.
        noise_var: `[frames]`, as given or as estimated.
        payload: `[frames, payload bits]` after decoding, on a coded link.
        warning: empty, or each assumption that the settings or the samples break, and what to do.
        hardware_keys: what `:compensate=blind` has estimated, each `[frames]`, and NaN where a frame does not show it.
    """

    bits: Tensor
    llr: Tensor
    paths: Any
    noise_var: Tensor
    payload: Tensor | None
    warning: str = ""
    hardware_keys: dict[str, Tensor] = field(default_factory=dict)


class Recording:
    """Checked `samples` `[frames, antennas, N·M]`, with what is known of them. It copies a batch at a time."""

    def __init__(
        self,
        samples: Any,
        scenario: Scenario,
        noise_var: Any = None,
        angles_deg: Any = None,
        truth: Paths | None = None,
    ) -> None:
        samples = samples.detach() if isinstance(samples, Tensor) else np.asarray(samples)
        if getattr(samples.dtype, "names", None) and len(samples.dtype.names) == 2:  # records of I and Q
            samples = np.stack([samples[name] for name in samples.dtype.names], -1)
        pairs = (2,) * holds_pairs(samples)
        shape = tuple(samples.shape[: samples.ndim - len(pairs)])
        self.frames = count_frames(shape, scenario)
        self.samples = samples if len(shape) > 2 else samples.reshape(self.frames, scenario.antennas, -1, *pairs)
        self.noise_var = None if noise_var is None else noise_per_frame(noise_var, self.frames).cpu()
        self.angles_deg = None if angles_deg is None else angles_per_frame(angles_deg, self.frames).cpu()
        self.truth = truth
        self.bits: Tensor | None = None  # what the matched-filter bound is told
        if self.noise_var is not None and not (usable := self.noise_var.isfinite() & (self.noise_var >= 0)).all():
            raise InputError(f"expected a finite noise_var of 0 or more, found {self.noise_var[~usable][0]:g}")
        if self.angles_deg is not None and (wild := self.angles_deg.abs() > 360).any():
            raise InputError(f"expected angles_deg within ±360, found {self.angles_deg[wild][0]:g}")
        step = max(1, _CHECKED_AT_ONCE // (scenario.antennas * scenario.grid.size))
        self._mean_power = 0.0
        for start in range(0, self.frames, step):
            part = as_samples(self.samples[start : start + step]).flatten(1)
            gaps = (~part.isfinite()).sum(1)
            self._mean_power += float(power(part.to(torch.complex128)).mean(1).sum()) / self.frames
            if gaps.any():
                first = int(gaps.nonzero()[0])
                raise InputError(
                    f"expected finite samples, found {int(gaps[first])} NaN or infinite ones in frame "
                    f"{start + first} (counting from 0); remove that frame, or fill in its gaps"
                )

    def batches(self, link: Link, memory_gb: float = DEFAULT_BUDGET_GB) -> Iterator[tuple[slice, Decoded]]:
        """Receive the frames in order, as many at a time as the budget allows."""
        link.warn_outside_training(None)
        size = plan_batches(lambda: self.try_one(link), link.transmitter.pilot.device, memory_gb).frames
        count = min(_MOST_DIAGNOSED, self.frames, max(1, size // 2))
        observation, scale = self._observe(link, some := slice(0, count * (step := self.frames // count), step))
        mending, misfits = Mending(), list[str]()
        if checked := with_symbols(link):
            mending, misfits = diagnose(checked, observation, scale, self._truth(link, some, scale))
        link.warn(*misfits)
        warning = ". Also, ".join([*link.broken_assumptions(), *misfits])
        return ((part, replace(decoded, warning=warning)) for part, decoded in self.as_they_are(link, size, mending))

    def as_they_are(self, link: Link, size: int, mending: Mending | None = None) -> Iterator[tuple[slice, Decoded]]:
        """Receive the frames in batches of `size`, unchecked, and with nothing undone but any `mending`."""
        shrinking = Shrinking()

        def receive(frames: range) -> tuple[slice, Decoded]:
            part = slice(frames.start, frames.stop)
            return part, self._receive(link, part, mending or Mending())

        for start in range(0, self.frames, size):
            yield from shrinking(receive, range(self.frames)[start : start + size])

    @torch.no_grad()
    def symbols(self, link: Link, part: slice) -> Tensor:
        """`[frames, data bins]`: these frames equalised, on the CPU."""
        return (with_symbols(link) or link).receive(self._observe(link, part)[0]).symbols.cpu()

    def try_one(self, link: Link) -> None:
        """Receive the first frame as it is, so that what cannot work fails at once."""
        if link.estimator is None and self.truth is None:
            raise InputError(f"{link.name} is a reference and needs the true paths, which only an export holds")
        self._receive(link, slice(1), Mending())

    def _observe(self, link: Link, part: slice) -> tuple[Observation, Tensor]:
        """These frames, and the `[frames]` scale that each was divided by."""
        samples = as_samples(self.samples[part]).cpu()
        # Each frame is brought near 1 by a power of two, which rounds nothing and keeps single precision in range.
        peak = torch.view_as_real(samples.resolve_conj()).abs().flatten(1).amax(1).double()
        scale = torch.ldexp(torch.ones_like(peak), torch.frexp(peak).exponent)
        noise_var = None if self.noise_var is None else (self.noise_var[part] / scale / scale).clamp(1e-12, 1e12)
        angles = None if self.angles_deg is None else self.angles_deg[part]
        scaled = samples.flatten(2) / scale.to(samples.dtype.to_real())[:, None, None]
        observation = link.observe(scaled, noise_var, angles)
        observation.unit = (
            (self._mean_power / scale.square()).clamp(1e-12, 1e12).to(observation.unit).view_as(observation.unit)
        )
        return observation, scale

    def _truth(self, link: Link, part: slice, scale: Tensor) -> Paths | None:
        """What a reference is given of these frames, on their `scale`."""
        if link.estimator is not None or self.truth is None:
            return None
        pilot = link.transmitter.pilot
        truth = Mending().restore(self.truth.of(part), 1 / scale).to(pilot.device, pilot.dtype)
        if self.truth.mean_power is not None:
            truth.mean_power = (self.truth.mean_power[part] / scale.square().unsqueeze(1)).to(truth.delay)
        truth.sent = None if self.bits is None else link.transmitter(self.bits[part].to(pilot.device))
        return truth

    @torch.no_grad()
    def _receive(self, link: Link, part: slice, mending: Mending) -> Decoded:
        observation, scale = self._observe(link, part)
        observation = mending.apply(observation, scale)
        result = link.receive(observation, self._truth(link, part, scale))
        refuse_broken(link.name, float(broken_frames(result).sum()))
        return Decoded(
            bits=result.bits.cpu(),
            llr=result.llr.cpu(),
            paths=result.paths and mending.restore(result.paths.to("cpu"), scale),
            noise_var=observation.noise_var.cpu() * scale.square(),
            payload=None if result.payload is None else result.payload.cpu(),
            hardware_keys={key: estimates.cpu() for key, estimates in result.hardware_keys.items()},
        )


def decode(
    samples: Any,
    method: MethodSource | Link = "unfolded",
    scenario: Scenario | str | Path = "paper",
    *,
    noise_var: Any = None,
    angles_deg: Any = None,
    **settings: Any,
) -> Decoded:
    """Estimate the paths, bits and LLRs of your own samples, in batches.

    A few frames are first checked against the settings. Swapped I and Q, a wrong order or domain, offsets of DC,
    frequency and time, the other subcarrier convention and uncalibrated antenna phases are undone as far as they can
    be. They raise an `AssumptionWarning`, and so do samples that decode to guesses.

    Args:
        samples: a complex array or tensor `[frames, antennas, N·M]`, or one frame without the first axis.
            Pairs of I and Q on a last axis of 2 do too.
        method: the transmitter and the receiver, as for `load_method`; or a `Link`.
        scenario: as for `load_method`, and so are any further keywords.
        noise_var: one antenna's noise power in the samples' scale, a number or `[frames]`. Else estimated.
        angles_deg: `[paths]` or `[frames, paths]`, with NaN for no path. Else estimated.

    >>> frames = load_method("cross_mf").simulate(2, snr_db=5.0)
    >>> bool((decode(frames.observation.samples.numpy(), "cross_mf").bits == frames.bits).all())
    True
    """
    if isinstance(method, Link) and settings:
        raise InputError(f"the link is already built; pass {', '.join(settings)} to load_method")
    link = method if isinstance(method, Link) else load_method(method, scenario, **settings)
    link.forget_warnings()
    with evaluating(link):
        parts = [decoded for _, decoded in Recording(samples, link.scenario, noise_var, angles_deg).batches(link)]
    return Decoded(
        bits=torch.cat([part.bits for part in parts]),
        llr=torch.cat([part.llr for part in parts]),
        paths=join_frames([part.paths for part in parts]) if parts[0].paths else None,
        noise_var=torch.cat([part.noise_var for part in parts]),
        payload=torch.cat([part.payload for part in parts if part.payload is not None]) if link.code else None,
        warning=parts[0].warning,
        hardware_keys={key: torch.cat([part.hardware_keys[key] for part in parts]) for key in parts[0].hardware_keys},
    )
