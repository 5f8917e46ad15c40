"""A frame as one transport block of Sionna's 5G LDPC code."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError

_MAX_BLOCK_BITS = 8448
_MAX_BLOCK_BITS_BELOW_THIRD_RATE = 3824
_ITERATIONS = 20
_LARGEST_INPUT = 10.0  # the decoder clips its output at 20, which would leave a sure bit no extrinsic part
_decodable: set[tuple[int, float]] = set()


class TransportCode:
    """Equal code blocks behind one fixed interleaver, so that each block sees the whole frame.

    The few bits that equal blocks leave over are zeros.
    """

    def __init__(self, frame_bits: int, rate: float) -> None:
        self.frame_bits, self.rate = frame_bits, rate
        longest = _MAX_BLOCK_BITS if rate > 0.34 else _MAX_BLOCK_BITS_BELOW_THIRD_RATE
        self.blocks = math.ceil(frame_bits * rate / longest)
        self._coded = frame_bits // self.blocks
        self._information = math.ceil(self._coded * rate - 1e-6)
        self.payload_bits = self.blocks * self._information
        self._order = torch.randperm(frame_bits, generator=torch.Generator().manual_seed(0))
        self._built: dict[torch.device, tuple[Any, Any, Any]] = {}
        self._codec(torch.device("cpu"))
        if (frame_bits, rate) not in _decodable:
            self._refuse_undecodable()
            _decodable.add((frame_bits, rate))

    def encode(self, payload: Tensor) -> Tensor:
        """`[frames, payload bits]` to `[frames, frame bits]`."""
        encoder = self._codec(payload.device)[0]
        coded = encoder(payload.float().unflatten(1, (self.blocks, -1))).flatten(1).to(torch.int8)
        padded = torch.nn.functional.pad(coded, (0, self.frame_bits - coded.shape[1]))
        return padded[:, self._order.to(payload.device)]

    def decode(self, llr: Tensor) -> Tensor:
        """LLRs `[frames, frame bits]`, positive for a one, to `[frames, payload bits]`."""
        return self._codec(llr.device)[1](self._blocks(llr)).flatten(1).to(torch.int8)

    def extrinsic(self, llr: Tensor) -> Tensor:
        """What the code alone says of each frame bit: its LLR after decoding, less the one that went in."""
        blocks = self._blocks(llr).clamp(-_LARGEST_INPUT, _LARGEST_INPUT)
        learned = (self._codec(llr.device)[2](blocks) - blocks).flatten(1)
        padded = torch.nn.functional.pad(learned, (0, self.frame_bits - learned.shape[1]), value=-_LARGEST_INPUT)
        return padded[:, self._order.to(llr.device)].to(llr.dtype)

    def payload_of(self, bits: Tensor) -> Tensor:
        """The payload that error-free frame bits `[frames, frame bits]` carry."""
        return torch.cat([self.decode(20.0 * (2 * part - 1)) for part in bits.split(32)])

    def _refuse_undecodable(self) -> None:
        """A short code of a high rate punctures more bits than its checks can recover."""
        payload = torch.randint(2, (1, self.payload_bits), generator=torch.Generator().manual_seed(0), dtype=torch.int8)
        if not torch.equal(self.payload_of(self.encode(payload)), payload):
            raise InputError(
                f"5G LDPC of rate {self.rate:g} and {self._coded} bits cannot decode even a noiseless frame; "
                "lower the rate, or use a larger grid or QAM order"
            )

    def _blocks(self, llr: Tensor) -> Tensor:
        ordered = llr.detach().float()[:, self._order.argsort().to(llr.device)]
        return ordered[:, : self.blocks * self._coded].unflatten(1, (self.blocks, -1))

    def _codec(self, device: torch.device) -> tuple[Any, Any, Any]:
        """Sionna's blocks do not follow `.to()`, so each device gets its own."""
        if device not in self._built:
            try:
                # Importing Sionna reseeds torch's global generators.
                with torch.random.fork_rng(range(torch.cuda.device_count())):
                    from sionna.phy.fec import ldpc
            except ImportError:
                raise InputError(
                    "a code rate needs the extra 'coded'; install it with: pip install 'sionna-no-rt>=2.2,<3'"
                ) from None
            try:
                encoder = ldpc.LDPC5GEncoder(self._information, self._coded, device=str(device))
            except ValueError as error:
                raise InputError(
                    f"5G LDPC has no code of rate {self.rate:g} and {self._coded} bits ({error}); "
                    "change the rate or the grid"
                ) from None
            decoder = partial(ldpc.LDPC5GDecoder, encoder, num_iter=_ITERATIONS, device=str(device))
            self._built[device] = encoder, decoder(), decoder(hard_out=False, return_infobits=False)
        return self._built[device]
