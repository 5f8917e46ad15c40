"""A frame as transport blocks of the 5G LDPC code: Sionna's encoder, and a layered decoder."""

import math
import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError
from otfs_torch.phy.ldpc import SURE, LayeredDecoder

_MAX_BLOCK_BITS = 8448
_MAX_BLOCK_BITS_BELOW_THIRD_RATE = 3824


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


class TransportCode:
    """Each user's bits are equal code blocks behind one fixed interleaver, so that each block sees all of them.

    The few bits that equal blocks leave over are zeros. Bits and payloads run user after user.
    """

    def __init__(self, frame_bits: int, rate: float, users: int = 1) -> None:
        self.frame_bits, self.rate, self.users = frame_bits, rate, users
        longest, own_bits = _MAX_BLOCK_BITS if rate > 0.34 else _MAX_BLOCK_BITS_BELOW_THIRD_RATE, frame_bits // users
        self.blocks = math.ceil(own_bits * rate / longest)
        self._coded = own_bits // self.blocks
        self._information = math.ceil(self._coded * rate - 1e-6)
        self.payload_bits = users * self.blocks * self._information
        self._order = torch.randperm(own_bits, generator=torch.Generator().manual_seed(0))
        self._codec(torch.device("cpu"))

    def encode(self, payload: Tensor) -> Tensor:
        """`[frames, payload bits]` to `[frames, frame bits]`."""
        coded = self._codec(payload.device)[0](payload.float().reshape(-1, self._information))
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
        found = self._codec(llr.device)[1](blocks)
        learned = torch.where(found.hold.unsqueeze(1), found.llr.sign() * SURE, (found.llr - blocks).clamp(-SURE, SURE))
        extrinsic = self._interleaved(learned, -SURE).to(llr.dtype)
        return Feedback(found.information.reshape(len(llr), -1), extrinsic, found.hold.view(len(llr), -1).all(1))

    def payload_of(self, bits: Tensor) -> Tensor:
        """The payload that error-free frame bits `[frames, frame bits]` carry."""
        return torch.cat([self.decode(SURE * (2 * part - 1)) for part in bits.split(32)])

    def code_blocks(self, llr: Tensor) -> Tensor:
        """`[frames, frame bits]` as `[frames·users·blocks, coded bits]`, in the encoder's order."""
        ordered = llr.detach().float().reshape(-1, len(self._order))[:, self._order.argsort().to(llr.device)]
        return ordered[:, : self.blocks * self._coded].reshape(-1, self._coded)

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
            encoder = ldpc.LDPC5GEncoder(information, coded, device=str(device))
    except ValueError as error:
        raise UnfitCode(f"5G LDPC has no code {what} ({error}); change the rate or the grid") from None
    decoder = LayeredDecoder(encoder, device)
    if device.type == "cpu" and not _decodes_without_noise(encoder, decoder):
        raise UnfitCode(
            f"5G LDPC {what} cannot decode even a noiseless frame; lower the rate, or use a larger grid or QAM order"
        )
    return encoder, decoder


def _decodes_without_noise(encoder: Any, decoder: LayeredDecoder) -> bool:
    """A short code of a high rate punctures more bits than its checks can recover."""
    payload = torch.randint(2, (1, encoder.k), generator=torch.Generator().manual_seed(0), dtype=torch.int8)
    return torch.equal(decoder(SURE * (2 * encoder(payload.float()) - 1)).information, payload)
