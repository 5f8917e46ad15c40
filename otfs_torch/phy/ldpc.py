"""Layered belief propagation for 5G's quasi-cyclic LDPC codes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

SURE = 20.0  # the LLR of a bit that is known
_ITERATIONS = 40
_SURE_PRODUCT = 1 - 2**-22  # of the tanh rule: single precision holds no more
_NEVER_ZERO = 1e-9  # far under the rounding of a tanh, so that only an exact zero is moved
_PATIENCE = 7  # iterations without fewer failed checks, after which a block is given up
_PROGRESS = 0.98


class Decoding(NamedTuple):
    """`llr` `[blocks, n]` of the sent bits, positive for a one; the `information` bits; and whose checks `hold`."""

    llr: Tensor
    information: Tensor
    hold: Tensor


class Graph(NamedTuple):
    """Belief propagation under way. Blocks run along the last axis, and an LLR is positive for a zero.

    Attributes:
        heard: `[n, blocks]`, the channel's LLRs that the `beliefs` `[bits, blocks]` hold.
        messages: of each layer's checks to their bits, `[degree, Z, blocks]`.
    """

    heard: Tensor
    beliefs: Tensor
    messages: list[Tensor]

    def of(self, blocks: Tensor) -> "Graph":
        """The blocks with these indices."""
        heard, beliefs, *messages = (x.index_select(-1, blocks) for x in (self.heard, self.beliefs, *self.messages))
        return Graph(heard, beliefs, messages)


class LayeredDecoder:
    """The sum-product rule on one row of the base graph at a time, whose Z checks share no bit.

    Each row sees what the rows before it found, which about halves the iterations. A block stops once its checks hold,
    or once their number has stopped rising. Blocks do not depend on each other, so neither does a result on its batch.
    """

    def __init__(self, encoder: Any, coded: int, device: torch.device) -> None:
        """`encoder` is Sionna's `LDPC5GEncoder`. The `coded` bits go round its circular buffer as often as it takes."""
        lifting, self._information = encoder.z, encoder.k
        sent = np.resize(np.delete(np.arange(encoder.n_ldpc), np.s_[encoder.k : encoder.k_ldpc])[2 * lifting :], coded)
        # Each row past the fourth has a parity bit of its own, and says nothing unless that is sent.
        rows = max(4, (sent.max() - encoder.k_ldpc) // lifting + 1)
        checks = encoder.pcm.tocsr()
        self._layers = [
            torch.from_numpy(
                checks[row * lifting : (row + 1) * lifting].indices.reshape(lifting, -1).T.astype(np.int64)
            )
            .contiguous()
            .to(device)
            for row in range(rows)
        ]
        self._sent, self._bits = torch.from_numpy(sent).to(device), encoder.k_ldpc + rows * lifting
        self._fillers = slice(encoder.k, encoder.k_ldpc)

    @torch.no_grad()
    def __call__(self, llr: Tensor) -> Decoding:
        """Decode LLRs `[blocks, n]`, positive for a one. It waits for the device once an iteration."""
        graph = self.empty_graph(len(llr), llr.device)
        self._hear(graph, llr)
        final, hold = graph.beliefs.clone(), torch.zeros_like(llr[:, 0], dtype=torch.bool)
        running = torch.arange(len(llr), device=llr.device)
        fewest, waited = torch.full_like(final[0], torch.inf), torch.zeros_like(final[0])
        for iteration in range(0 if llr.is_meta else _ITERATIONS):
            self._iterate(graph)
            failed = self._failed_checks(graph.beliefs)
            better = failed < _PROGRESS * fewest
            fewest, waited = torch.where(better, failed, fewest), (waited + 1) * ~better
            done = (failed == 0) | (waited >= _PATIENCE) | (iteration + 1 == _ITERATIONS)
            if done.any():
                final[:, running[done]], hold[running[done]] = graph.beliefs[:, done], failed[done] == 0
                (left,) = (~done).nonzero(as_tuple=True)
                if not len(left):
                    break
                graph, running, fewest, waited = graph.of(left), running[left], fewest[left], waited[left]
        return self._decoding(final, hold)

    def empty_graph(self, blocks: int, device: torch.device) -> Graph:
        """Before anything is heard."""
        beliefs = torch.zeros(self._bits, blocks, dtype=torch.float32, device=device)
        beliefs[self._fillers] = 10 * SURE
        messages = [beliefs.new_zeros(*bits.shape, blocks) for bits in self._layers]
        return Graph(beliefs.new_zeros(len(self._sent), blocks), beliefs, messages)

    @torch.no_grad()
    def go_on(self, graph: Graph, llr: Tensor, iterations: int) -> Decoding:
        """So many more, in place, with new LLRs from the channel. The checks keep their messages."""
        self._hear(graph, llr)
        for _ in range(iterations):
            self._iterate(graph)
        return self._decoding(graph.beliefs, self._failed_checks(graph.beliefs) == 0)

    def _hear(self, graph: Graph, llr: Tensor) -> None:
        heard = -llr.T.float().nan_to_num().clamp(-SURE, SURE)
        graph.beliefs.index_add_(0, self._sent, heard - graph.heard)
        graph.heard.copy_(heard)

    def _iterate(self, graph: Graph) -> None:
        for bits, own in zip(self._layers, graph.messages, strict=True):
            _update(graph.beliefs, bits.flatten(), own)

    def _decoding(self, beliefs: Tensor, hold: Tensor) -> Decoding:
        return Decoding(-beliefs[self._sent].T, (beliefs[: self._information].T < 0).to(torch.int8), hold)

    def _failed_checks(self, beliefs: Tensor) -> Tensor:
        """`[blocks]`. A bit of which nothing is known fails its checks."""
        signs = beliefs.sign()
        parities = (signs.index_select(0, bits.flatten()).unflatten(0, bits.shape).prod(0) for bits in self._layers)
        return (torch.cat(list(parities)) < 1).sum(0, dtype=beliefs.dtype)


def _update(beliefs: Tensor, bits: Tensor, messages: Tensor) -> None:
    """One layer, in place. `messages` are its checks' last ones to their bits, `[degree, Z, blocks]`."""
    others = beliefs.index_select(0, bits).view_as(messages).sub_(messages)
    # tanh(x/2)/2 = sigmoid(x) − 1/2, and back by the logit. Both are faster than tanh and its inverse.
    halves = others.sigmoid().sub_(0.5).mul_(2).add_(_NEVER_ZERO)
    torch.div(halves.prod(0).mul_(0.5 * _SURE_PRODUCT), halves, out=messages).add_(0.5).logit_(1e-7)
    beliefs.index_copy_(0, bits, others.add_(messages).flatten(0, 1))
