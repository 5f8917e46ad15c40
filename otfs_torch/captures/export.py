"""Simulated frames as a file, for another tool to run on."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario
from otfs_torch.inputs.array_writer import check_writable, write_arrays
from otfs_torch.link.link import Link
from otfs_torch.phy.constellation import Constellation

FORMAT = 2  # 2 added the frame, the pulses, windows in bins, and streams
SCENARIO_KEYS = (
    *("delay_bins", "doppler_bins", "carrier_ghz", "subcarrier_khz", "cp_us", "antennas", "speed_kmh"),
    *("subcarriers", "max_beams", "whole_bins", "tx_antennas", "users"),
)
FRAME_KEYS = ("frame", "rolloff", "doppler_rolloff")
_SAMPLES_AT_ONCE = 2**20


def check_export(path: Path, link: Link, frames: int) -> None:
    """Refuse a file that could not be written."""
    scenario = link.scenario
    check_writable(
        path, frames * scenario.antennas * (scenario.grid.size + scenario.channel.size * scenario.grid.streams) * 16
    )


def export_frames(path: Path, link: Link, frames: int, snr_db: float, seed: int) -> None:
    """Write the very frames that an evaluation of this point counts."""
    write_arrays(path, _batches(link, frames, snr_db, seed), settings_of(link) | {"snr_db": snr_db, "seed": seed})


def settings_of(link: Link) -> dict[str, Any]:
    """What a receiver must know of the link's transmitter and scenario."""
    scenario, sender = link.scenario, link.transmitter
    settings: dict[str, Any] = {key: getattr(scenario, key) for key in (*SCENARIO_KEYS, *FRAME_KEYS)}
    settings["user_power_db"] = scenario.user_power_db and np.array(scenario.user_power_db)
    settings |= {"format": FORMAT, "scenario": scenario.name, "dense": scenario.channel.dense}
    settings |= {"shares_beams": scenario.shares_beams, "plane_waves": scenario.channel.has_angles}
    settings |= {"most_paths": scenario.antennas if scenario.crowded else scenario.channel.size}
    settings |= {f"search_{key}": value for key, value in scenario.whole_search().to_mapping().items()}
    settings |= {"method": link.name, "qam": sender.qam.order, "pdr_db": sender.pdr_db}
    if isinstance(sender.qam, Constellation):
        points = torch.view_as_real(sender.qam.points).detach().cpu().numpy()
        settings |= {"constellation": sender.qam.name, "constellation_points": points}
    settings |= {"pilot": sender.pilot_name, "pilot_symbols": sender.pilot.detach().cpu().numpy()}
    settings |= {
        "waveform": sender.waveform.name,
        "code_rate": link.code and link.code.rate,
        "interleaver": "nr" if link.code and link.code.nr else None,
    } | sender.waveform.settings()
    return {key: value for key, value in settings.items() if value is not None}


def path_arrays(paths: Paths, scenario: Scenario, prefix: str = "") -> dict[str, np.ndarray]:
    """Paths in bins and in physical units."""
    tensors = {"delay": paths.delay, "doppler": paths.doppler, "weights": paths.weights}
    tensors |= {"delay_us": paths.delay / scenario.bins_per_us, "doppler_hz": paths.doppler / scenario.bins_per_hz}
    tensors |= {"stream": paths.stream} if paths.stream is not None and paths.grid.streams > 1 else {}
    return {prefix + key: tensor.cpu().resolve_conj().numpy() for key, tensor in tensors.items()}


def _batches(link: Link, frames: int, snr_db: float, seed: int) -> Iterator[dict[str, np.ndarray]]:
    scenario = link.scenario
    size = max(
        1,
        _SAMPLES_AT_ONCE
        // scenario.grid.streams
        // (scenario.grid.size * max(scenario.antennas, min(scenario.channel.size, 100))),
    )
    for start in range(0, frames, size):
        with torch.no_grad():
            batch = link.simulate(min(size, frames - start), snr_db, seed, start)
        seen = batch.observation
        tensors = {"samples": seen.precise_samples().flatten(2), "bits": batch.bits, "payload": batch.payload}
        tensors["true_mean_power"] = batch.paths.mean_power
        # The file tells a receiver no more than the simulation did.
        if scenario.doa == "known" or link.estimator is None:
            tensors["noise_var"] = seen.noise_var
        if scenario.doa == "known" and scenario.channel.has_angles:
            angles = seen.sines.double().asin().rad2deg().masked_fill(~seen.active, torch.nan)
            tensors["angles_deg"] = angles
        arrays = {key: tensor.cpu().numpy() for key, tensor in tensors.items() if tensor is not None}
        yield arrays | path_arrays(batch.paths, scenario, "true_")
