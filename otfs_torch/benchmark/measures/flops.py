"""Counting a receiver's real operations as it runs.

A complex product is 6 operations and a complex sum 2, so a matrix product has 8 for each term, or 2 if it is real.
An FFT of n points has 5·n·log₂n. Any other function of an element, such as exp, counts as 1, or 2 if it is complex.
Moving, copying and comparing count as none.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from otfs_torch.link.batches import Result
from otfs_torch.link.link import Link
from otfs_torch.sensing.targets import Targets

_PRODUCTS = {"mm", "bmm", "mv", "dot", "vdot", "addmm", "baddbmm", "addmv"}
_SUMS = {"sum", "mean", "cumsum", "prod", "index_add", "scatter_add", "avg_pool2d"}
# For each element of the input.
_COMPOUND = {"linalg_vector_norm": 2, "var": 3, "std": 3, "logsumexp": 3, "_softmax": 4, "_log_softmax": 4}
_COMPOUND |= dict.fromkeys(("native_layer_norm", "native_group_norm", "native_batch_norm"), 7)
# In multiples of n³ for a real matrix, by Golub and Van Loan.
_FACTORISATIONS = {"linalg_cholesky_ex": 1 / 3, "linalg_lu_factor_ex": 2 / 3, "_linalg_solve_ex": 2 / 3}
_FACTORISATIONS |= {"linalg_inv_ex": 2, "linalg_qr": 8 / 3, "_linalg_eigh": 9, "_linalg_svd": 21}
_SOLVES = {"linalg_solve_triangular": 1, "cholesky_solve": 2, "_linalg_solve_ex": 2}  # of n for each unknown
_PRODUCTS_AND_SUMS = {"mul": (1, 0), "div": (1, 0), "pow": (1, 0), "addcmul": (1, 1), "addcdiv": (1, 1), "lerp": (1, 2)}
_FREE = {"clone", "where", "masked_fill", "clamp", "clamp_min", "clamp_max", "maximum", "minimum", "nan_to_num"}


def count_flops(work: Callable[[], object]) -> float:
    """The real operations that torch carries out in `work`."""
    with torch.inference_mode(False), torch.no_grad(), _Counter() as counter:
        work()
    return counter.operations


def decided(result: Result | Targets) -> Tensor:
    """Deciding is the receiver's work too, and waits until it is asked for."""
    return result.bits if isinstance(result, Result) else result.present


def receiver_flops(link: Link, snr_db: float, seed: int | str) -> int:
    """From the first frame's samples to its bits, without the decoder unless that feeds back."""
    with torch.no_grad():
        warm_up, frame = (link.simulate(1, torch.tensor(snr_db), seed) for _ in range(2))
        link.respond(warm_up)  # it fills the cached tables
        frame.observation.samples  # noqa: B018 (where only beams were drawn, making these is the simulation's work)
    return round(count_flops(lambda: decided(link.respond(frame))))


class _Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations = 0.0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # else the first call imports the compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        output = result[0] if isinstance(result, tuple | list) and result else result
        if isinstance(output, Tensor) and (output.is_floating_point() or output.is_complex()):
            self.operations += _operations(func, args, output)
        return result


def _operations(func: Any, args: Any, output: Tensor) -> float:
    name, tensors = func.overloadpacket.__name__.rstrip("_"), [x for x in args if isinstance(x, Tensor)]
    is_complex = any(x.is_complex() for x in (output, *tensors))
    parts, per_product = (2, 4) if is_complex else (1, 1)
    if name in _PRODUCTS:
        return 2 * per_product * output.numel() * tensors[-2].shape[-1]
    if name == "convolution":
        positions = args[0] if args[6] else output
        return 2 * per_product * positions.numel() * args[1][0].numel()
    if "scaled_dot_product" in name:
        return 2 * (args[0].numel() + output.numel()) * args[1].shape[-2]
    if name == "mkldnn_rnn_layer":
        return 2 * output[..., 0].numel() * (args[1].numel() + args[2].numel())
    if name.startswith("_fft"):
        signal = output if name == "_fft_c2r" else args[0]
        points = math.prod(signal.shape[axis] for axis in args[1])
        return (5 if name == "_fft_c2c" else 2.5) * signal.numel() * math.log2(points)
    if name in _FACTORISATIONS or name in _SOLVES:
        terms = _FACTORISATIONS.get(name, 0) * args[0].numel() + _SOLVES.get(name, 0) * output.numel()
        return per_product * terms * args[name == "cholesky_solve"].shape[-1]
    if name in _SUMS or name in _COMPOUND:
        return parts * _COMPOUND.get(name, 1) * tensors[-1 if name.endswith("_add") else 0].numel()
    if torch.Tag.pointwise not in func.tags or name in _FREE:
        return 0
    products, sums = _PRODUCTS_AND_SUMS.get(name, (0, 1))
    factors = args[-2:] if name != "pow" else args[:1] * 2
    both_complex = all(x.is_complex() if isinstance(x, Tensor) else isinstance(x, complex) for x in factors)
    return output.numel() * (products * (6 if both_complex else parts) + sums * parts)
