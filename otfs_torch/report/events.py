"""TensorBoard: a run for each method under equal tags, so that the curves overlay."""

import io
import math
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from matplotlib.image import imread
from torch.utils.tensorboard import SummaryWriter

from otfs_torch.inputs.files import file_name
from otfs_torch.report.chart import Chart

STEPS_PER_DB = 100


def write_events(folder: Path, charts: Sequence[Chart], pictures: Mapping[str, bytes]) -> None:
    """Curves as scalars, and PNG `pictures` as images. A point without errors has no scalar."""
    shutil.rmtree(folder, ignore_errors=True)  # what a killed run left would be drawn twice
    with ExitStack() as stack:
        writers: dict[str, SummaryWriter] = {}

        def writer(run: str) -> SummaryWriter:
            if run not in writers:
                writers[run] = stack.enter_context(SummaryWriter(str(folder / run)))
            return writers[run]

        for chart in charts:
            # Steps are integers, and a logarithmic axis is easier set here than found there.
            whole = chart.x_unit != "dB" and all(mark.x % 1 == 0 for curve in chart.curves for mark in curve.marks)
            scale, unit = (1, "") if whole else (STEPS_PER_DB, "_in_0.01" + "dB" * (chart.x_unit == "dB"))
            # A card shows only the end of its tag, so that is where the cards of a section differ.
            section, _, rest = chart.name.partition("_qam")
            tag = f"{'log10_' * chart.logarithmic}{section}{unit}/qam{rest}"
            for curve in chart.curves:
                if curve.kind == "smooth":
                    continue
                run = {"bound": "cramer_rao_bound", "published": f"{file_name(curve.label)}.published"}
                for mark in curve.measured:
                    value = math.log10(mark.y) if chart.logarithmic else mark.y
                    writer(run.get(curve.kind, file_name(curve.label))).add_scalar(tag, value, round(mark.x * scale))
        for name, png in pictures.items():
            writer("").add_image(f"figures/{name}", imread(io.BytesIO(png))[..., :3], 0, dataformats="HWC")
