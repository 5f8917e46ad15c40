"""Running an experiment's methods on a capture."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otfs_torch.captures.decoding import Recording
from otfs_torch.captures.export import path_arrays
from otfs_torch.captures.reader import CaptureFile
from otfs_torch.evaluation.entrants import gather_entrants
from otfs_torch.evaluation.experiment import Experiment
from otfs_torch.evaluation.plan import load_scenarios
from otfs_torch.frontend.samples import as_tensor
from otfs_torch.inputs.array_file import MAX_MAT_GB, write_arrays
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import file_name
from otfs_torch.link.link import Link
from otfs_torch.link.methods import ESTIMATORS, METHODS
from otfs_torch.metrics.results import Row, make_row
from otfs_torch.metrics.tally import Tally, bit_terms, channel_terms, payload_terms
from otfs_torch.phy.maths import total_power

_NEEDS_BITS = ("bits", "bit_errors", "ber", "ber_low", "ber_high")
_NEEDS_PAYLOAD = ("coded_ber", "bler", "bler_low", "bler_high", "throughput", "throughput_low", "throughput_high")
_LONG_CAPTURE_BYTES = MAX_MAT_GB * 2**30


class CaptureRun:
    """An experiment on a capture, with everything checked before a frame is received."""

    def __init__(self, experiment: Experiment) -> None:
        for key in ("export", "snr", "frames"):
            if getattr(experiment, key) is not None:
                raise InputError(f"--{key} is for simulated frames; leave it out with --capture")
        self.experiment, self.file = experiment, CaptureFile(str(experiment.capture))
        self.described = _only("scenario", tuple(load_scenarios(replace(experiment, doa=None))))
        self.scenario = self.file.scenario(self.described)
        arrays = self.file.arrays
        known = {key: arrays.get(key) if experiment.doa != "estimated" else None for key in ("noise_var", "angles_deg")}
        with inside(self.file.path):
            self.recording = Recording(arrays["samples"], self.scenario, known["noise_var"], known["angles_deg"])
        frames = self.recording.frames
        if experiment.doa != "estimated":
            self.file.check_angles(frames)
        self.recording.truth = self.file.truth(self.scenario, frames)

        self.entrants = gather_entrants(
            experiment.methods or (() if experiment.ckpt else self._default()), experiment.ckpt
        )
        sender = {
            "qam": self._setting("qam", _only("qam", experiment.qam)) or 4,
            "pdr_db": self._setting("pdr_db", _only("pdr", experiment.pdr)),
            "code_rate": self._setting("code_rate", experiment.code_rate),
        }
        self.links = [entrant.link(self.scenario, detector=experiment.detector, **sender) for entrant in self.entrants]
        for link in self.links:
            self._check_pilot(link)
        first = self.links[0]
        self.bits = self.file.bits("bits", frames, first.transmitter.bits_per_frame)
        self.payload = self.file.bits("payload", frames, first.code.payload_bits) if first.code else None
        if self.payload is None and self.bits is not None and first.code:
            self.payload = first.code.payload_of(self.bits)

    def receive(self, link: Link, folder: Path, report: Callable[[int], None]) -> Row:
        """Write what `link` makes of the samples into `folder`, and `report` the frames done."""
        tally = Tally()

        def batches() -> Iterator[dict[str, np.ndarray]]:
            nonlocal tally
            torch.manual_seed(self.experiment.seed)  # a user's estimator may draw from the global generator
            for part, decoded in self.recording.batches(link, self.experiment.memory_gb):
                terms = {"broken_frames": torch.zeros(len(decoded.bits))}
                if self.bits is not None:
                    terms |= bit_terms(decoded.bits, self.bits[part])
                if self.payload is not None and decoded.payload is not None:
                    terms |= payload_terms(decoded.payload, self.payload[part])
                if link.estimator and (truth := self.recording.true_paths(part)):
                    terms |= channel_terms(
                        decoded.paths, truth.to("cpu", torch.complex128), not self.scenario.channel.dense
                    )
                tally += Tally.of(**terms)
                report(int(tally.frames))
                tensors = {key: value for key, value in vars(decoded).items() if isinstance(value, torch.Tensor)}
                yield {key: value.numpy() for key, value in tensors.items()} | path_arrays(decoded.paths, self.scenario)

        as_mat = self.file.path.suffix.lower() == ".mat" and self.file.arrays["samples"].nbytes < _LONG_CAPTURE_BYTES
        write_arrays(folder / (file_name(link.name) + (".mat" if as_mat else ".npz")), batches(), {"method": link.name})
        absent = _NEEDS_BITS * (self.bits is None) + _NEEDS_PAYLOAD * (self.payload is None)
        doa = "estimated" if self.recording.angles_deg is None else "known"
        return make_row(link, tally, self.file.settings.get("snr_db"), None, doa=doa) | dict.fromkeys(absent)

    def _default(self) -> tuple[str, ...]:
        """The file's method if it is built in, and else one that reads the file's pilot. Never a user's code."""
        named, pilot = self.file.settings.get("method"), self.file.settings.get("pilot", "cross")
        if named in METHODS:
            return (named,)
        readers = [name for name in ("unfolded", *ESTIMATORS) if ESTIMATORS[name].pilot == pilot]
        if not readers:
            raise InputError(f"no built-in method reads the pilot '{pilot[:40]}' of {self.file.path}; give --methods")
        return (readers[0],)

    def _setting(self, key: str, asked: Any) -> Any:
        stored = self.file.settings.get(key, asked)
        if asked is not None and stored != asked:
            warnings.warn(f"{self.file.path} sets {key} to {stored:g}, so {asked:g} is not used", stacklevel=1)
        return stored

    def _check_pilot(self, link: Link) -> None:
        """One capture has one transmitter. A method that expects another would report nonsense."""
        own, first = link.transmitter, self.links[0]
        if "pilot_symbols" in self.file.arrays:
            sent = as_tensor(self.file.arrays["pilot_symbols"], "pilot_symbols").to(own.pilot.dtype)
            agrees = sent.shape == own.pilot.shape and total_power(sent - own.pilot, 2) < 1e-6 * own.grid.size
        else:
            agrees = self.file.settings.get("pilot", own.pilot_name) == own.pilot_name
        if not agrees:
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


def _only(key: str, given: tuple[Any, ...] | None) -> Any:
    if given and len(given) > 1:
        raise InputError(f"a capture has one transmitter; give --{key} one value")
    return given[0] if given else None
