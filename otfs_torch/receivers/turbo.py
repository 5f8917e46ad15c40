"""The decoder as a step of a receiver's loop, between the linear step and the constellation's."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.phy.coding import TransportCode
from otfs_torch.phy.maths import of_frames
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.receivers.detectors.core.interface import Detection

VISITS_A_ROUND = 8  # of the decoder, for each round of `:turbo`
_ITERATIONS = 4  # of belief propagation in a visit
_PATIENCE = 4  # visits without progress, and one more for each stream, after which a frame is given up
_PROGRESS = 0.98  # of the fewest errors that the decoder has expected so far
_WORTH_DROPPING = 0.8  # the share of running frames under which the others are left out


class Loop(Protocol):
    """A receiver that goes on from where it stands, in two halves a round."""

    def equalise(self) -> Detection:
        """The linear step, and what it says of the symbols."""

    def weigh(self, odds: Tensor | None) -> None:
        """The constellation's step under these `prior_odds`, and what follows from it for the channel."""

    def paths_of(self, frames: Tensor) -> Paths:
        """The channel as it stands, of the frames with these indices."""

    def of(self, frames: Tensor) -> Self:
        """The same loop on those frames alone."""


class Ended(NamedTuple):
    """Frames that have left the loop: their indices, and what was last made of them under the LLRs `prior`."""

    frames: Tensor
    paths: Paths
    detection: Detection
    prior: Tensor
    payload: Tensor


def decode_in_the_loop(loop: Loop, code: TransportCode, transmitter: Transmitter, rounds: int) -> Iterator[Ended]:
    """A frame ends one visit after its checks hold, once the decoder has stalled on it, or after the `rounds`.

    That last visit gives its symbols and paths the aid of the decoded bits.
    No frame's result depends on the others. It waits for the device once a visit.
    """
    qam, found, graph, visits = transmitter.qam, loop.equalise(), None, rounds * VISITS_A_ROUND
    frames = torch.arange(len(found.symbols), device=found.symbols.device)
    prior = found.variance.new_zeros(len(frames), transmitter.bits_per_frame)
    running, fewest, waited = frames >= 0, torch.full_like(prior[:, 0], torch.inf), torch.zeros_like(frames)
    held, payload, patience = ~running, None, _PATIENCE + transmitter.grid.streams
    for visit in range(visits):
        llr = qam.llr(*found, prior)
        graph, feedback = code.go_on(graph, llr, _ITERATIONS)
        loop.weigh(transmitter.by_stream(qam.level_odds(feedback.extrinsic)))
        expected = (llr.detach() + feedback.extrinsic).abs().neg().sigmoid().mean(1)
        better = expected < _PROGRESS * fewest
        fewest, waited = torch.where(better, expected, fewest), (waited + 1) * ~better
        if llr.is_meta:
            yield Ended(frames, loop.paths_of(frames), found, prior, feedback.payload)
            return
        payload = feedback.payload if payload is None else torch.where(held.unsqueeze(1), payload, feedback.payload)
        ends = running & (held | ((waited >= patience) & ~feedback.settled) | (visit + 1 == visits))
        if len(own := ends.nonzero()[:, 0]):
            yield Ended(frames[own], loop.paths_of(own), of_frames(found, own), prior[own], payload[own])
        running, prior, held = running & ~ends, feedback.extrinsic, feedback.settled
        if not len(left := running.nonzero()[:, 0]):
            return
        if len(left) < _WORTH_DROPPING * len(running):
            loop, graph = loop.of(left), code.graph_of(graph, left)
            frames, prior, payload = frames[left], prior[left], payload[left]
            running, held, fewest, waited = (x[left] for x in (running, held, fewest, waited))
        found = loop.equalise()
