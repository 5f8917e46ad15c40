"""The option `:constellation=`: a name, a table of I and Q, or an instance."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import SHIPPED
from otfs_torch.inputs.iq_file import read_iq
from otfs_torch.phy.block import Part
from otfs_torch.phy.bpsk import constellation
from otfs_torch.phy.constellation import Constellation, named
from otfs_torch.phy.qam import QAM

LEARNED, SHAPED = "learned", "shaped"
NAMES = (LEARNED, SHAPED, *values.NAMED_CONSTELLATIONS)
SHAPED_ORDERS = (64, 256)
_SQUARE_ORDERS = (4, 16, 64, 256)
_SYMMETRY_BREAK = 0.003  # the deviation added to square QAM, whose gradients would keep it square


class Learned(Part):
    """A trainable constellation for each square order, since one training may draw several."""

    def __init__(self) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        starts = (
            QAM(order).points + _SYMMETRY_BREAK * torch.randn(order, dtype=torch.complex64, generator=generator)
            for order in _SQUARE_ORDERS
        )
        self.by_order = nn.ModuleDict({str(len(start)): named(LEARNED, start, trainable=True) for start in starts})


def is_table(choice: Any) -> bool:
    """Whether it names a file."""
    return isinstance(choice, str | Path) and values.name(choice) not in NAMES


def build_constellation(choice: Any) -> Constellation | Learned | str:
    """An instance, or the name of a fixed one."""
    if is_table(choice):
        if not Path(choice).suffix:
            raise unknown("constellation", str(choice), NAMES)
        points = read_iq(choice, "points").samples
        with inside(choice):
            return Constellation(points)
    if isinstance(choice, str):
        return Learned() if values.name(choice) == LEARNED else values.name(choice)
    return choice if isinstance(choice, Constellation | Learned) else Constellation(choice)


def constellation_for(qam: int | str, own: Constellation | Learned | str | None) -> QAM:
    """What a method with its `own` constellation, or with none, sends at this `--qam`."""
    order = values.points_in(qam)
    if own is None:
        return named(qam) if isinstance(qam, str) else constellation(order)
    if isinstance(own, Learned):
        if order not in _SQUARE_ORDERS:
            raise InputError(f"{LEARNED} starts from square QAM; give --qam 4, 16, 64 or 256")
        found: Any = own.by_order[str(order)]
    elif own == SHAPED:
        if order not in SHAPED_ORDERS:
            raise InputError(f"{SHAPED} has 64 or 256 points, and --qam asks for {order}; give --qam 64 or 256")
        found = named(SHAPED, read_iq(shaped_file(order), "points").samples)
    else:
        found = named(own) if isinstance(own, str) else own
    if found.order != order:
        raise InputError(f"it has {found.order} points, and --qam asks for {order}; give --qam {found.order}")
    return found


def shaped_file(order: int) -> Path:
    """The shipped table."""
    return SHIPPED / "models" / f"{SHAPED}_{order}.csv"


def as_stored(own: Constellation | Learned) -> Tensor | str:
    """What a checkpoint's header holds of it."""
    return LEARNED if isinstance(own, Learned) else own.points.detach().cpu()
