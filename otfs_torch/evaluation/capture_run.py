"""Running an experiment's methods on a capture."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from otfs_torch.captures.decoding import Recording
from otfs_torch.captures.export import path_arrays
from otfs_torch.captures.radio.sigmf_file import is_recording
from otfs_torch.captures.reader import CaptureFile
from otfs_torch.evaluation.capture_links import CaptureLinks, only
from otfs_torch.evaluation.results import CaptureResults
from otfs_torch.experiment.config import repeating_config, write_config
from otfs_torch.experiment.options import LEVELS, Experiment
from otfs_torch.experiment.plan import load_variants
from otfs_torch.inputs.array_writer import MAX_MAT_GB, write_arrays
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import file_name, new_folder, refuse_earlier_run
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.link import Link
from otfs_torch.metrics.rows import Row, make_row, write_table
from otfs_torch.metrics.tally import Tally, bit_terms, channel_terms, gmi_terms, payload_terms
from otfs_torch.report.progress import progress_bar

_NEEDS_BITS = ("bits", "bit_errors", "ber", "ber_low", "ber_high", "worst_user_ber")
_NEEDS_PAYLOAD = ("coded_ber", "bler", "bler_low", "bler_high", "throughput", "throughput_low", "throughput_high")
_UNFORESEEN = 0.2  # of the bits
_OTHER_BITS = (
    "the file's bits are not those that the symbols carry; check their order and mapping, and whether I and Q are "
    "swapped, which a symmetric pilot cannot show"
)
_LONG_CAPTURE_BYTES = MAX_MAT_GB * 2**30


def run_capture(experiment: Experiment, as_command: bool) -> CaptureResults:
    """Receive a capture with each method."""
    if (experiment.devices or 1) > 1:
        raise InputError("a capture is received by one process; leave out --devices")
    folder = Path(experiment.out).expanduser() if experiment.out else None
    if folder:
        refuse_earlier_run(folder)
    run, rows = CaptureRun(experiment), []
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # the rows carry them
        for link in run.links:
            run.recording.try_one(link.to(experiment.device).eval())  # fail before a folder exists
        folder = folder or (new_folder("capture") if as_command else None)
        with progress_bar(as_command) as bar:
            for link in run.links:
                task = bar.add_task(link.name, total=run.recording.frames)
                rows.append(run.receive(link, folder, lambda done, task=task: bar.update(task, completed=done)))
    if folder:
        write_config(folder, repeating_config(experiment, run.entrants))
        write_table(folder / "results.csv", rows)
    return CaptureResults(rows, folder)


class CaptureRun:
    """An experiment on a capture, with everything checked before a frame is received."""

    def __init__(self, experiment: Experiment) -> None:
        for key in ("export", *LEVELS, "pilot_snr", "frames"):
            if getattr(experiment, key) is not None:
                raise InputError(f"--{key.replace('_', '-')} is for simulated frames; leave it out with --capture")
        if is_recording(str(experiment.capture)):
            raise InputError(
                f"{experiment.capture} is a radio's recording; add --sent with the file that --transmit wrote"
            )
        self.experiment, self.file = experiment, CaptureFile(str(experiment.capture))
        self.described = only("scenario", tuple(load_variants(replace(experiment, doa=None)))).scenario
        self.scenario = self.file.scenario(self.described)
        arrays = self.file.arrays
        known = {key: arrays.get(key) if experiment.doa != "estimated" else None for key in ("noise_var", "angles_deg")}
        with inside(self.file.path):
            self.recording = Recording(arrays["samples"], self.scenario, known["noise_var"], known["angles_deg"])
        frames = self.recording.frames
        if experiment.doa != "estimated":
            self.file.check_angles(frames)

        receivers = CaptureLinks(experiment, self.file, self.scenario)
        self.entrants, self.links, first = receivers.entrants, receivers.links, receivers.links[0]
        self.scenario, self.recording.truth = first.scenario, self.file.truth(first.scenario, frames)
        self.bits = self.recording.bits = self.file.bits("bits", frames, first.transmitter.bits_per_frame)
        self.payload = self.file.bits("payload", frames, first.code.payload_bits) if first.code else None
        if self.payload is None and self.bits is not None and first.code:
            self.payload = first.code.payload_of(self.bits)

    def receive(self, link: Link, folder: Path | None, report: Callable[..., None]) -> Row:
        """Write what `link` makes of the samples into any `folder`, and `report` the frames done."""
        tally, warning, foreseen = Tally(), "", 0.0

        def batches() -> Iterator[dict[str, np.ndarray]]:
            nonlocal tally, warning, foreseen
            torch.manual_seed(self.experiment.seed)  # a user's estimator may draw from the global generator
            for part, decoded in self.recording.batches(link, self.experiment.memory_gb):
                terms = {"broken_frames": torch.zeros(len(decoded.bits))}
                if self.bits is not None:
                    terms |= bit_terms(decoded.bits, self.bits[part], self.scenario.users)
                    terms |= gmi_terms(decoded.llr, self.bits[part], self.scenario.grid.size, part.start)
                if self.payload is not None and decoded.payload is not None:
                    terms |= payload_terms(decoded.payload, self.payload[part], self.scenario.users)
                if link.estimates and self.recording.truth:
                    truth = self.recording.truth.of(part).to("cpu", torch.complex128)
                    terms |= channel_terms(decoded.paths, truth, not self.scenario.shares_beams)
                tally, warning = tally + Tally.of(part.start, **terms), decoded.warning
                foreseen += float(torch.sigmoid(-decoded.llr.abs()).sum())
                report(int(tally.frames))
                tensors = {key: value for key, value in vars(decoded).items() if isinstance(value, torch.Tensor)}
                yield {key: value.numpy() for key, value in tensors.items()} | path_arrays(decoded.paths, self.scenario)

        as_mat = self.file.path.suffix.lower() == ".mat" and self.file.arrays["samples"].nbytes < _LONG_CAPTURE_BYTES
        if folder is None:
            deque(batches(), maxlen=0)
        else:
            file = file_name(link.name) + (".mat" if as_mat else ".npz")
            write_arrays(folder / file, batches(), {"method": link.name})
        if tally.bit_errors > _UNFORESEEN * tally.frames * link.transmitter.bits_per_frame + 2 * foreseen:
            warning = ". Also, ".join(filter(None, [warning, _OTHER_BITS]))
        absent = _NEEDS_BITS * (self.bits is None) + _NEEDS_PAYLOAD * (self.payload is None)
        absent += ("spectral_efficiency",) * (link.code is not None and self.payload is None)
        told = self.recording.angles_deg if self.scenario.channel.has_angles else self.recording.noise_var
        known = {"doa": "estimated" if told is None else "known", "warning": warning}
        return make_row(link, tally, self.file.settings.get("snr_db"), None, **known) | dict.fromkeys(absent)
