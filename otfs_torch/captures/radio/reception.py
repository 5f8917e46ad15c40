"""A recording as aligned frames."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from otfs_torch.captures.radio.air import AirFormat
from otfs_torch.captures.radio.alignment import Alignment, align, cut
from otfs_torch.captures.radio.causes import is_clear, why_no_frames
from otfs_torch.captures.radio.chains import Chain, chains_of
from otfs_torch.captures.radio.doppler_profile import DopplerProfile
from otfs_torch.captures.radio.preambles import Preamble, Tuner, find_preambles
from otfs_torch.captures.radio.survey import survey
from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.sigmf_file import SampleFile
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import power
from otfs_torch.phy.transmitter import Transmitter

_CARRIER_ERROR = 25e-6
_SEARCHED = 0.1, 0.4  # cycles a chip: the least and the most that offsets are searched to
_MOST_FRAMES, _FEW_FRAMES = 256, 32  # that share one alignment
_MARGIN = 0.25  # bins, for what the alignment leaves
_CARRIERS_TRIED = 4
_KEPT_CLEAR = 64
_PARTS_OF_A_FRAME = 16
_CUT_SHORT = 0.1  # of the power of a frame's strongest parts
_ENOUGH_SILENCES, _CHANGED_DB = 6, 4.5
_FAULTS = {
    "gap": "samples were dropped, or the sender paused, first at {seconds:.4f} s; {count:,} frame(s) that a gap "
    "touches are listed, and not counted. Record to a faster disk, or at a lower rate",
    "retuned": "the receiver's frequency was retuned, first at {seconds:.4f} s, which was undone; {count:,} frame(s) "
    "that a retuning touches are listed, and not counted",
    "cut": "the signal ends inside the last frame, at {seconds:.4f} s; it is listed, and not counted",
}
_FADED_SYNC = 9.0  # times what noise gives on average


class Place(NamedTuple):
    """A frame in the recording: its `start` in chips, its `index` in the loop, and any reason not to count it."""

    start: float
    index: int  # type: ignore[assignment]
    fault: str = ""


class Reception:
    """Finds and aligns the frames at once, and cuts them out on request.

    Attributes:
        alignments: the whole frames, in order of time.
        places: those frames, and the ones that a gap touches.
        heard: the preambles that were found.
        warnings: a sentence for each fault of the recording.
    """

    def __init__(self, file: SampleFile, air: AirFormat, scenario: Scenario, sender: Transmitter) -> None:
        chip_rate, grid = scenario.bins_per_us * 1e6, air.grid
        if file.rate < chip_rate * (1 + grid.rolloff) * (1 - 1e-3):
            raise InputError(
                f"{file.path}: a sample rate of {file.rate:.10g} Hz cannot hold the "
                f"{chip_rate * (1 + grid.rolloff):.10g} Hz that were sent; "
                "check --sample-rate, which is in Hz, or record faster"
            )
        if file.rate > 1000 * chip_rate:
            raise InputError(
                f"{file.path}: a sample rate of {file.rate:.10g} Hz is over 1,000 times the bandwidth; "
                "decimate it first"
            )
        off_hz = (
            _CARRIER_ERROR * max(scenario.carrier_ghz * 1e9, file.carrier_hz) + grid.max_doppler / scenario.bins_per_hz
        )
        self.tuner = Tuner(file, air, chip_rate, min(max(off_hz / chip_rate, _SEARCHED[0]), _SEARCHED[1]))
        self.survey, self.warnings = survey(file), list[str]()
        chains = self._find_chains()
        self.heard = [preamble for chain in chains for preamble in chain.preambles]
        self.alignments, self.places = self._align(chains, sender), list[Place]()
        self._breaks = [segment for segment in file.segments if segment.fault]
        self._list_frames(chains)
        self._note_levels()
        if self.survey.clipped:
            self.warnings.append(
                f"the recording is clipped in {self.survey.clipped:.2%} of its values; lower the receiver's gain"
            )

    @property
    def whole(self) -> list[Place]:
        """The frames that are counted."""
        return [place for place in self.places if not place.fault]

    def window(self) -> Grid:
        """The sender's grid, with a search window that holds all paths that were seen.

        None of them lies on whole bins.
        """
        grid = self.tuner.air.grid
        first, last = (pick(aligned.delays[end] for aligned in self.alignments) for end, pick in enumerate((min, max)))
        doppler = max(grid.max_doppler, *(aligned.doppler + _MARGIN for aligned in self.alignments))
        return replace(
            grid,
            min_delay=min(grid.min_delay, max(first - _MARGIN, grid.min_delay - 2)),
            max_delay=max(grid.max_delay, min(last + _MARGIN, grid.max_delay + 2)),
            max_doppler=min(doppler, max(grid.max_doppler, (grid.doppler_bins - 1) / 2)),
            whole_delays=False,
            whole_dopplers=False,
        )

    def frames(self) -> Iterator[tuple[Tensor, Alignment]]:
        """The `whole` frames in order, as batches `[frames, antennas, slots, samples]`, each with its alignment.

        The antennas are scaled to equal noise, and the alignment's `noise_var` is that of the batch's frames.
        """
        air, whole = self.tuner.air, {place.start for place in self.whole}
        for aligned in self.alignments:
            kept, done = torch.tensor([start in whole for start in aligned.starts(air).tolist()]), 0
            to_equal_noise = aligned.noise_shares.rsqrt().float()[:, None, None]
            for samples in cut(self.tuner, aligned, air.block_times()):
                batch, done = slice(done, done + len(samples)), done + len(samples)
                if (own := kept[batch]).any():
                    noise_var = aligned.noise_var[batch][own]
                    yield air.demodulate(samples[own]) * to_equal_noise, replace(aligned, noise_var=noise_var)

    def _find_chains(self) -> list[Chain]:
        clear: list[Preamble] = []
        for conjugated, carrier_hz in itertools.product((False, True), self.tuner.file.carriers[:_CARRIERS_TRIED]):
            file = replace(self.tuner.file, conjugated=conjugated, carrier_hz=carrier_hz)
            tuner, heard = replace(self.tuner, file=file), []
            for preamble in find_preambles(tuner):
                heard += [preamble] * (tuner.is_ours(preamble) or preamble.sync > _FADED_SYNC / tuner.air.word)
                clear += [preamble] * (is_clear(tuner, preamble) and len(clear) < _KEPT_CLEAR)
            chains = chains_of(tuner, heard)
            if any(len(chain.preambles) > 1 for chain in chains) or (len(chains) == 1 and self._count(chains[0], True)):
                self.tuner = tuner
                self.warnings += ["the recording has I and Q swapped, or is conjugated; that was undone"] * conjugated
                return chains
        raise InputError(
            f"no frame was found in {self.tuner.file.path}: {why_no_frames(self.tuner, self.survey, clear)}"
        )

    def _count(self, chain: Chain, is_last: bool) -> int:
        """A frame is whole if the next preamble follows it on time; or if the recording or the loop ends with it."""
        air, final = self.tuner.air, chain.preambles[-1]
        room = self.tuner.chips - (final.time + air.period)
        ends_there = room < air.preamble + air.guard or final.index == air.frames - 1
        return int(chain.counts[-1]) + (is_last and room > -air.guard - 1 and ends_there)

    def _align(self, chains: list[Chain], sender: Transmitter) -> list[Alignment]:
        air = self.tuner.air
        profile = DopplerProfile(replace(air.grid, prefix=air.prefix), sender) if sender.pilot_energy else None
        stretches = []
        for chain in chains:
            count = self._count(chain, chain is chains[-1])
            parts = math.ceil(count / _MOST_FRAMES)
            stretches += [(chain, range(count * part // parts, count * (part + 1) // parts)) for part in range(parts)]
        done: list[Alignment] = []
        for chain, frames in sorted(stretches, key=lambda stretch: -len(stretch[1])):
            long = (own for own in done if own.frames >= _FEW_FRAMES > len(frames))
            near = min(long, key=lambda own, chain=chain: abs(own.start - chain.preambles[0].time), default=None)  # type: ignore[misc]
            aligned = align(self.tuner, chain, frames, profile, near.frequency if near else None)
            done.append(replace(aligned, response=None) if done else aligned)  # one picture is enough
        return sorted(done, key=lambda aligned: aligned.start)

    def _list_frames(self, chains: list[Chain]) -> None:
        air = self.tuner.air
        for aligned in self.alignments:
            for count, start in enumerate(aligned.starts(air).tolist()):
                self.places.append(Place(start, (aligned.index + count) % air.frames, self._fault_in(start)))
        if self.places and self._is_cut_short(self.alignments[-1]):
            self.places[-1] = self.places[-1]._replace(fault="cut")
        for before, after in itertools.pairwise(chains):
            last, first = before.preambles[-1], after.preambles[0]
            fault = self._declared(last.time, first.time) or "gap"
            self.places.append(Place(last.time, last.index, fault))
            if (first.index - last.index) % air.frames > 1:
                start = max(first.time - air.period, last.time + 1)
                self.places.append(Place(start, (first.index - 1) % air.frames, fault))
        self.places.sort()
        if not self.whole:
            raise InputError(f"no whole frame was found in {self.tuner.file.path}: samples were dropped in each")
        for fault, sentence in _FAULTS.items():
            if touched := [place for place in self.places if place.fault == fault]:
                seconds = touched[0].start / self.tuner.chip_rate
                self.warnings.append(sentence.format(seconds=seconds, count=len(touched)))

    def _fault_in(self, start: float) -> str:
        air, scale = self.tuner.air, self.tuner.samples_a_chip
        first, last = start + air.preamble + air.guard, start + air.period - air.guard
        is_dead = any(begin < last * scale and end > first * scale for begin, end in self.survey.dead)
        return "gap" if is_dead else self._declared(first, last)

    def _declared(self, first: float, last: float) -> str:
        """What the metadata says happened between two chips."""
        scale = self.tuner.samples_a_chip
        return next((own.fault for own in self._breaks if first * scale < own.start <= last * scale), "")

    def _is_cut_short(self, aligned: Alignment) -> bool:
        """Whether the signal ends inside the last frame, which no preamble follows to show that it is whole."""
        (samples,) = cut(self.tuner, aligned, self.tuner.air.block_times(), slice(-1, None))
        heard = power(samples[0]).mean(0).flatten()
        parts = torch.stack([part.mean() for part in heard.tensor_split(_PARTS_OF_A_FRAME)]).double()
        noise = aligned.noise_var[-1] * self.tuner.air.rate
        has_skirt = self.tuner.air.grid.doppler_rolloff > 0
        return bool(parts[-3 if has_skirt else -1] < min(3 * noise, _CUT_SHORT * parts.quantile(0.9)))

    def _note_levels(self) -> None:
        levels = torch.cat(
            [aligned.noise_var for aligned in self.alignments if aligned.frames >= _ENOUGH_SILENCES] or [torch.ones(1)]
        )
        if (change := 10 * math.log10(levels.max() / levels.min())) > _CHANGED_DB:
            self.warnings.append(
                f"the noise level changes by {change:.0f} dB, as it does with the receiver's gain. Each stretch has "
                "its own level, but a frame in which the gain changes may fail; switch off automatic gain control"
            )
