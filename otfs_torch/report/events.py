"""TensorBoard: a run for each method under equal tags, so that the curves overlay."""

import math
import shutil
import struct
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from otfs_torch.inputs.files import file_name
from otfs_torch.report.chart import Chart

STEPS_PER_DB = 100


def write_events(folder: Path, charts: Sequence[Chart], pictures: Mapping[str, bytes]) -> None:
    """Curves as scalars, and PNG `pictures` as images. A point without errors has no scalar."""
    runs: dict[str, list[tuple[int, Summary.Value]]] = defaultdict(list)
    for chart in charts:
        # Steps are integers, and a logarithmic axis is easier set here than found there.
        whole = chart.x_unit != "dB" and all(mark.x % 1 == 0 for curve in chart.curves for mark in curve.marks)
        scale, unit = (1, "") if whole else (STEPS_PER_DB, "_in_0.01" + "dB" * (chart.x_unit == "dB"))
        # A card shows only the end of its tag, so that is where the cards of a section differ.
        section, _, rest = chart.name.partition("_qam")
        tag = f"{'log10_' * chart.logarithmic}{section}{unit}/qam{rest}"
        for curve in (curve for curve in chart.curves if curve.kind != "smooth"):
            names = {"bound": "cramer_rao_bound", "published": f"{file_name(curve.label)}.published"}
            run = names.get(curve.kind, file_name(curve.label) + ".untrained" * ("untrained" in curve.note))
            for mark in curve.measured:
                value = Summary.Value(tag=tag, simple_value=math.log10(mark.y) if chart.logarithmic else mark.y)
                runs[run].append((round(mark.x * scale), value))
    for name, png in pictures.items():
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=4, encoded_image_string=png)
        runs[""].append((0, Summary.Value(tag=f"figures/{name}", image=image)))

    shutil.rmtree(folder, ignore_errors=True)  # what a killed run left would be drawn twice
    now = time.time()
    for run, values in runs.items():
        (folder / run).mkdir(parents=True, exist_ok=True)
        with (folder / run / f"events.out.tfevents.{now:.0f}.otfs").open("wb") as file:
            records = RecordWriter(file)
            records.write(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
            for step, value in values:
                records.write(Event(wall_time=now, step=step, summary=Summary(value=[value])).SerializeToString())
