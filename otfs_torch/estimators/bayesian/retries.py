"""Fitting a frame again where the first fit has not converged."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from otfs_torch.estimators.bayesian.layers import BlindFit, Schedule
from otfs_torch.estimators.bayesian.weak_streams import from_strong_to_weak
from otfs_torch.phy.maths import by_frame, total_power
from otfs_torch.receivers.beams import Beams

USUAL_BINS = 1024  # the frame on which the constants were chosen
DENSE_STEPS = 4
_UNCONVERGED = 0.03  # of `BlindFit.misfit`
# Each retry's schedule up to 16-QAM, and whether it has the learned constants.
# The Gaussian layers rescue most frames, and are what leads a few astray.
_RETRIES = (Schedule(16, 2), True), (Schedule(24, 0, 3), False), (Schedule(20, 4, 3), False)
_DENSE_RETRIES = ((Schedule(16, 0, DENSE_STEPS, dense=True), False),)
# Two tries agree if the power between their channels, over half the constellation's spacing squared, is under
# a share of the misfit that loosens with each retry; and under `_AGREEING` where the misfit is no guide.
_FIRST_AGREEING, _LOOSENING, _AGREEING = 0.04, 4, 0.1
_LOCKED = 0.7  # of `BlindFit.doubt`, in the same unit


class BestTry:
    """For each frame, the try that explains its samples best.

    With several streams or a dense constellation, wrong symbols explain the samples as well. There it is the try whose
    symbols are surest.

    Attributes:
        coefficients, error: as `BlindFit.on_antennas` and `BlindFit.error` give them.
    """

    def __init__(self, first: BlindFit, wide: list[Beams]) -> None:
        """`wide` holds the beams for `BlindFit.on_antennas`, if there are any."""
        self._first, self._wide, self._qam = first, wide, first.transmitter.qam
        self._dense = self._qam.order > 16
        self._by_doubt = self._dense or first.window.grid.streams > 1
        self.coefficients, self.error = first.on_antennas(*wide), first.error

    def retry(self, retries: int, fit_again: Callable[[Beams, Schedule, bool], BlindFit]) -> None:
        """A frame is left alone once two tries agree. What is unexplained then is distortion, which no try removes.

        `fit_again` takes the frames, the schedule, and whether to use the learned constants.
        """
        first, unit = self._first, self._qam.half_spacing**2
        self._misfit, self._doubt, self._last = first.misfit(), first.doubt, self.coefficients
        # On a small frame, two tries often end at the same wrong channel.
        first_agreeing = _FIRST_AGREEING * min(first.window.grid.size / USUAL_BINS, 1) ** 3
        for frames, later in from_strong_to_weak(first):
            self._keep_better(frames, later)
        schedules = itertools.cycle(_DENSE_RETRIES * self._dense + _RETRIES)
        for attempt, (schedule, learned) in enumerate(itertools.islice(schedules, retries)):
            (frames,) = (self._misfit > _UNCONVERGED).nonzero(as_tuple=True)
            if not len(frames):
                break
            fit = fit_again(first.beams.of(frames), schedule._replace(nudge=attempt + 1), learned)
            apart, left = self._keep_better(frames, fit) / unit, self._misfit[frames]
            # The first retry has the first try's constants. If it has not locked, it may only be stuck alike.
            counts = self._doubt[frames] < (math.inf if attempt else _LOCKED * unit)
            near = (left * counts * first_agreeing * _LOOSENING**attempt).clamp_min(_AGREEING * self._by_doubt)
            self._misfit = self._misfit.index_copy(0, frames, left.masked_fill(apart < near, 0))

    def _keep_better(self, frames: Tensor, fit: BlindFit) -> Tensor:
        """It returns how far this channel is from the kept one or the last, whichever is nearer."""
        misfit, channel = fit.misfit(), fit.on_antennas(*(wide.of(frames) for wide in self._wide))
        better = fit.doubt < self._doubt[frames] if self._by_doubt else misfit < self._misfit[frames]
        apart = torch.minimum(*(total_power(channel - other[frames], 3) for other in (self.coefficients, self._last)))
        self._last = self._last.index_copy(0, frames, channel)
        kept = self._misfit, self._doubt, self.coefficients, self.error
        self._misfit, self._doubt, self.coefficients, self.error = (
            old.index_copy(0, frames, torch.where(by_frame(better, new), new, old[frames]))
            for old, new in zip(kept, (misfit, fit.doubt, channel, fit.error), strict=True)
        )
        return apart / total_power(channel, 3)
