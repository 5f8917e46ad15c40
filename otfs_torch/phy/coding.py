"""A frame as transport blocks of the 5G LDPC code: Sionna's encoder, and a layered decoder."""

import math
import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.ldpc import SURE, Decoding, Graph, LayeredDecoder

_MAX_BLOCK_BITS = 8448
_MAX_BLOCK_BITS_BELOW_THIRD_RATE = 3824
_MOTHER_BITS = 5  # for each bit of information


class UnfitCode(InputError):
    """The code does not exist at this rate and length, or cannot be decoded."""


class Feedback(NamedTuple):
    """What the decoder makes of frames' LLRs.

    Attributes:
        payload: `[frames, payload bits]`.
        extrinsic: `[frames, frame bits]`: what the code alone says of each bit. A block whose checks hold is sure.
        settled: `[frames]`, whether all of a frame's checks hold.
    """

    payload: Tensor
    extrinsic: Tensor
    settled: Tensor


class NrMapping(NamedTuple):
    """How 5G maps code bits: the bit interleaver of TS 38.212, 5.4.2.2, then symbol by symbol to the `layers`."""

    bits_per_symbol: int
    layers: int = 1

    def order(self, bits: int, blocks: int, coded: int) -> Tensor:
        """For each of a user's `bits`, the code bit that it is. A block's first bits get the symbols' surest ones."""
        used, left = torch.arange(bits).split([blocks * coded, bits - blocks * coded])
        by_symbol = torch.cat([used.view(blocks, self.bits_per_symbol, -1).mT.flatten(), left])
        return by_symbol.view(-1, self.layers, self.bits_per_symbol).transpose(0, 1).flatten()


class TransportCode:
    """Each user's bits are equal code blocks behind one fixed interleaver, so that each block sees all of them.

    The few bits that equal blocks leave over are zeros. Bits and payloads run user after user. Under a rate of 1/5,
    the code word is repeated, as in TS 38.212, 5.4.2.1.
    """

    def __init__(self, frame_bits: int, rate: float, users: int = 1, nr: NrMapping | None = None) -> None:
        """With `nr`, the bits go to the symbols as the standard has it, and not at random."""
        self.frame_bits, self.rate, self.users, self.nr = frame_bits, rate, users, nr
        longest, own_bits = _MAX_BLOCK_BITS if rate > 0.34 else _MAX_BLOCK_BITS_BELOW_THIRD_RATE, frame_bits // users
        self.blocks, whole = math.ceil(own_bits * rate / longest), nr.bits_per_symbol * nr.layers if nr else 1
        self._coded = own_bits // self.blocks // whole * whole
        self._information = math.ceil(self._coded * rate - 1e-6)
        self.payload_bits = users * self.blocks * self._information
        if nr:
            self._order = nr.order(own_bits, self.blocks, self._coded)
        else:
            self._order = torch.randperm(own_bits, generator=torch.Generator().manual_seed(0))
        self._places = self._order.argsort()[: self.blocks * self._coded]
        self._codec(torch.device("cpu"))

    def encode(self, payload: Tensor) -> Tensor:
        """`[frames, payload bits]` to `[frames, frame bits]`."""
        coded = _encoded(self._codec(payload.device)[0], payload.reshape(-1, self._information), self._coded)
        return self._interleaved(coded.to(torch.int8), 0)

    def decode(self, llr: Tensor) -> Tensor:
        """LLRs `[frames, frame bits]`, positive for a one, to `[frames, payload bits]`."""
        return self.feedback(llr).payload

    def extrinsic(self, llr: Tensor) -> Tensor:
        """What the code alone says of each frame bit: its LLR after decoding, less the one that went in."""
        return self.feedback(llr).extrinsic

    def feedback(self, llr: Tensor) -> Feedback:
        """Both at once."""
        blocks = self.code_blocks(llr).clamp(-SURE, SURE)
        return self._feedback(llr, blocks, self._codec(llr.device)[1](blocks))

    def go_on(self, graph: Graph | None, llr: Tensor, iterations: int) -> tuple[Graph, Feedback]:
        """The same after so many more iterations on a `graph`, which keeps its messages. `None` begins one."""
        blocks, decoder = self.code_blocks(llr).clamp(-SURE, SURE), self._codec(llr.device)[1]
        graph = graph or decoder.empty_graph(len(blocks), llr.device)
        return graph, self._feedback(llr, blocks, decoder.go_on(graph, blocks, iterations))

    def graph_of(self, graph: Graph, frames: Tensor) -> Graph:
        """That of the frames with these indices."""
        count = self.users * self.blocks
        return graph.of((frames.unsqueeze(1) * count + torch.arange(count, device=frames.device)).flatten())

    def _feedback(self, llr: Tensor, blocks: Tensor, found: Decoding) -> Feedback:
        learned = torch.where(found.hold.unsqueeze(1), found.llr.sign() * SURE, (found.llr - blocks).clamp(-SURE, SURE))
        extrinsic = self._interleaved(learned, -SURE).to(llr.dtype)
        return Feedback(found.information.reshape(len(llr), -1), extrinsic, found.hold.view(len(llr), -1).all(1))

    def payload_of(self, bits: Tensor) -> Tensor:
        """The payload that error-free frame bits `[frames, frame bits]` carry."""
        return torch.cat([self.decode(SURE * (2 * part - 1)) for part in bits.split(32)])

    def code_blocks(self, llr: Tensor) -> Tensor:
        """`[frames, frame bits]` as `[frames·users·blocks, coded bits]`, in the encoder's order."""
        ordered = llr.detach().float().reshape(-1, len(self._order))[:, self._places.to(llr.device)]
        return ordered.reshape(-1, self._coded)

    def _interleaved(self, blocks: Tensor, padding: float) -> Tensor:
        by_user = blocks.reshape(-1, self.blocks * self._coded)
        padded = torch.nn.functional.pad(by_user, (0, len(self._order) - by_user.shape[1]), value=padding)
        return padded[:, self._order.to(blocks.device)].view(-1, self.frame_bits)

    def _codec(self, device: torch.device) -> tuple[Any, LayeredDecoder]:
        return _codec(self._information, self._coded, device)


