"""What a run on a radio's recording writes of each frame, and its report."""

import bisect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from otfs_torch.benchmark.evaluation.report_files import save_drawings, write_page
from otfs_torch.benchmark.evaluation.results import CaptureResults
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.report.axes import modulation_in_words
from otfs_torch.benchmark.report.style_file import read_style
from otfs_torch.benchmark.report.text import warnings_of
from otfs_torch.captures.radio.reception import Reception
from otfs_torch.link.link import Link


def frame_rows(reception: Reception, snr_db: Sequence[float], errors: Mapping[str, Sequence[int]]) -> list[Row]:
    """A row for each frame. `snr_db` and each method's `errors` are those of the frames that are counted."""
    tuner, rows, counted = reception.tuner, [], 0
    starts = [aligned.start - 1 for aligned in reception.alignments]
    for place in reception.places:
        aligned = reception.alignments[max(bisect.bisect(starts, place.start) - 1, 0)]
        measured = {
            "snr_db": round(snr_db[min(counted, len(snr_db) - 1)], 2),
            "frequency_offset_hz": round(_sign(reception) * aligned.frequency * tuner.chip_rate, 1),
            "clock_offset_ppm": round(1e6 * aligned.clock, 2),
            "timing_offset_us": round(_lateness_us(reception, place.start), 4),
            **{f"bit_errors {method}": own[min(counted, len(own) - 1)] for method, own in errors.items()},
        }
        where = {
            "index": place.index,
            "sample": round(place.start * tuner.samples_a_chip),
            "time_s": round(place.start / tuner.chip_rate, 7),
        }
        rows.append(
            where
            | {"counted": not place.fault, "fault": place.fault}
            | (dict.fromkeys(measured) if place.fault else measured)
        )
        counted += not place.fault
    return rows


def write_report(
    folder: Path, results: CaptureResults, reception: Reception, link: Link, symbols: np.ndarray, style: str | None
) -> None:
    """`figures/` and `report.html`."""
    from otfs_torch.benchmark.report import radio_page

    tuner, scenario, looks = (
        reception.tuner,
        link.scenario,
        {row["method"]: results.looks[row["method"]] for row in results.rows},
    )
    preambles = [
        (
            own.time / tuner.chip_rate,
            own.sync,
            _sign(reception) * own.frequency * tuner.chip_rate,
            _lateness_us(reception, own.time),
        )
        for own in reception.heard
    ]
    (pictured,) = (aligned for aligned in reception.alignments if aligned.response is not None)
    assert pictured.response is not None and pictured.shifts is not None
    delays, dopplers = (
        x[[0, -1]] / unit for x, unit in zip(pictured.shifts, (scenario.bins_per_us, scenario.bins_per_hz), strict=True)
    )
    extent = float(delays[0]), float(delays[1]), float(dopplers[0]), float(dopplers[1])
    view = radio_page.RadioView(
        reception.survey.spectrum,
        tuner.file.rate,
        results.frames,
        np.array(preambles),
        symbols.ravel(),
        pictured.response.numpy(),
        extent,
        looks,
    )
    own_style = read_style(style)
    pictures = save_drawings(folder, radio_page.drawings(view, own_style), own_style)
    content: dict[str, Any] = {
        "summary": _summary(reception, link, results.frames),
        "warnings": warnings_of(results.rows),
    }
    content |= {"results": results.tables()[0], "pictures": pictures, "styles": looks}
    write_page(folder, "radio", "otfs-torch: a recording", **content)


def _summary(reception: Reception, link: Link, frames: Sequence[Row]) -> list[str]:
    file, window, counted = reception.tuner.file, link.transmitter.grid, [row for row in frames if row["counted"]]
    modulation = modulation_in_words(link.transmitter.qam.order, [link.transmitter.qam.name])
    frequency, clock = (np.median([row[key] for row in counted]) for key in ("frequency_offset_hz", "clock_offset_ppm"))
    return [
        f"{file.path.name} holds {len(file) / file.rate:.4g} s of {file.datatype} at {file.rate:.10g} samples "
        "a second, on "
        f"{file.antennas} antenna(s). {file.description}",
        f"It has {len(counted):,} whole frames from a loop of {reception.tuner.air.frames:,}, of "
        f"{modulation} on {link.transmitter.waveform.name}. The frequency offset is "
        f"{frequency:+.0f} Hz, and the clock offset {clock:+.1f} ppm. "
        f"The receivers search delays from {window.min_delay:.3g} to "
        f"{window.max_delay:.3g} bins, and Dopplers within ±{window.max_doppler:.3g}. "
        "frames.csv has a row for each frame.",
    ]


def _sign(reception: Reception) -> int:
    """Offsets are shown as the recording has them."""
    return -1 if reception.tuner.file.conjugated else 1


def _lateness_us(reception: Reception, start: float) -> float:
    """Against frames that follow the first at the nominal period, up to whole periods."""
    period = reception.tuner.air.period
    return ((start - reception.heard[0].time + period / 2) % period - period / 2) / reception.tuner.chip_rate * 1e6
