"""`--capture` with `--sent`: receiving a radio's recording of a transmission."""

import copy
import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from otfs_torch.captures.decoding import Recording
from otfs_torch.captures.export import path_arrays
from otfs_torch.captures.radio.air import AirFormat
from otfs_torch.captures.radio.band_edge import wrapped
from otfs_torch.captures.radio.reception import Reception
from otfs_torch.captures.radio.sigmf_file import SampleFile, open_recording
from otfs_torch.captures.radio.transmission import read_transmission
from otfs_torch.channel.scenario import Scenario
from otfs_torch.evaluation.capture_links import CaptureLinks
from otfs_torch.evaluation.radio_report import frame_rows, write_report
from otfs_torch.evaluation.results import CaptureResults
from otfs_torch.experiment.config import repeating_config, write_config
from otfs_torch.experiment.options import Experiment, refuse_others
from otfs_torch.inputs.array_writer import write_arrays
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import file_name, new_folder, refuse_earlier_run
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.link import Link
from otfs_torch.link.memory import plan_batches
from otfs_torch.metrics.rows import Row, make_row, write_table
from otfs_torch.metrics.tally import Tally, bit_terms, gmi_terms, payload_terms
from otfs_torch.phy.maths import power
from otfs_torch.report.progress import progress_bar

_APPLY = ("capture", "sent", "sample_rate", "methods", "ckpt", "detector", "turbo", "seed")
_SAID_BY_THE_FILE = ("scenario", "qam", "pdr", "code_rate")
_DISTORTION = 2e-4  # of the signal: about what the transmit filter, the resampling and the band's edge leave
_NOTICED = 0.05  # of the noise
_UNFORESEEN = 0.02  # of the bits
_SHOWN_SYMBOLS = 8192
_TOO_MANY_ERRORS = (
    "it makes far more errors than its LLRs foresee; check for interference, a saturated amplifier, and echoes or "
    "Dopplers beyond the sending scenario's prefix and speed"
)


def run_radio(experiment: Experiment, as_command: bool) -> CaptureResults:
    """Find the recording's frames, and receive them with each method."""
    if not experiment.capture:
        raise InputError("--sent describes what a recording holds; add --capture with that recording")
    refuse_others(experiment, (*_APPLY, *_SAID_BY_THE_FILE), "--sent")
    folder = Path(experiment.out).expanduser() if experiment.out else None
    if folder:
        refuse_earlier_run(folder)
    with open_recording(experiment.capture, experiment.sample_rate) as file:
        run, rows = RadioRun(experiment, file), []
        folder = folder or (new_folder("radio") if as_command else None)
        with progress_bar(as_command) as bar, warnings.catch_warnings(action="ignore", category=AssumptionWarning):
            for link in run.links:
                task = bar.add_task(link.name, total=len(run.reception.whole))
                rows.append(run.receive(link, folder, lambda done, task=task: bar.update(task, completed=done)))
    results = CaptureResults(rows, folder, frame_rows(run.reception, run.snr_db, run.errors))
    if folder:
        config = repeating_config(experiment, run.entrants)
        write_config(folder, {key: config[key] for key in (*_APPLY, "recorded") if key in config})
        write_table(folder / "results.csv", rows)
        write_table(folder / "frames.csv", results.frames)
        write_report(folder, results, run.reception, run.links[0], run.symbols, experiment.style)
    return results


