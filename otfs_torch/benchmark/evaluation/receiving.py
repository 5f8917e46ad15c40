"""Receiving recorded frames with each method, and scoring and saving what comes out."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.measures.terms import Truth, score
from otfs_torch.benchmark.report.progress import progress_bar
from otfs_torch.captures.decoding import Decoded
from otfs_torch.captures.export import path_arrays
from otfs_torch.inputs.array_writer import write_arrays
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.link import Link

Report = Callable[..., None]
Batch = tuple[Decoded, Truth, dict[str, Tensor]]  # the last holds further arrays to save


@dataclass
class Received:
    """A method's counts on a recording.

    Attributes:
        errors: each frame's wrong bits, where the bits are known.
        foreseen: how many of them its LLRs expect, in each frame.
    """

    tally: Tally = field(default_factory=Tally)
    errors: list[int] = field(default_factory=list)
    foreseen: list[float] = field(default_factory=list)
    warning: str = ""


def each_method(links: Sequence[Link], frames: int, shown: bool, receive: Callable[[Link, Report], Row]) -> list[Row]:
    """The rows that `receive` gives, under a bar to which it reports the frames done."""
    rows = []
    with progress_bar(shown) as bar, warnings.catch_warnings(action="ignore", category=AssumptionWarning):
        for link in links:
            task = bar.add_task(link.name, total=frames)
            rows.append(receive(link, lambda done, task=task: bar.update(task, completed=done)))
    return rows


def score_and_save(link: Link, batches: Iterable[Batch], file: Path | None, seed: int, report: Report) -> Received:
    """Go through the batches once, so that a long recording is never in memory."""
    received = Received()

    def arrays() -> Iterator[dict[str, np.ndarray]]:
        torch.manual_seed(seed)  # a user's estimator may draw from the global generator
        for decoded, truth, more in batches:
            received.tally += score(link, decoded, truth, int(received.tally.frames))
            received.foreseen += torch.sigmoid(-decoded.llr.abs()).sum(1).tolist()
            if truth.bits is not None:
                received.errors += (decoded.bits != truth.bits).sum(1).tolist()
            received.warning = decoded.warning
            report(int(received.tally.frames))
            tensors = {key: value for key, value in vars(decoded).items() if isinstance(value, Tensor)} | more
            tensors |= {key.replace(".", "_"): estimates for key, estimates in decoded.hardware_keys.items()}
            paths = path_arrays(decoded.paths, link.scenario) if decoded.paths else {}
            yield {key: value.numpy() for key, value in tensors.items()} | paths

    if file is None:
        deque(arrays(), maxlen=0)
    else:
        write_arrays(file, arrays(), {"method": link.name})
    return received
