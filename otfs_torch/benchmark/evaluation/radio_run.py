"""`--capture` with `--sent`: receiving a radio's recording of a transmission."""

import copy
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from otfs_torch.benchmark.evaluation.capture_links import CaptureLinks, only
from otfs_torch.benchmark.evaluation.kinds import Kind, Output
from otfs_torch.benchmark.evaluation.radio_report import frame_rows, write_report
from otfs_torch.benchmark.evaluation.receiving import Batch, Report, each_method, score_and_save
from otfs_torch.benchmark.evaluation.results import CaptureResults
from otfs_torch.benchmark.measures.counted import Counted
from otfs_torch.benchmark.measures.rows import Row, make_row, write_table
from otfs_torch.benchmark.measures.terms import Truth
from otfs_torch.benchmark.planning.config import repeating_config, write_config
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import load_variants
from otfs_torch.captures.decoding import Recording
from otfs_torch.captures.radio.air import AirFormat
from otfs_torch.captures.radio.band_edge import wrapped
from otfs_torch.captures.radio.reception import Reception
from otfs_torch.captures.radio.residual import causes
from otfs_torch.captures.radio.transmission import read_transmission
from otfs_torch.channel.scenario import Scenario
from otfs_torch.impairments.chain import Hardware
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import file_name
from otfs_torch.inputs.sigmf_file import SampleFile, open_recording
from otfs_torch.link.link import Link
from otfs_torch.link.memory import plan_batches
from otfs_torch.phy.maths import power

_OPTIONS = ("capture", "set", "sample_rate", "methods", "ckpt", "detector", "turbo", "seed")
_SAID_BY_THE_FILE = ("qam", "pdr", "code_rate")  # the links warn where these differ from it
_DISTORTION = 2e-4  # of the signal: about what the transmit filter, the resampling and the band's edge leave
_NOTICED = 0.05  # of the noise
_UNFORESEEN = 0.02  # of the bits
_EXAMINED, _FEW_ERRORS = 4, 8  # frames of a batch, and bits
_SHOWN_SYMBOLS = 8192
_TOO_MANY_ERRORS = (
    "it makes far more errors than its LLRs foresee; check for interference, a saturated amplifier, and echoes or "
    "Dopplers beyond the sending scenario's prefix and speed"
)


def run_radio(experiment: Experiment, output: Output) -> CaptureResults:
    """Find the recording's frames, and receive them with each method."""
    if not experiment.capture:
        raise InputError("--sent describes what a recording holds; add --capture with that recording")
    with open_recording(experiment.capture, experiment.sample_rate) as file:
        run = RadioRun(experiment, file)
        folder = output.claim()
        rows = each_method(run.links, len(run.reception.whole), output.as_command, partial(run.receive, folder))
    results = CaptureResults(rows, folder, frame_rows(run.reception, run.snr_db, run.errors))
    if folder:
        config = repeating_config(experiment, run.entrants)
        write_config(
            folder,
            {
                key: config[key]
                for key in ("sent", *_OPTIONS, *["scenario"] * bool(run.links[0].scenario.hardware), "recorded")
                if key in config
            },
        )
        write_table(folder / "results.csv", rows)
        write_table(folder / "frames.csv", results.frames)
        write_report(folder, results, run.reception, run.links[0], run.symbols, experiment.style)
    return results


RADIO = Kind(
    "sent", run_radio, (*_OPTIONS, "scenario", *_SAID_BY_THE_FILE, "style", "memory_gb"), (), folder_stem="radio"
)


def _named_hardware(experiment: Experiment) -> Hardware | None:
    """The sender's file says all else of the scenario."""
    if others := [key for key in experiment.set or {} if not key.startswith("hardware")]:
        raise InputError(f"--set {others[0]} has no effect with --sent, whose file has the scenario; leave it out")
    hardware = only("scenario", tuple(load_variants(experiment))).scenario.hardware
    if experiment.scenario != Experiment.scenario and not hardware:
        warnings.warn("--scenario has no effect with --sent, but for its hardware; leave it out", stacklevel=1)
    return hardware


def find_frames(experiment: Experiment, file: SampleFile) -> tuple[CaptureLinks, Tensor, Reception]:
    """The links for what `--sent` describes, the bits `[frames, bits]` that it holds, and the recording's frames."""
    sent, frames, identity = read_transmission(str(experiment.sent))
    if sent.settings.get("antennas") != str(file.antennas):  # then nothing is known of the array
        sent.settings |= {"antennas": str(file.antennas), "shares_beams": True, "dense": True}
    receivers = CaptureLinks(experiment, sent, sent.scenario(Scenario(hardware=_named_hardware(experiment))))
    if not experiment.sense and (reference := next((x for x in receivers.links if x.estimator is None), None)):
        raise InputError(f"{reference.name} needs the true channel, which a recording does not hold; give --methods")
    first, packed = receivers.links[0], sent.arrays["bits"]
    count = frames * first.transmitter.bits_per_frame
    if len(packed) // 8 != math.ceil(count / 8):
        raise InputError(f"{sent.path}: its bits do not fill {frames} frames of {first.name}; write it again")
    bits, air = torch.from_numpy(packed[:count].astype(np.int8)), AirFormat(first.scenario.grid, frames, identity)
    return receivers, bits.view(frames, -1), Reception(file, air, first.scenario, first.transmitter)


