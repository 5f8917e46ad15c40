"""Pilot patterns on the delay-Doppler grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from otfs_torch.inputs.errors import InputError, unknown
from otfs_torch.phy.dmrs import reference_signals
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import fixed_phases, phasor
from otfs_torch.phy.stream_pilots import far_apart, refuse_too_many, shifted, side_by_side

_OVERSAMPLED = 1.25


@dataclass(frozen=True)
class Pilot:
    """A pilot pattern.

    Attributes:
        symbols: `[doppler bins, delay bins]`, at any scale: the PDR sets the energy. With several streams it is
            shifted for each, unless it is `[streams, doppler bins, delay bins]`.
        guard: true at the bins, of the same shape, that carry no data. All streams keep each one's guard free.
        on_subcarriers: both lie on OFDM's `[slots, subcarriers]` instead, from the band's lower edge up.
        on_bins: both lie on the waveform's own bins instead, where its data lies.
        scattered: the guard is as many subcarriers in each slot, and a waveform that spreads is narrowed around them.
    """

    symbols: Tensor
    guard: Tensor | None = None
    on_subcarriers: bool = False
    on_bins: bool = False
    scattered: bool = False


PilotChoice = str | Tensor | Pilot | Callable[[Grid], Tensor | Pilot]


def centre(grid: Grid) -> tuple[int, int]:
    """(n_p, m_p), where the cross meets. The middle keeps the pilot's spike out of the prefix."""
    return grid.doppler_bins // 2, grid.delay_bins // 2


def cross(grid: Grid) -> Pilot:
    """The paper's pilot: ones along one delay row and one Doppler column."""
    return _cross(grid, torch.ones(grid.doppler_bins), torch.ones(grid.delay_bins))


def chirp_cross(grid: Grid) -> Pilot:
    """The cross with a chirp's phases along each arm, which spreads the row's spike over all slots."""
    return _cross(grid, _chirp(grid.doppler_bins), _chirp(grid.delay_bins))


