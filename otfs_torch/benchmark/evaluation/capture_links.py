"""The links that receive a capture: an experiment's methods, set to the transmitter that the file describes."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch

from otfs_torch.benchmark.planning.compared_methods import Entrant, gather_entrants
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.plan import link_flags
from otfs_torch.captures.reader import CaptureFile
from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.values import points_in
from otfs_torch.link.catalogue.loading import ESTIMATORS, build_estimator
from otfs_torch.link.catalogue.naming import COMMON_OPTIONS, Method, is_built_in
from otfs_torch.link.link import Link
from otfs_torch.phy.bpsk import constellation
from otfs_torch.phy.constellation import Constellation, named
from otfs_torch.phy.maths import total_power
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.waveforms import WAVEFORMS
from otfs_torch.receivers.samples import as_tensor


class CaptureLinks:
    """The `entrants` and their `links`, each checked against the file."""

    def __init__(self, experiment: Experiment, file: CaptureFile, scenario: Scenario) -> None:
        self.file, self.scenario = file, scenario
        self.entrants = gather_entrants(
            experiment.methods or (() if experiment.ckpt else self._default()), experiment.ckpt, experiment.detector
        )
        asked = only("qam", experiment.qam)
        order = self._setting("qam", asked and points_in(asked)) or 4
        sender = {
            "qam": asked if asked and points_in(asked) == order and "format" not in file.settings else order,
            "pdr_db": self._setting("pdr_db", only("pdr", experiment.pdr)),
            "code_rate": self._setting("code_rate", only("code-rate", experiment.code_rate)),
            "interleaver": file.settings.get("interleaver", experiment.interleaver),
        }
        self._knows_pdr = sender["pdr_db"] is not None
        self.links = [self._link(entrant, link_flags(experiment) | sender) for entrant in self.entrants]
        for link in self.links:
            self._check_waveform(link)
            self._check_points(link)
            self._check_pilot(link)

    def _link(self, entrant: Entrant, settings: dict[str, Any]) -> Link:
        """A built-in estimator that reads any pilot takes the file's, if that is none of ours."""
        entrant = self._with_its_points(entrant)
        link, method = entrant.link(self.scenario, **settings), entrant.method
        free = method.source in ESTIMATORS and "pilot" not in method.options and not entrant.checkpoint
        takes_any = free and link.estimator and not link.estimator.reads_only
        if not (self._has_own_design and takes_any) or self._has_its_pilot(link):
            return link
        pilot = as_tensor(self.file.arrays["pilot_symbols"], "pilot_symbols")
        return replace(entrant, method=Method(method, pilot=pilot)).link(self.scenario, **settings)

    def _with_its_points(self, entrant: Entrant) -> Entrant:
        """A method with no constellation of its own takes the file's."""
        if self._points is None or "constellation" in entrant.method.common:
            return entrant
        return replace(entrant, method=Method(entrant.method, constellation=self._points))

    @cached_property
    def _points(self) -> Constellation | None:
        if "constellation_points" not in self.file.arrays:
            return None
        with inside(self.file.path), inside("constellation_points"):
            points = self.file.arrays["constellation_points"].squeeze()
            return named(self.file.settings.get("constellation", Constellation.name), points)

    def _check_points(self, link: Link) -> None:
        """They must be the file's, or else the first method's."""
        own = link.transmitter.qam
        held = self._points or (
            constellation(own.order) if "format" in self.file.settings else self.links[0].transmitter.qam
        )
        if not torch.allclose(own.points, held.points, atol=1e-4):
            raise InputError(f"{link.name} expects other points than the capture holds; leave out its :constellation")

    @property
    def _has_own_design(self) -> bool:
        return "pilot_symbols" in self.file.arrays and self.file.settings.get("pilot", "custom") == "custom"

    def _has_its_pilot(self, link: Link) -> bool:
        own = link.transmitter
        if "pilot_symbols" not in self.file.arrays:
            return self.file.settings.get("pilot", own.pilot_name) == own.pilot_name
        sent = as_tensor(self.file.arrays["pilot_symbols"], "pilot_symbols").to(own.pilot.dtype)
        if self._has_own_design and self._knows_pdr:  # other codes have other scales, and the PDR gives its strength
            sent = sent * (own.pilot.norm() / sent.norm())
        return sent.shape == own.pilot.shape and bool(total_power(sent - own.pilot, sent.ndim) < 1e-6 * own.grid.size)

    def _default(self) -> tuple[str, ...]:
        """The file's method if it is built in, and else one that reads the file's pilot. Never a user's code."""
        named, pilot = self.file.settings.get("method"), self.file.settings.get("pilot", "cross")
        if named and is_built_in(named):
            return (named,)
        best = ("unfolded", "unfolded_ep", *["joint", "sbl"] * self.scenario.shares_beams)
        readers = [name for name in (*best, *ESTIMATORS) if _reads(name, pilot, self.scenario.grid.streams)]
        readers += ["unfolded_ep"] * self._has_own_design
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
                + ("give its PDR in --pdr, or " if self._has_own_design and not self._knows_pdr else "")
                + "choose a method with that pilot"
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


def only(key: str, given: tuple[Any, ...] | None) -> Any:
    """The one value of an option, if any."""
    if given and len(given) > 1:
        raise InputError(f"a capture has one transmitter; give --{key} one value")
    return given[0] if given else None
