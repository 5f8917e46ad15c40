"""Running an experiment's methods on a capture."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from otfs_torch.benchmark.evaluation.capture_links import CaptureLinks, only
from otfs_torch.benchmark.evaluation.kinds import Kind, Output
from otfs_torch.benchmark.evaluation.receiving import Batch, Report, each_method, score_and_save
from otfs_torch.benchmark.evaluation.results import CaptureResults
from otfs_torch.benchmark.measures.counted import Counted
from otfs_torch.benchmark.measures.rows import Row, make_row, write_table
from otfs_torch.benchmark.measures.terms import Truth
from otfs_torch.benchmark.planning.config import repeating_config, write_config
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import load_variants
from otfs_torch.captures.decoding import Recording
from otfs_torch.captures.reader import CaptureFile
from otfs_torch.inputs.array_writer import MAX_MAT_GB
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import file_name
from otfs_torch.inputs.sigmf_file import is_recording
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.link import Link

_OPTIONS = (
    "scenario",
    "set",
    "methods",
    "ckpt",
    "pdr",
    "qam",
    "code_rate",
    "interleaver",
    "doa",
    "detector",
    "turbo",
    "seed",
    "memory_gb",
)
_PASSED_OVER = ("tolerance", "max_frames", "target_ber", "target_bler", "published", "style", "devices")
_UNFORESEEN = 0.2  # of the bits
_OTHER_BITS = (
    "the file's bits are not those that the symbols carry; check their order and mapping, and whether I and Q are "
    "swapped, which a symmetric pilot cannot show"
)
_LONG_CAPTURE_BYTES = MAX_MAT_GB * 2**30


def run_capture(experiment: Experiment, output: Output) -> CaptureResults:
    """Receive a capture with each method."""
    if (experiment.devices or 1) > 1:
        raise InputError("a capture is received by one process; leave out --devices")
    run = CaptureRun(experiment)
    with warnings.catch_warnings(action="ignore", category=AssumptionWarning):  # the rows carry them
        for link in run.links:
            run.recording.try_one(link.to(experiment.device).eval())  # fail before a folder exists
    folder = output.claim()
    rows = each_method(run.links, run.recording.frames, output.as_command, partial(run.receive, folder))
    if folder:
        write_config(folder, repeating_config(experiment, run.entrants))
        write_table(folder / "results.csv", rows)
    return CaptureResults(rows, folder)


CAPTURE = Kind("capture", run_capture, _OPTIONS, _PASSED_OVER, folder_stem="capture")


class CaptureRun:
    """An experiment on a capture, with everything checked before a frame is received."""

    def __init__(self, experiment: Experiment) -> None:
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

    def receive(self, folder: Path | None, link: Link, report: Report) -> Row:
        """Write what `link` makes of the samples into any `folder`, and `report` the frames done."""
        as_mat = self.file.path.suffix.lower() == ".mat" and self.file.arrays["samples"].nbytes < _LONG_CAPTURE_BYTES
        file = folder and folder / (file_name(link.name) + (".mat" if as_mat else ".npz"))
        received = score_and_save(link, self._batches(link), file, self.experiment.seed, report)
        tally, found = received.tally, [received.warning]
        if tally.bit_errors > _UNFORESEEN * tally.frames * link.transmitter.bits_per_frame + 2 * sum(received.foreseen):
            found.append(_OTHER_BITS)
        told = self.recording.angles_deg if self.scenario.channel.has_angles else self.recording.noise_var
        counted = Counted(
            link, tally, self.file.settings.get("snr_db"), None, self.bits is not None, self.payload is not None
        )
        cells = self.entrants[self.links.index(link)].cells | {"doa": "estimated" if told is None else "known"}
        return make_row(counted, warning=". Also, ".join(filter(None, found)), **cells)

    def _batches(self, link: Link) -> Iterator[Batch]:
        truth = self.recording.truth
        for part, decoded in self.recording.batches(link, self.experiment.memory_gb):
            bits, payload = (None if known is None else known[part] for known in (self.bits, self.payload))
            yield decoded, Truth(bits, payload, truth and truth.of(part).to("cpu", torch.complex128)), {}