class RadioRun:
    """The links are built as the sender's scenario has them, and are then given the wider search window.

    Attributes:
        snr_db, errors: of each frame that is counted; the second by method.
        symbols: some equalised ones of the first method.
    """

    def __init__(self, experiment: Experiment, file: SampleFile) -> None:
        receivers, self._bits, self.reception = find_frames(experiment, file)
        self.experiment, self.entrants, self.links = experiment, receivers.entrants, receivers.links
        first = self.links[0]
        self._payload = first.code.payload_of(self._bits) if first.code else None
        for link in self.links:
            assert link.estimator is not None
            link.transmitter = copy.copy(link.transmitter)
            link.transmitter.grid = self.reception.window()
            link.to(experiment.device).eval().warn_outside_training(None)
        self.snr_db: list[float] = []
        self.errors: dict[str, list[int]] = {}
        self._causes: Counter[str] = Counter()
        self.symbols = np.zeros(0, np.complex64)

    def receive(self, folder: Path | None, link: Link, report: Report) -> Row:
        """Write what `link` makes of the frames into any `folder`, and `report` the frames done."""
        self._causes = Counter()
        self.snr_db, file = [], folder and folder / f"{file_name(link.name)}.npz"
        received = score_and_save(link, self._batches(link), file, self.experiment.seed, report)
        tally, self.errors[link.name] = received.tally, received.errors
        found = [*self.reception.warnings, *link.broken_assumptions()]
        cause, errors = max(self._causes.items(), key=lambda entry: bool(entry[0]) * entry[1], default=("", 0))
        if cause and errors >= _FEW_ERRORS and self._causes[""] < self._causes.total() / 2:
            found.append(f"it makes more errors than its SNR explains: {cause}")
        elif tally.bit_errors > _UNFORESEEN * tally.frames * link.transmitter.bits_per_frame + 3 * sum(
            received.foreseen
        ):
            found.append(_TOO_MANY_ERRORS)
        snr_db = round(10 * math.log10(np.mean(10 ** (np.array(self.snr_db) / 10))), 2)
        cells = self.entrants[self.links.index(link)].cells
        return make_row(Counted(link, tally, snr_db), doa="estimated", warning=". Also, ".join(found), **cells)

    def _batches(self, link: Link) -> Iterator[Batch]:
        indices = torch.tensor([place.index for place in self.reception.whole])
        for recording in self._recordings(link):
            for part, decoded in recording.as_they_are(link, self._size):
                own, indices = indices[: len(decoded.bits)], indices[len(decoded.bits) :]
                self._examine(link, recording, part, decoded.bits, self._bits[own])
                yield (
                    decoded,
                    Truth(self._bits[own], None if self._payload is None else self._payload[own]),
                    {"index": own},
                )

    @torch.no_grad()
    def _examine(self, link: Link, recording: Recording, part: slice, decided: Tensor, bits: Tensor) -> None:
        """Count the errors of the batch's worst frames under their causes."""
        errors, worst = (decided != bits).sum(1).topk(min(_EXAMINED, len(bits)))
        if len(worst := worst[errors > 0]) and recording.noise_var is not None:
            sender, samples = link.transmitter, recording.samples[part][worst]
            sent = sender(bits[worst].to(sender.pilot.device)).to(samples)
            found = causes(samples, sent, recording.noise_var[part][worst], sender.grid, link.scenario)
            for cause, count in zip(found, errors.tolist(), strict=False):
                self._causes[cause] += count

    def _recordings(self, link: Link) -> Iterator[Recording]:
        """The frames in batches. The first sizes the link's own batches, and gives the constellation."""
        for count, (samples, aligned) in enumerate(self.reception.frames()):
            heard = power(samples).mean((1, 2, 3), dtype=torch.float64)
            distortion = _DISTORTION * heard
            noise, measured = distortion + aligned.noise_var, distortion.maximum(aligned.noise_var)
            self.snr_db += (10 * (heard / measured - 1).clamp_min(1e-2).log10()).tolist()
            recording = Recording(samples, link.scenario, noise)
            if not count:
                device, budget = link.transmitter.pilot.device, self.experiment.memory_gb
                self._size = plan_batches(lambda own=recording: own.try_one(link), device, budget).frames  # type: ignore[misc]
            grid = link.transmitter.grid
            moved = 0 if grid.rolloff else aligned.doppler * grid.sample_time / grid.doppler_bins
            if moved * heard.mean() > _NOTICED * noise.mean():
                recording = Recording(samples + self._wrapped(link, recording), link.scenario, noise)
            if not len(self.symbols):
                self.symbols = recording.symbols(
                    link, slice(math.ceil(_SHOWN_SYMBOLS / link.transmitter.data_bins))
                ).numpy()
            yield recording

    @torch.no_grad()
    def _wrapped(self, link: Link, recording: Recording) -> Tensor:
        """What the model has and the radio has not, as a first reception shows it."""
        sender = link.transmitter
        first = (decoded for _, decoded in recording.as_they_are(link, self._size))
        return torch.cat([wrapped(own.paths, sender(own.bits.to(sender.pilot.device)).cpu()) for own in first])
