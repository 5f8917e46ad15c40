"""One frame's picture, with its true and its estimated paths."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from otfs_torch.benchmark.report.drawing import as_text, styled
from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.cross_mf import integrated_profiles
from otfs_torch.estimators.per_beam.ambiguity import cross_ambiguity
from otfs_torch.link.link import Link
from otfs_torch.phy.maths import TINY, power
from otfs_torch.phy.pilots import centre
from otfs_torch.receivers.observation import Observation

_RANGE_DB = 25
_POINTS = 96
_MOST_PATHS = 40
_MOST_BEAMS = 8


class FrameView(NamedTuple):
    """What the picture shows, on the CPU. Each pair is along delay and along Doppler.

    Attributes:
        received: `[N, M]`, the power summed over the beams, on the bins that the pilot lies on. See `axis_names`.
        ambiguity: `[dopplers, delays]`, the correlation with the pilot at the `shifts`.
        profiles: shifts, and each beam's power `[beams, shifts]` there.
    """

    title: str
    received: Tensor
    ambiguity: Tensor
    shifts: tuple[Tensor, Tensor]
    profiles: tuple[tuple[Tensor, Tensor], ...]
    truth: tuple[Tensor, Tensor]
    estimate: tuple[Tensor, Tensor]
    axis_names: tuple[str, str]


@torch.no_grad()
def view_frame(link: Link, snr_db: float, seed: int | str) -> FrameView:
    """The run's first frame: as received, against the pilot, and along each axis."""
    frame = link.simulate(1, torch.tensor(snr_db), seed)
    seen, grid = frame.observation, link.scenario.grid
    truth, estimate = _strongest(frame.paths.by_stream[0]), _strongest(link.estimate(seen).by_stream[0])
    if seen.crowded and seen.antennas <= _MOST_BEAMS:
        seen = seen.on_dft_beams()
    delays = torch.linspace(grid.min_delay - 1, grid.max_delay + 1, _POINTS)
    dopplers = torch.linspace(-grid.max_doppler - 1, grid.max_doppler + 1, _POINTS)
    ambiguity = _ambiguity(seen, delays, dopplers)
    profiles = (delays, ambiguity.amax(1)), (dopplers, ambiguity.amax(2))
    if link.transmitter.has_profiles:
        (slots, samples), (slot, sample), (u, v) = grid.shape, centre(grid), integrated_profiles(seen.beams[0].cpu())
        profiles = (torch.arange(samples) - sample, power(u)), (torch.arange(slots) - slot, power(v))
    title, domain = as_text(link.name, 24) + f", one frame at {snr_db:.3g} dB", link.transmitter.pilot_domain
    title += ", stream 0" * (grid.streams > 1)
    received = power(domain.from_samples(seen.beams[0])).sum(0).cpu()
    shifts = delays, dopplers
    return FrameView(title, received, ambiguity.sum(0), shifts, profiles, truth, estimate, domain.axis_names)


def draw_frame(view: FrameView, style: Mapping[str, Any] | None = None) -> Figure:
    """Four panels, one above the other. Their places are fixed, which saves a layout that takes a second."""
    (delays, dopplers), (slots, samples) = view.shifts, view.received.shape
    with styled(style):
        width = matplotlib.rcParams["figure.figsize"][0]
        figure = Figure((width, 1.9 * width))
        figure.suptitle(view.title, y=0.995)
        places = {"left": 0.17, "right": 0.8, "bottom": 0.06, "top": 0.935, "hspace": 0.72}
        received, window, *profiles = figure.subplots(4, gridspec_kw=places)
        _image(received, view.received, (-0.5, samples - 0.5, -0.5, slots - 0.5))
        received.set(title="Received grid")
        received.set(ylabel=view.axis_names[0], xlabel=view.axis_names[1])
        _image(window, view.ambiguity, (*delays[[0, -1]].tolist(), *dopplers[[0, -1]].tolist()))
        window.set_title("Pilot correlation: ○ true, × estimated")
        window.plot(*view.truth, "o", mfc="none", color="white", ms=6)
        window.plot(*view.estimate, "x", color="#ff3b3b")
        for axis, (axes, name, span) in enumerate(zip(profiles, ("Delay", "Doppler"), view.shifts, strict=True)):
            _profile(axes, *view.profiles[axis], view.truth[axis], view.estimate[axis])
            limits = float(span[0]) - 2, float(span[-1]) + 2
            axes.set(title="Each beam's profile: dashed true, × estimated", xlabel=f"{name} (bins)", xlim=limits)
    return figure


def _strongest(paths: Paths) -> tuple[Tensor, Tensor]:
    strengths, order = paths.power[0].sort(descending=True)
    shown = order[strengths > strengths[0] * 10 ** (-_RANGE_DB / 10)][:_MOST_PATHS]
    return paths.delay[0, shown].cpu(), paths.doppler[0, shown].cpu()


def _ambiguity(seen: Observation, delays: Tensor, dopplers: Tensor) -> Tensor:
    """`[beams, dopplers, delays]`."""
    beams, pilot = seen.beams[0].cpu(), seen.grid.each_stream(seen.transmitter.pilot_spectrum)[0].cpu()
    return power(torch.stack([cross_ambiguity(seen.grid, beam, pilot, delays, dopplers).mT for beam in beams]))


def _decibels(powers: Tensor) -> Tensor:
    return 10 * (powers.cpu() / (powers.max().cpu() + TINY) + 1e-6).log10()


def _image(axes: Axes, powers: Tensor, extent: tuple[float, ...]) -> None:
    left, right, bottom, top = extent
    levels = _decibels(powers).numpy()
    image = axes.imshow(
        levels, origin="lower", aspect="auto", extent=(left, right, bottom, top), vmin=-_RANGE_DB, vmax=0
    )
    axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.03, 1)), label="Power (dB)")
    axes.grid(False)
    axes.set(xlabel="Delay (bins)", ylabel="Doppler (bins)")


def _profile(axes: Axes, shifts: Tensor, powers: Tensor, truth: Tensor, estimate: Tensor) -> None:
    floor = -_RANGE_DB - 10
    axes.plot(shifts, _decibels(powers).mT, lw=1)
    axes.vlines(truth, floor, 3, color="0.3", lw=0.8, ls="--")
    axes.plot(estimate, torch.full_like(estimate, 3), "x", color="#ff3b3b")
    axes.set(ylabel="Power (dB)", ylim=(floor, 6))