@lru_cache(maxsize=128)
@torch.inference_mode(False)
def _codec(information: int, coded: int, device: torch.device) -> tuple[Any, LayeredDecoder]:
    """Sionna's blocks do not follow `.to()`, so each device gets its own."""
    try:
        # Importing Sionna reseeds torch's global generators.
        with torch.random.fork_rng(range(torch.cuda.device_count())):
            from sionna.phy.fec import ldpc
    except ImportError:
        raise InputError(
            "a code rate needs the extra 'coded'; install it with: pip install 'sionna-no-rt>=2.2,<3'"
        ) from None
    what = f"of rate {information / coded:.3g} and {coded} bits"
    try:
        with warnings.catch_warnings(action="ignore"):  # of a rate that rounding has lifted past 948/1024
            encoder = ldpc.LDPC5GEncoder(information, min(coded, _MOTHER_BITS * information), device=str(device))
    except ValueError as error:
        raise UnfitCode(f"5G LDPC has no code {what} ({error}); change the rate or the grid") from None
    decoder = LayeredDecoder(encoder, coded, device)
    if device.type == "cpu" and not _decodes_without_noise(encoder, decoder, coded):
        raise UnfitCode(
            f"5G LDPC {what} cannot decode even a noiseless frame; lower the rate, or use a larger grid or QAM order"
        )
    return encoder, decoder


def _encoded(encoder: Any, information: Tensor, coded: int) -> Tensor:
    """Sionna repeats nothing. Its four redundancy versions together show the whole circular buffer."""
    if coded == encoder.n:
        return encoder(information.float())
    versions, length = [0, 1, 2, 3], encoder.n_cb_comp
    places = torch.tensor(encoder.get_start_positions_comp(versions)).unsqueeze(1) + torch.arange(encoder.n)
    shown = torch.zeros(length, dtype=torch.int64).index_put(
        ((places.flatten() % length),), torch.arange(places.numel())
    )
    return encoder(information.float(), rv=versions).flatten(1)[
        :, shown[torch.arange(coded) % length].to(information.device)
    ]


def _decodes_without_noise(encoder: Any, decoder: LayeredDecoder, coded: int) -> bool:
    """A short code of a high rate punctures more bits than its checks can recover."""
    payload = torch.randint(2, (1, encoder.k), generator=torch.Generator().manual_seed(0), dtype=torch.int8)
    return torch.equal(decoder(SURE * (2 * _encoded(encoder, payload, coded) - 1)).information, payload)
