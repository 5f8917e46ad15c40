"""Receiving a user's own samples, of any length and at any scale."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.estimators.base import Estimator
from otfs_torch.frontend.samples import angles_per_frame, as_tensor, count_frames, noise_per_frame
from otfs_torch.inputs.errors import InputError
from otfs_torch.link.link import Link, broken_frames, refuse_broken
from otfs_torch.link.memory import DEFAULT_BUDGET_GB, plan_batches
from otfs_torch.link.methods import load_method

_CHECKED_AT_ONCE = 2**20


@dataclass(frozen=True)
class Decoded:
    """What a receiver made of a capture, on the CPU and in the capture's own scale.

    Attributes:
        bits, llr: `[frames, bits]`, before any decoding. An LLR is positive for a one.
        noise_var: `[frames]`, as given or as estimated.
        payload: `[frames, payload bits]` after decoding, on a coded link.
    """

    bits: Tensor
    llr: Tensor
    paths: Paths
    noise_var: Tensor
    payload: Tensor | None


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
        self.frames = count_frames(tuple(samples.shape), scenario)
        self.samples = samples[None] if samples.ndim == 2 else samples
        if not as_tensor(self.samples[:1], "samples").is_complex():
            raise InputError(f"expected complex samples, found {samples.dtype}; save I + jQ")
        self.noise_var = None if noise_var is None else noise_per_frame(noise_var, self.frames).cpu()
        self.angles_deg = None if angles_deg is None else angles_per_frame(angles_deg, self.frames).cpu()
        self.truth = truth
        if self.noise_var is not None and not (usable := self.noise_var.isfinite() & (self.noise_var >= 0)).all():
            raise InputError(f"expected a finite noise_var of 0 or more, found {self.noise_var[~usable][0]:g}")
        if self.angles_deg is not None and (wild := self.angles_deg.abs() > 360).any():
            raise InputError(f"expected angles_deg within ±360, found {self.angles_deg[wild][0]:g}")
        step = max(1, _CHECKED_AT_ONCE // (scenario.antennas * scenario.grid.size))
        for start in range(0, self.frames, step):
            gaps = (~as_tensor(self.samples[start : start + step], "samples").isfinite()).flatten(1).sum(1)
            if gaps.any():
                first = int(gaps.nonzero()[0])
                raise InputError(
                    f"expected finite samples, found {int(gaps[first])} NaN or infinite ones in frame "
                    f"{start + first} (counting from 0); remove that frame, or fill in its gaps"
                )

    def batches(self, link: Link, memory_gb: float = DEFAULT_BUDGET_GB) -> Iterator[tuple[slice, Decoded]]:
        """Receive the frames in order, as many at a time as the budget allows."""
        if link.estimator is None and self.truth is None:
            raise InputError(f"{link.name} is a bound and needs the true paths, which only an export holds")
        link.warn_outside_training(None)
        size = plan_batches(lambda: self._receive(link, slice(1)), link.transmitter.pilot.device, memory_gb).frames
        for start in range(0, self.frames, size):
            yield (part := slice(start, start + size)), self._receive(link, part)

    def true_paths(self, part: slice) -> Paths | None:
        """These frames' true paths, if they are known."""
        truth = self.truth
        return truth and Paths(truth.grid, truth.delay[part], truth.doppler[part], truth.weights[part], truth.rays)

    @torch.no_grad()
    def _receive(self, link: Link, part: slice) -> Decoded:
        samples = as_tensor(self.samples[part], "samples").cpu()
        # Each frame is brought near 1 by a power of two, which rounds nothing and keeps single precision in range.
        peak = torch.view_as_real(samples.resolve_conj()).abs().flatten(1).amax(1).double()
        scale = torch.ldexp(torch.ones_like(peak), torch.frexp(peak).exponent)
        noise_var = None if self.noise_var is None else (self.noise_var[part] / scale / scale).clamp(1e-12, 1e12)
        observation = link.observe(
            samples.flatten(2) / scale.to(samples.dtype.to_real())[:, None, None],
            noise_var,
            None if self.angles_deg is None else self.angles_deg[part],
        )
        truth = None if link.estimator else self.true_paths(part)
        result = link.receive(
            observation, truth and _scaled(truth, 1 / scale).to(observation.device, observation.dtype)
        )
        refuse_broken(link.name, float(broken_frames(result.paths).sum()))
        return Decoded(
            bits=result.bits.cpu(),
            llr=result.llr.cpu(),
            paths=_scaled(result.paths.to("cpu"), scale),
            noise_var=observation.noise_var.cpu() * scale.square(),
            payload=None if result.payload is None else result.payload.cpu(),
        )


def decode(
    samples: Any,
    method: str | Estimator | Link = "unfolded",
    scenario: Scenario | str | Path = "paper",
    *,
    noise_var: Any = None,
    angles_deg: Any = None,
    **settings: Any,
) -> Decoded:
    """Estimate the paths, bits and LLRs of your own samples, in batches.

    Args:
        samples: a complex array or tensor `[frames, antennas, N·M]`, or one frame without the first axis.
        method, scenario, settings: the transmitter and the receiver, as for `load_method`; or a `Link`.
        noise_var: one antenna's noise power in the samples' scale, a number or `[frames]`. Else estimated.
        angles_deg: `[paths]` or `[frames, paths]`, with NaN for no path. Else estimated.

    >>> frames = load_method("cross_mf").simulate(2, snr_db=5.0)
    >>> bool((decode(frames.observation.samples.numpy(), "cross_mf").bits == frames.bits).all())
    True
    """
    if isinstance(method, Link) and settings:
        raise InputError(f"the link is already built; pass {', '.join(settings)} to load_method")
    link = method if isinstance(method, Link) else load_method(method, scenario, **settings)
    parts = [decoded for _, decoded in Recording(samples, link.scenario, noise_var, angles_deg).batches(link)]
    delay, doppler, weights = (
        _joined([getattr(part.paths, key) for part in parts]) for key in ("delay", "doppler", "weights")
    )
    return Decoded(
        bits=torch.cat([part.bits for part in parts]),
        llr=torch.cat([part.llr for part in parts]),
        paths=Paths(link.scenario.grid, delay, doppler, weights),
        noise_var=torch.cat([part.noise_var for part in parts]),
        payload=torch.cat([part.payload for part in parts if part.payload is not None]) if link.code else None,
    )


def _scaled(paths: Paths, scale: Tensor) -> Paths:
    return Paths(paths.grid, paths.delay, paths.doppler, paths.weights * scale[:, None, None], paths.rays)


def _joined(batches: list[Tensor]) -> Tensor:
    """Batches `[frames, paths, ...]` end to end, with absent paths where one has fewer than another."""
    most = max(batch.shape[1] for batch in batches)
    return torch.cat(
        [torch.nn.functional.pad(batch.movedim(1, -1), (0, most - batch.shape[1])).movedim(-1, 1) for batch in batches]
    )