class RadioRun:
    """The links are built as the sender's scenario has them, and are then given the wider search window.

    Attributes:
        snr_db, errors: of each frame that is counted; the second by method.
        symbols: some equalised ones of the first method.
    """

    def __init__(self, experiment: Experiment, file: SampleFile) -> None:
        sent, frames, identity = read_transmission(str(experiment.sent))
        if sent.settings.get("antennas") != str(file.antennas):  # then nothing is known of the array
            sent.settings |= {"antennas": str(file.antennas), "shares_beams": True, "dense": True}
        receivers = CaptureLinks(experiment, sent, sent.scenario(Scenario()))
        self.experiment, self.entrants, self.links = experiment, receivers.entrants, receivers.links
        if reference := next((link for link in self.links if link.estimator is None), None):
            raise InputError(
                f"{reference.name} needs the true channel, which a recording does not hold; give --methods"
            )
        first, packed = self.links[0], sent.arrays["bits"]
        if len(packed) // 8 != math.ceil(frames * first.transmitter.bits_per_frame / 8):
            raise InputError(f"{sent.path}: its bits do not fill {frames} frames of {first.name}; write it again")
        self._bits = torch.from_numpy(packed[: frames * first.transmitter.bits_per_frame].astype(np.int8)).view(
            frames, -1
        )
        self._payload = first.code.payload_of(self._bits) if first.code else None
        air = AirFormat(first.scenario.grid, frames, identity)
        self.reception = Reception(file, air, first.scenario, first.transmitter)
        for link in self.links:
            assert link.estimator is not None
            link.transmitter = copy.copy(link.transmitter)
            link.transmitter.grid = self.reception.window()
            link.to(experiment.device).eval().warn_outside_training(None)
        self.snr_db: list[float] = []
        self.errors: dict[str, list[int]] = {}
        self.symbols = np.zeros(0, np.complex64)

    def receive(self, link: Link, folder: Path | None, report: Callable[..., None]) -> Row:
        """Write what `link` makes of the frames into any `folder`, and `report` the frames done."""
        tally, foreseen, indices = Tally(), 0.0, torch.tensor([place.index for place in self.reception.whole])
        errors, self.snr_db = self.errors.setdefault(link.name, []), []

        def batches() -> Iterator[dict[str, np.ndarray]]:
            nonlocal tally, foreseen
            torch.manual_seed(self.experiment.seed)  # a user's estimator may draw from the global generator
            for recording in self._recordings(link):
                for _, decoded in recording.as_they_are(link, self._size):
                    done = int(tally.frames)
                    own = indices[done : done + len(decoded.bits)]
                    terms = bit_terms(decoded.bits, self._bits[own]) | gmi_terms(
                        decoded.llr, self._bits[own], link.scenario.grid.size, done
                    )
                    if self._payload is not None and decoded.payload is not None:
                        terms |= payload_terms(decoded.payload, self._payload[own])
                    tally, foreseen = (
                        tally + Tally.of(done, **terms),
                        foreseen + float(torch.sigmoid(-decoded.llr.abs()).sum()),
                    )
                    errors.extend(terms["bit_errors"].long().tolist())
                    report(int(tally.frames))
                    tensors = {key: x for key, x in vars(decoded).items() if isinstance(x, Tensor)} | {"index": own}
                    yield {key: x.numpy() for key, x in tensors.items()} | path_arrays(decoded.paths, link.scenario)

        if folder is None:
            deque(batches(), maxlen=0)
        else:
            write_arrays(folder / f"{file_name(link.name)}.npz", batches(), {"method": link.name})
        found = [*self.reception.warnings, *link.broken_assumptions()]
        found += [_TOO_MANY_ERRORS] * (
            tally.bit_errors > _UNFORESEEN * tally.frames * link.transmitter.bits_per_frame + 3 * foreseen
        )
        snr_db = round(10 * math.log10(np.mean(10 ** (np.array(self.snr_db) / 10))), 2)
        return make_row(link, tally, snr_db, None, doa="estimated", warning=". Also, ".join(found))

    def _recordings(self, link: Link) -> Iterator[Recording]:
        """The frames in batches. The first sizes the link's own batches, and gives the constellation."""
        for count, (samples, aligned) in enumerate(self.reception.frames()):
            heard = power(samples).mean((1, 2, 3), dtype=torch.float64)
            distortion = _DISTORTION * heard
            noise, measured = distortion + aligned.noise_var, distortion.clamp_min(aligned.noise_var)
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
