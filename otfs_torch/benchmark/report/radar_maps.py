"""A radar's pictures: one frame's range-Doppler map, and the ambiguity function of what is sent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from otfs_torch.benchmark.report.drawing import as_text, styled
from otfs_torch.channel.scenario import Scenario
from otfs_torch.link.radar import Radar
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, power
from otfs_torch.phy.zak import inverse_zak
from otfs_torch.sensing.correlator import Correlator
from otfs_torch.sensing.targets import Targets

_RANGE_DB = 50
_GROUPS = 32
_AMBIGUITY_BINS = 16  # on either side, in delay
_MOST_PANELS = 6


class Panel(NamedTuple):
    """A map `[speeds, ranges]` in dB under its peak, its `extent` in m and m/s, and targets as `[2, targets]`."""

    title: str
    levels: np.ndarray
    extent: tuple[float, float, float, float]
    true: np.ndarray | None = None
    found: np.ndarray | None = None


@torch.no_grad()
def first_frame_panel(radar: Radar, snr_db: float, seed: int | str) -> Panel:
    """The plain matched filter of the run's first frame, with its targets and the sensor's detections."""
    frame = radar.simulate(1, torch.tensor(snr_db), seed)
    title = f"{as_text(radar.name, 36)}, {snr_db:.3g} dB"
    panel = map_panel(title, frame.observation.samples, frame.sent, radar.respond(frame))
    return panel._replace(true=_places(Targets.of_paths(frame.paths, radar.scenario)))


def map_panel(title: str, samples: Tensor, sent: Tensor, found: Targets) -> Panel:
    """Of the first of these frames."""
    assert found.scenario is not None
    return _panel(title, found.grid, found.scenario, samples[:1], sent[:1])._replace(found=_places(found))


@torch.no_grad()
def ambiguity_panel(radar: Radar, seed: int | str) -> Panel:
    """The first frame against itself, or against its pilot if the sensor knows no more."""
    grid, sent = radar.scenario.grid, radar.simulate(1, torch.tensor(0.0), seed).sent
    reach = min(_AMBIGUITY_BINS, (grid.delay_bins - 2) // 2)
    around = replace(grid, min_delay=-reach, max_delay=reach, max_doppler=grid.doppler_bins / 2 - 0.5)
    known = inverse_zak(radar.transmitter.pilot).expand_as(sent) if radar.knows == "pilot" else sent
    title = f"{radar.transmitter.waveform.name} on {grid.frame}, {radar.transmitter.pilot_name} pilot"
    title = title.replace("none pilot", "no pilot") + (", against the pilot" if radar.knows == "pilot" else "")
    return _panel(title, around, radar.scenario, sent.unsqueeze(1), known)


def draw_panels(title: str, panels: Sequence[Panel], style: Mapping[str, Any] | None = None) -> Figure:
    """One above the other."""
    panels = panels[:_MOST_PANELS]
    with styled(style):
        width = matplotlib.rcParams["figure.figsize"][0]
        figure = Figure((width, width * (0.2 + 0.45 * len(panels))), layout="constrained")
        figure.suptitle(title)
        for axes, panel in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
            _draw(axes, panel)
    return figure


def _draw(axes: Axes, panel: Panel) -> None:
    image = axes.imshow(panel.levels, origin="lower", aspect="auto", extent=panel.extent, vmin=-_RANGE_DB, vmax=0)
    axes.figure.colorbar(image, label="Power (dB)", pad=0.02)
    axes.set(title=panel.title, xlabel="Range (m)", ylabel="Speed (m/s)")
    axes.grid(False)
    if panel.true is not None:
        axes.plot(*panel.true, "o", mfc="none", color="white", ms=7)
    if panel.found is not None:
        axes.plot(*panel.found, "x", color="#ff3b3b")


def _panel(title: str, grid: Grid, scenario: Scenario, samples: Tensor, sent: Tensor) -> Panel:
    correlator, site = Correlator(grid, sent, _GROUPS, margin=2), scenario.site
    powers = power(correlator(samples)[0]).sum(0)
    left, right = (correlator.delays[[0, -1]] * site.metres_per_bin).tolist()
    bottom, top = (correlator.dopplers[[0, -1]] * site.mps_per_bin).tolist()
    levels = 10 * (powers / (powers.max() + TINY) + TINY).log10()
    return Panel(title, levels.cpu().numpy(), (left, right, bottom, top))


def _places(targets: Targets) -> np.ndarray:
    return torch.stack([targets.range_m[0], targets.speed_mps[0]])[:, targets.present[0]].cpu().numpy()
