"""Running an experiment's methods on a capture."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otfs_torch.captures.decoding import Recording
from otfs_torch.captures.export import path_arrays
from otfs_torch.captures.reader import CaptureFile
from otfs_torch.evaluation.results import CaptureResults
from otfs_torch.experiment.compared_methods import Entrant, gather_entrants
from otfs_torch.experiment.config import repeating_config, write_config
from otfs_torch.experiment.options import LEVELS, Experiment
from otfs_torch.experiment.plan import link_flags, load_variants
from otfs_torch.frontend.samples import as_tensor
from otfs_torch.inputs.array_writer import MAX_MAT_GB, write_arrays
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import file_name, new_folder, refuse_earlier_run
from otfs_torch.link.assumptions import AssumptionWarning
from otfs_torch.link.link import Link
from otfs_torch.methods.loading import ESTIMATORS, build_estimator
from otfs_torch.methods.naming import COMMON_OPTIONS, Method, is_built_in
from otfs_torch.metrics.rows import Row, make_row, write_table
from otfs_torch.metrics.tally import Tally, bit_terms, channel_terms, gmi_terms, payload_terms
from otfs_torch.phy.maths import total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.waveforms import WAVEFORMS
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
        self.experiment, self.file = experiment, CaptureFile(str(experiment.capture))
        self.described = _only("scenario", tuple(load_variants(replace(experiment, doa=None)))).scenario
        self.scenario = self.file.scenario(self.described)
        arrays = self.file.arrays
        known = {key: arrays.get(key) if experiment.doa != "estimated" else None for key in ("noise_var", "angles_deg")}
        with inside(self.file.path):
            self.recording = Recording(arrays["samples"], self.scenario, known["noise_var"], known["angles_deg"])
        frames = self.recording.frames
        if experiment.doa != "estimated":
            self.file.check_angles(frames)

        self.entrants = gather_entrants(
            experiment.methods or (() if experiment.ckpt else self._default()), experiment.ckpt, experiment.detector
        )
        sender = {
            "qam": self._setting("qam", _only("qam", experiment.qam)) or 4,
            "pdr_db": self._setting("pdr_db", _only("pdr", experiment.pdr)),
            "code_rate": self._setting("code_rate", _only("code-rate", experiment.code_rate)),
        }
        self.links = [self._link(entrant, link_flags(experiment) | sender) for entrant in self.entrants]
        for link in self.links:
            self._check_waveform(link)
            self._check_pilot(link)
        first = self.links[0]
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

    def _link(self, entrant: Entrant, settings: dict[str, Any]) -> Link:
        """A built-in estimator that reads any pilot takes the file's, if that is none of ours."""
        link, method = entrant.link(self.scenario, **settings), entrant.method
        foreign = "pilot_symbols" in self.file.arrays and self.file.settings.get("pilot", "custom") == "custom"
        free = method.source in ESTIMATORS and "pilot" not in method.options and not entrant.checkpoint
        if not (foreign and free and link.estimator and not link.estimator.reads_only) or self._has_its_pilot(link):
            return link
        pilot = as_tensor(self.file.arrays["pilot_symbols"], "pilot_symbols")
        return replace(entrant, method=Method(method, pilot=pilot)).link(self.scenario, **settings)

    def _has_its_pilot(self, link: Link) -> bool:
        own = link.transmitter
        if "pilot_symbols" not in self.file.arrays:
            return self.file.settings.get("pilot", own.pilot_name) == own.pilot_name
        sent = as_tensor(self.file.arrays["pilot_symbols"], "pilot_symbols").to(own.pilot.dtype)
        return sent.shape == own.pilot.shape and bool(total_power(sent - own.pilot, sent.ndim) < 1e-6 * own.grid.size)

    def _default(self) -> tuple[str, ...]:
        """The file's method if it is built in, and else one that reads the file's pilot. Never a user's code."""
        named, pilot = self.file.settings.get("method"), self.file.settings.get("pilot", "cross")
        if named and is_built_in(named):
            return (named,)
        best = ("unfolded", "unfolded_ep", *["joint", "sbl"] * self.scenario.shares_beams)
        readers = [name for name in (*best, *ESTIMATORS) if _reads(name, pilot, self.scenario.grid.streams)]
        readers += ["unfolded_ep"] * (pilot == "custom" and "pilot_symbols" in self.file.arrays)
        if not readers:
            raise InputError(f"no built-in method reads the pilot '{pilot[:40]}' of {self.file.path}; give --methods")
        waveform = self.file.settings.get("waveform")
        differs = waveform in WAVEFORMS and waveform != ESTIMATORS[readers[0]].default_waveform
        return (readers[0] + f":waveform={waveform}" * differs,)

    def _setting(self, key: str, asked: Any) -> Any:
        stored = self.file.settings.get(key, asked)
        if asked is not None and stored != asked:
            warnings.warn(f"{self.file.path} sets {key} to {stored:g}, so {asked:g} is not used", stacklevel=1)
        return stored

    def _check_waveform(self, link: Link) -> None:
        """The waveform, its options and the frame must be the file's, or else the first method's."""

        def choices(sender: Transmitter) -> dict[str, Any]:
            return {"waveform": sender.waveform.name, "frame": sender.grid.frame} | sender.waveform.settings()

        held = choices(self.links[0].transmitter) | self.file.settings
        for key, own in choices(link.transmitter).items():
            if held[key] != own and not (isinstance(own, float) and math.isclose(held[key], own, rel_tol=1e-7)):
                option = key if key in COMMON_OPTIONS else f"waveform.{key}"
                value = f"FILE.py:{held[key]}" if key == "waveform" and held[key] not in WAVEFORMS else held[key]
                raise InputError(f"{link.name} expects {own}, and the capture holds {held[key]}; add :{option}={value}")

    def _check_pilot(self, link: Link) -> None:
        """One capture has one transmitter. A method that expects another would report nonsense."""
        own, first = link.transmitter, self.links[0]
        if not self._has_its_pilot(link):
            found = self.file.settings.get("pilot", "pilot_symbols")[:40]
            raise InputError(
                f"{link.name} reads the pilot '{own.pilot_name}', and {self.file.path} holds '{found}'; "
                "choose a method with that pilot"
            )
        if own.data_bins != first.transmitter.data_bins or not torch.allclose(
            own.pilot, first.transmitter.pilot, atol=1e-4
        ):
            raise InputError(
                f"{first.name} and {link.name} expect different pilots or PDRs; keep those that match the capture"
            )


def _reads(name: str, pilot: str, streams: int) -> bool:
    estimator = build_estimator(name, {})[0]
    return (estimator.reads_only or estimator.pilot) == pilot and (streams == 1 or estimator.takes_streams())


def _only(key: str, given: tuple[Any, ...] | None) -> Any:
    if given and len(given) > 1:
        raise InputError(f"a capture has one transmitter; give --{key} one value")
    return given[0] if given else None
