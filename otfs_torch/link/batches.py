"""What a link sends, and what its receiver makes of it."""

from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.detectors.core.interface import Detection
from otfs_torch.frontend.observation import Observation
from otfs_torch.phy.coding import TransportCode
from otfs_torch.phy.precision import exact
from otfs_torch.phy.transmitter import Transmitter


@dataclass(frozen=True)
class Frames:
    """Simulated frames: the truth, and the `observation` that is all a receiver may see.

    Attributes:
        bits: `[frames, bits]`, as mapped to symbols.
        sent: `[frames, slots, samples]`, without prefixes. Several streams have an axis before the slots.
        payload: `[frames, payload bits]` before coding, on a coded link.
    """

    bits: Tensor
    paths: Paths
    observation: Observation
    sent: Tensor
    payload: Tensor | None = None


@dataclass(frozen=True)
class Result:
    """What a receiver made of a batch. `paths` is its channel; the rest is worked out when first read."""

    paths: Paths
    _detection: Detection = field(repr=False)
    _sender: Transmitter = field(repr=False)
    _code: TransportCode | None = field(repr=False)
    _prior: Tensor | None = field(default=None, repr=False)

    def with_frames(self, frames: Tensor, others: "Result") -> "Result":
        """After feedback: this result, with that of `others` in place of its own for the `frames`."""
        assert self._prior is not None and others._prior is not None
        pairs = zip((*self._detection, self._prior), (*others._detection, others._prior), strict=True)
        symbols, variance, prior = (own.index_copy(0, frames, new) for own, new in pairs)
        paths = self.paths.with_frames(frames, others.paths)
        return Result(paths, Detection(symbols, variance), self._sender, self._code, prior)

    @property
    def symbols(self) -> Tensor:
        """`[frames, data bins]`: equalised, with the pilot taken out, on the scale of a unit-power QAM."""
        return self._detection.symbols

    @property
    def variance(self) -> Tensor:
        """The symbols' noise as the detector predicts it: `[frames]`, or one for each symbol."""
        return self._detection.variance

    @cached_property
    def bits(self) -> Tensor:
        """`[frames, bits]`: hard decisions, before any decoding."""
        return self._sender.qam.decide(self.symbols)

    @cached_property
    @exact
    def llr(self) -> Tensor:
        """`[frames, bits]`: log(P(1)/P(0)), positive for a one.

        The scale is the noise that each frame's symbols really show, so it includes the estimate's error.
        After turbo rounds they are extrinsic: a bit's own prior is left out.
        """
        return self._sender.qam.llr(self.symbols, self._sender.fitted_variance(*self._detection), self._prior)

    @cached_property
    @exact
    def payload(self) -> Tensor | None:
        """`[frames, payload bits]` after decoding, on a coded link."""
        return None if self._code is None else self._code.decode(self.llr)