def lattice(grid: Grid) -> Pilot:
    """Ones from (0, 0), a search window apart, in whole cells only."""
    symbols = _empty(grid)
    down, across = len(grid.doppler_taps), len(grid.delay_taps)
    symbols[: grid.doppler_bins // down * down : down, : grid.delay_bins // across * across : across] = 1
    return Pilot(symbols)


def single(grid: Grid) -> Pilot:
    """One pilot in the middle, over the data."""
    symbols = _empty(grid)
    symbols[centre(grid)] = 1
    return Pilot(symbols)


def guarded(grid: Grid) -> Pilot:
    """One pilot in a guard of (2·l_max + 1)(4·k_max + 1) bins without data. Its echoes fall into any padding.

    Several streams' pilots lie l_max + 1 delay bins apart, as in Raviteja, Phan and Hong (2019).
    """
    slot, sample = centre(grid)
    sample = grid.delay_bins - grid.padding - 1 if grid.padding else sample
    symbols, apart = _empty(grid), (torch.arange(grid.delay_bins) - sample).abs()
    symbols[slot, sample] = 1
    near_doppler = (torch.arange(grid.doppler_bins) - slot).abs() < len(grid.doppler_taps)
    near_delay = torch.minimum(apart, grid.delay_bins - apart) < len(grid.delay_taps)
    pilot = Pilot(symbols, near_doppler[:, None] & near_delay)
    return pilot if grid.streams == 1 else _for_streams(pilot, side_by_side(grid))


def full_guard(grid: Grid) -> Pilot:
    """`guarded`, with the guard over all Doppler bins, which keeps fractional Dopplers of the data off the pilot."""
    pilot = guarded(grid)
    assert pilot.guard is not None
    return Pilot(pilot.symbols, pilot.guard.any(0, keepdim=True).expand(grid.shape))


def spread(grid: Grid) -> Pilot:
    """A chirp along each axis, of unit modulus in every bin. It is as flat in time and in frequency."""
    across = torch.nn.functional.pad(_chirp(grid.delay_bins - grid.padding), (0, grid.padding))
    return Pilot(_chirp(grid.doppler_bins).unsqueeze(1) * across)


def dmrs(grid: Grid, symbols: int = 0, comb: int = 0) -> Pilot:
    """OFDM's reference signals, with no data on them. See `phy.dmrs.positions`."""
    return Pilot(*reference_signals(grid, symbols, comb), on_subcarriers=True)


def scattered(grid: Grid, cells: int = 0) -> Pilot:
    """Time-frequency `cells` in each slot for each stream, with no data on them and the other streams silent.

    Each slot's comb is moved on from the last, so that the window's aliases lie far from it. By default there are
    about a quarter more cells than the window has delays times Dopplers.
    """
    (slots, samples), width, reach = grid.shape, grid.max_delay - grid.min_delay + 1, 2 * grid.max_doppler + 1
    cells = cells or max(round(_OVERSAMPLED * width * reach / slots), math.ceil(width * reach / slots))
    refuse_too_many(grid, samples // (2 * cells), "scattered pilots")
    if cells >= samples:
        raise InputError("a scattered pilot would fill this frame; use a larger grid or a smaller search window")

    def nearest_alias(step: int) -> float:
        delays = range(cells, samples // 2 + 1, cells)
        turns = (abs((delay * step / samples + 0.5) % 1 - 0.5) for delay in delays)
        return min(
            (math.hypot(x / width, slots * turn / reach) for x, turn in zip(delays, turns, strict=True)), default=0
        )

    comb = (torch.arange(cells * grid.streams) * samples // (cells * grid.streams)).view(cells, -1).T
    moves = torch.arange(slots).unsqueeze(1) * max(range(samples), key=nearest_alias)
    own = torch.zeros(grid.streams, *grid.shape).scatter(2, (comb.unsqueeze(1) + moves) % samples, 1.0)
    return Pilot(
        (own * fixed_phases(*grid.shape)).view(grid.sent_shape), own.any(0), on_subcarriers=True, scattered=True
    )


PILOTS: dict[str, Callable[[Grid], Pilot]] = {
    "cross": cross,
    "chirp_cross": chirp_cross,
    "lattice": lattice,
    "single": single,
    "guarded": guarded,
    "full_guard": full_guard,
    "spread": spread,
    "dmrs": dmrs,
    "scattered": scattered,
    "none": lambda grid: Pilot(_empty(grid)),
}


def pilot_of(choice: PilotChoice, grid: Grid) -> Pilot:
    """The pilot as it is given, for each stream, unchecked."""
    source = PILOTS[choice] if isinstance(choice, str) else choice
    made = source(grid) if callable(source) else source
    pilot = made if isinstance(made, Pilot) else Pilot(made)
    if grid.streams == 1 or (symbols := torch.as_tensor(pilot.symbols)).shape != grid.shape:
        return pilot
    if not symbols.any():
        return replace(pilot, symbols=symbols.expand(grid.sent_shape))
    if pilot.on_bins or pilot.on_subcarriers:
        raise InputError(
            f"only a pilot in delay-Doppler is shifted for each stream; give this one as {list(grid.sent_shape)}"
        )
    return _for_streams(pilot, far_apart(grid), grid.padding)


def _for_streams(pilot: Pilot, shifts: list[tuple[int, int]], padding: int = 0) -> Pilot:
    symbols, guard = torch.as_tensor(pilot.symbols), None if pilot.guard is None else torch.as_tensor(pilot.guard)
    if guard is not None and guard.shape == symbols.shape:
        guard = shifted(guard, shifts, padding).any(0)
    return Pilot(shifted(symbols, shifts, padding), guard)


def make_pilot(choice: PilotChoice, grid: Grid) -> Pilot:
    """A checked pilot from its name, its symbols, or a function of the grid."""
    if isinstance(choice, str) and choice not in PILOTS:
        raise unknown("pilot", choice, PILOTS)
    pilot = pilot_of(choice, grid)
    symbols = torch.as_tensor(pilot.symbols).to("cpu", torch.complex128)
    guard = None if pilot.guard is None else torch.as_tensor(pilot.guard).to("cpu", torch.bool)
    guard = guard.any(0) if guard is not None and grid.streams > 1 and guard.shape == grid.sent_shape else guard
    for part, shape in ((symbols, grid.sent_shape), (guard, grid.shape)):
        if part is not None and part.shape != shape:
            each = f", or one for each of {grid.streams} streams" * (grid.streams > 1)
            raise InputError(
                f"a pilot must be [doppler bins, delay bins] = {list(grid.shape)}{each}, found {list(part.shape)}"
            )
    if not symbols.isfinite().all():
        raise InputError("the pilot holds NaN or infinite values")
    if guard is not None and guard.all():
        raise InputError("the pilot's guard leaves no bin for data; use a larger grid or a smaller search window")
    return replace(pilot, symbols=symbols, guard=guard)


def _empty(grid: Grid) -> Tensor:
    return torch.zeros(grid.shape, dtype=torch.complex128)


def _chirp(length: int) -> Tensor:
    index = torch.arange(length, dtype=torch.float64)
    return phasor(math.pi * index * (index + length % 2) / length)


def _cross(grid: Grid, row: Tensor, column: Tensor) -> Pilot:
    slot, sample = centre(grid)
    symbols = _empty(grid)
    symbols[:, sample] = row
    symbols[slot] = column
    return Pilot(symbols)
