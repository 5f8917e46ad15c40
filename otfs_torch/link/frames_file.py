"""`Frames` in a file. It holds tensors and plain values, from which the transmitter is built again."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from otfs_torch.channel.models.unknown import UnknownChannel
from otfs_torch.channel.paths import Paths, join_streams
from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import stored_scenario
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import existing_file, replacing
from otfs_torch.link.checkpoints.reading import load_plain
from otfs_torch.link.noise import noise_estimator_for
from otfs_torch.phy.constellation import Constellation, named
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.pilots import Pilot, make_pilot
from otfs_torch.phy.transmitter import Transmitter
from otfs_torch.phy.waveforms import WAVEFORMS
from otfs_torch.receivers.observation import Observation
from otfs_torch.runtime.plugins import options_of

FORMAT = 1
_FORMAT_KEY = "otfs_torch_frames"
_AS_THEY_ARE = ("bits", "sent", "payload", "code_rate")


def write_frames(path: Path, frames: Mapping[str, Any]) -> Path:
    """From the fields of `Frames`. A file that is there is replaced, all at once."""
    observation = frames["observation"]
    content = {name: frames[name] for name in _AS_THEY_ARE} | {
        _FORMAT_KEY: FORMAT,
        "transmitter": _plain_transmitter(observation.transmitter),
        "scenario": frames["scenario"] and _plain_scenario(frames["scenario"]),
        "observation": observation.contents(),
        "paths": [_plain_paths(own) for own in frames["paths"].by_stream],
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        torch.save(_detached(content), file)
    return path


def read_frames(name: str | Path) -> dict[str, Any]:
    """The fields of `Frames`."""
    path = existing_file(name)
    content = load_plain(path, "use a file from Frames.save")
    if not (isinstance(content, dict) and _FORMAT_KEY in content):
        raise InputError(f"{path} holds no frames; use a file from Frames.save")
    if content[_FORMAT_KEY] != FORMAT:
        raise InputError(f"{path} has format {content[_FORMAT_KEY]!r}, and this release reads {FORMAT}; upgrade it")
    try:
        transmitter = _transmitter(content["transmitter"]).to(content["sent"].dtype.to_real())
        scenario = content["scenario"] and _scenario(content["scenario"])
        estimator = noise_estimator_for(scenario, transmitter) if scenario else None
        observation = Observation(transmitter, noise_estimator=estimator, **content["observation"])
        paths = join_streams(transmitter.grid, [_paths(own, transmitter.grid.one_stream) for own in content["paths"]])
        paths.sent = content["sent"]
        return {name: content[name] for name in _AS_THEY_ARE} | {
            "paths": paths,
            "observation": observation,
            "scenario": scenario,
        }
    except (KeyError, AttributeError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged ({error!r}); save the frames again") from None


def _plain_transmitter(sender: Transmitter) -> dict[str, Any]:
    waveform, pilot = sender.waveform.plain, sender.pilot_choice
    if WAVEFORMS.get(waveform.name) is not type(waveform):
        raise InputError(
            f"these frames have the user's waveform {type(waveform).__name__}, and loading runs no code; keep the "
            "seed, and simulate them again"
        )
    return {
        "grid": dataclasses.asdict(sender.grid),
        "qam": sender.qam.order,
        "constellation": [sender.qam.name, sender.qam.points] if isinstance(sender.qam, Constellation) else None,
        "pilot": pilot if isinstance(pilot, str) else vars(make_pilot(pilot, sender.grid)),
        "pilot_name": sender.pilot_name,
        "pdr_db": sender.pdr_db or 0.0,
        "waveform": [waveform.name, options_of(waveform), dataclasses.asdict(waveform.grid)],
    }


def _transmitter(plain: dict[str, Any]) -> Transmitter:
    (name, options, senders_grid), pilot = plain["waveform"], plain["pilot"]
    waveform = WAVEFORMS[name](**options).on(Grid(**senders_grid))
    pilot = pilot if isinstance(pilot, str) else Pilot(**pilot)
    qam = named(*plain["constellation"]) if plain.get("constellation") else plain["qam"]
    sender = Transmitter(Grid(**plain["grid"]), qam, pilot, plain["pdr_db"], waveform)
    sender.pilot_name = plain["pilot_name"]
    return sender


def _plain_scenario(scenario: Scenario) -> dict[str, Any]:
    """Of a channel from a file or a user's class, only what a receiver is set up for is kept."""
    model, content = scenario.channel, scenario.by_content()
    traits = model.dense, scenario.shares_beams, model.has_angles, model.size, model.in_bins
    return {"content": content, "traits": traits}


def _scenario(plain: dict[str, Any]) -> Scenario:
    scenario = stored_scenario(plain["content"])
    if scenario.channel.can_be_drawn:
        return scenario
    return dataclasses.replace(scenario, channel=UnknownChannel(*plain["traits"]))


def _plain_paths(paths: Paths) -> dict[str, Any]:
    return {name: getattr(paths, name) for name in ("delay", "doppler", "weights", "rays", "mean_power", "sines")}


def _paths(plain: dict[str, Any], grid: Grid) -> Paths:
    paths = Paths(grid, plain["delay"], plain["doppler"], plain["weights"], plain["rays"])
    paths.mean_power, paths.sines = plain["mean_power"], plain.get("sines")
    return paths


def _detached(content: Any) -> Any:
    """Copies on the CPU, since a view would be saved with all that it is a view of. Numbers lose their subclasses."""
    if isinstance(content, dict):
        return {key: _detached(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_detached(value) for value in content]
    if isinstance(content, Tensor):
        return content.detach().cpu().resolve_conj().clone()
    return next((kind(content) for kind in (bool, int, float, str) if isinstance(content, kind)), None)
