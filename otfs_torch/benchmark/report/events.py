"""TensorBoard: a run for each method under equal tags, so that the curves overlay."""

import math
import shutil
import struct
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from otfs_torch.benchmark.report.chart import CRAMER_RAO, Chart
from otfs_torch.inputs.files import file_name

STEPS_PER_DB = 100


def write_events(folder: Path, charts: Sequence[Chart], pictures: Mapping[str, bytes]) -> None:
    """Curves as scalars, and PNG `pictures` as images. A point without errors has no scalar."""
    runs: dict[str, list[tuple[int, Summary.Value]]] = defaultdict(list)
    for chart in (chart for chart in charts if not chart.plane):
        # Steps are integers, and a logarithmic axis is easier set here than found there.
        whole = chart.x_unit != "dB" and all(mark.x % 1 == 0 for curve in chart.curves for mark in curve.marks)
        scale, unit = (1, "") if whole else (STEPS_PER_DB, "_in_0.01" + "dB" * (chart.x_unit == "dB"))
        # A card shows only the end of its tag, so that is where the cards of a section differ.
        section, _, rest = chart.name.partition("_qam")
        tag = f"{'log10_' * chart.logarithmic}{section}{unit}/qam{rest}"
        for curve in (curve for curve in chart.curves if curve.kind != "smooth"):
            run = "cramer_rao_bound" if curve.label == CRAMER_RAO else file_name(curve.label)
            run += ".published" if curve.kind == "published" else ".untrained" if curve.untrained else ""
            for mark in curve.measured:
                value = Summary.Value(tag=tag, simple_value=math.log10(mark.y) if chart.logarithmic else mark.y)
                runs[run].append((round(mark.x * scale), value))
    for name, png in pictures.items():
        runs[""].append((0, image_value(f"figures/{name}", png)))
    shutil.rmtree(folder, ignore_errors=True)  # what a killed run left would be drawn twice
    for run, values in runs.items():
        write_summaries(folder / run, values)


def write_summaries(folder: Path, values: Iterable[tuple[int, Summary.Value]]) -> None:
    """Add values, each at its step, to the TensorBoard run in a folder."""
    with closing(EventFileWriter(str(folder), max_queue_size=1000)) as writer:
        for step, value in values:
            writer.add_event(Event(wall_time=time.time(), step=step, summary=Summary(value=[value])))


def image_value(tag: str, png: bytes) -> Summary.Value:
    """A picture for `write_summaries`."""
    width, height = struct.unpack(">II", png[16:24])
    return Summary.Value(
        tag=tag, image=Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
    )
