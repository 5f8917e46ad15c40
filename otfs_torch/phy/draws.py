"""Random numbers that depend on the seed and on the frame's index, and on nothing else."""

import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

_MAX_BLOCK_FRAMES = 64
_MAX_BLOCK_VALUES = 2**16


def _digest(*parts: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=7).digest())


@dataclass(frozen=True)
class Draws:
    """The random numbers of frames `start` to `start + frames`, each result `[frames, *shape]`.

    Every named stream is cut into fixed blocks of frames, and each block has a generator of its own.
    So a frame is the same in any batch or process, and its channel is the same whatever bits it carries.
    CUDA's generators give other numbers than the CPU's, unless they are drawn `on_cpu` and then moved.
    Each `user` has numbers of its own, which its transmit antennas share unless they ask for `own`.
    """

    seed: int | str
    frames: int
    start: int = 0
    device: torch.device = torch.device("cpu")
    dtype: torch.dtype = torch.float32
    on_cpu: bool = False
    user: int = 0
    tx_antenna: int = 0

    def own(self, stream: str) -> str:
        """The name of a stream that differs from one transmit antenna to the next."""
        return f"{stream} of antenna {self.tx_antenna}" if self.tx_antenna else stream

    def branch(self, name: str) -> "Draws":
        """Independent draws for the same frames, from which these cannot be recovered."""
        return replace(self, seed=_digest(self.seed, name))

    def block_seed(self, stream: str, block: int) -> int:
        """The seed of a stream's block of frames."""
        return _digest(str(self.seed), f"{stream} of user {self.user}" if self.user else stream) + block

    def uniform(self, stream: str, *shape: int) -> Tensor:
        """Uniform on [0, 1)."""
        return self._draw(stream, shape, torch.float32, lambda x, g: x.uniform_(generator=g)).to(self.dtype)

    def normal(self, stream: str, *shape: int) -> Tensor:
        """Complex Gaussian with power 1."""
        parts = self._draw(stream, shape, torch.complex64, lambda x, g: x.normal_(generator=g))
        return parts.to(self.dtype.to_complex())

    def bits(self, stream: str, count: int) -> Tensor:
        """`count` fair bits as int8. A shorter draw is the start of a longer one of the same stream."""
        chunks = [self._bit_chunk(f"{stream}{index}") for index in range(math.ceil(count / 2048))]
        return torch.cat(chunks, 1)[:, :count]

    def _bit_chunk(self, stream: str) -> Tensor:
        # One 64-bit word serves 64 bits: shifted eight ways, each time with its bytes' low bits kept.
        words = self._draw(stream, (1, 32), torch.int64, lambda x, g: x.random_(-(2**63), None, generator=g))
        shifts = torch.arange(8, device=self.device)[:, None]
        return ((words >> shifts) & 0x0101010101010101).flatten(1).view(torch.int8)

    def _draw(self, stream: str, shape: tuple[int, ...], dtype: torch.dtype, fill: Callable[..., Tensor]) -> Tensor:
        size = min(_MAX_BLOCK_FRAMES, 2 ** max(0, int(math.log2(_MAX_BLOCK_VALUES / math.prod(shape)))))
        first, last = self.start // size, (self.start + self.frames - 1) // size
        # The meta device has no generator.
        source = self.device if self.device.type == "cuda" and not self.on_cpu else "cpu"
        blocks = torch.empty((last - first + 1, size, *shape), dtype=dtype, device=source)
        generator, key = torch.Generator(source), self.block_seed(stream, 0)
        for index, block in enumerate(blocks.unbind(), first):
            fill(block, generator.manual_seed(key + index))
        return blocks.flatten(0, 1).narrow(0, self.start - first * size, self.frames).to(self.device)
