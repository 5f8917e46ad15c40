"""`--transmit`: a loop of frames as a SigMF recording, whose metadata tells a receiver what was sent."""

import base64
import hashlib
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from otfs_torch.captures.export import settings_of
from otfs_torch.captures.radio.air import AirFormat
from otfs_torch.captures.reader import CaptureFile
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import replacing, write_text
from otfs_torch.inputs.sigmf_file import DATA, META, read_metadata
from otfs_torch.link.link import Link
from otfs_torch.phy.draws import Draws
from otfs_torch.phy.maths import power

MAX_FRAMES, MAX_SAMPLES = 4096, 2**26
_VERSION = "1.0.0"  # of the preamble, and of the fields under "otfs:"
# Each is a distance from the carrier, over the bandwidth with its roll-off.
_FILTER_PASSES, _FILTER_STOPS, ADJACENT_CHANNEL = 0.52, 0.58, 0.55
_PEAK = 0.9  # a radio's own interpolation overshoots between the samples
_NOTED_DISTORTION_DB = -30
_FRAMES_AT_ONCE = 64


class Transmitted(NamedTuple):
    """What was written.

    `adjacent_db` is the power in both adjacent channels, and `distortion_db` the filter's error.
    """

    sample_rate_hz: float
    samples: int
    preamble_share: float
    adjacent_db: float
    distortion_db: float


@torch.no_grad()
def write_transmission(path: Path, link: Link, method: str, frames: int, seed: int, oversampling: float) -> Transmitted:
    """Write the link's first `frames`. `method` is what a receiver is to run."""
    grid, scenario = link.scenario.grid, link.scenario
    _refuse_unfit(path, link, frames, oversampling)
    bits, settings = link.draw_bits(Draws(seed, frames))[1], settings_of(link) | {"method": method, "seed": seed}
    if grid.prefix % 1:
        warnings.warn(
            f"a prefix of {grid.prefix:.4g} samples is rounded up to {math.ceil(grid.prefix)} on the air", stacklevel=1
        )
    # The window stays that of the sending scenario, since pilots and guards follow from it.
    settings = {key: value for key, value in settings.items() if not key.startswith(("search_delay", "search_doppler"))}
    settings |= {"search_delay_bins": [grid.min_delay, grid.max_delay], "search_doppler_bins": grid.max_doppler}
    settings |= {"cp_us": math.ceil(grid.prefix) / scenario.bins_per_us}

    sent = torch.cat([link.transmitter(part) for part in bits.split(_FRAMES_AT_ONCE)])
    air = AirFormat(grid, frames, int.from_bytes(hashlib.sha256(sent.numpy().tobytes()).digest()[:4]))
    loop = torch.cat([air.modulate(sent[at : at + _FRAMES_AT_ONCE], at) for at in range(0, frames, _FRAMES_AT_ONCE)])
    spectrum, adjacent_db = _filtered(loop.flatten(), air)
    places = (air.block_times() * air.rate).round().long()
    error = air.demodulate(torch.fft.ifft(spectrum).view_as(loop)[:_FRAMES_AT_ONCE, places]) - sent[:_FRAMES_AT_ONCE]
    distortion_db = 10 * math.log10(float(power(error).mean()) + 1e-12)
    if distortion_db > _NOTED_DISTORTION_DB:
        warnings.warn(
            f"the transmit filter distorts so few subcarriers by {distortion_db:.0f} dB; use more delay_bins, "
            "or frame=rcp",
            stacklevel=1,
        )
    samples = _resampled(spectrum, round(oversampling * frames * air.period))
    samples = samples * (_PEAK / samples.abs().max())

    rate = len(samples) / (frames * air.period) * scenario.bins_per_us * 1e6
    pilot = np.asarray(settings.pop("pilot_symbols"), "<c8")
    fields = {"frames": frames, "identity": air.identity, "settings": values.as_plain(settings)}
    fields |= {"bits": _as_text(np.packbits(bits.numpy())), "pilot_symbols": _as_text(pilot)}
    _write(path, samples, round(rate, 6), scenario.carrier_ghz * 1e9, fields)
    share = (air.preamble + air.prefix * grid.format.padded) / air.period
    return Transmitted(round(rate, 6), len(samples), share, adjacent_db, distortion_db)


def read_transmission(name: str) -> tuple[CaptureFile, int, int]:
    """What the metadata says of the transmitter, with its `bits` as one row; the loop's frames; and its identity."""
    fields = {
        key.removeprefix("otfs:"): x for key, x in read_metadata(name)["global"].items() if key.startswith("otfs:")
    }
    with inside(name):
        if not {"settings", "frames", "identity", "bits", "pilot_symbols"} <= fields.keys():
            raise InputError("it does not describe a transmission; give --sent the file that --transmit wrote")
        if fields.get("version") != _VERSION:
            raise InputError(
                f"this release reads transmissions of version {_VERSION}, found '{str(fields.get('version'))[:20]}'"
            )
        try:
            found = {key: np.array(value) for key, value in fields["settings"].items()}
            found["bits"] = np.unpackbits(np.frombuffer(base64.b64decode(fields["bits"]), np.uint8))
            pilot = np.frombuffer(base64.b64decode(fields["pilot_symbols"]), "<c8")
            found["pilot_symbols"] = pilot.reshape(int(found["doppler_bins"]), int(found["delay_bins"]))
        except (ValueError, TypeError, AttributeError, KeyError):
            raise InputError("its otfs: fields are damaged; write it again with --transmit") from None
        loop = values.whole(1, MAX_FRAMES)(fields["frames"]), values.whole(0, 2**32 - 1)(fields["identity"])
    return CaptureFile(name, found), *loop


def _refuse_unfit(path: Path, link: Link, frames: int, oversampling: float) -> None:
    grid = link.scenario.grid
    if grid.streams > 1:
        raise InputError(
            f"--transmit writes one stream, and this scenario has {grid.streams}; set tx_antennas and users to 1"
        )
    if path.suffix != META:
        raise InputError(f"{path} must end in {META}")
    if taken := [own for own in (path, path.with_suffix(DATA)) if own.exists()]:
        raise InputError(f"{taken[0]} already exists, and recordings may depend on it; choose another name")
    if oversampling < (least := 2 * _FILTER_STOPS * (1 + grid.rolloff)):
        raise InputError(f"the signal and its skirts need --oversampling {math.ceil(100 * least) / 100:g} or more")
    most = min(MAX_FRAMES, int(MAX_SAMPLES / max(oversampling, 2) / AirFormat(grid, 1, 0).period))
    if frames > most:
        raise InputError(f"a loop of these frames holds at most {most:,}; lower --frames, and send it repeatedly")


def _filtered(loop: Tensor, air: AirFormat) -> tuple[Tensor, float]:
    """The loop's spectrum without the skirts of its steps from block to block. So its end joins its start."""
    distance = torch.fft.fftfreq(len(loop), (1 + air.grid.rolloff) / air.rate).abs()
    edge = ((distance - _FILTER_PASSES) / (_FILTER_STOPS - _FILTER_PASSES)).clamp(0, 1)
    spectrum = torch.fft.fft(loop) * (torch.cos(edge * (math.pi / 2)).square() * (edge < 1))
    outside, inside_band = (float(power(spectrum[own]).sum()) for own in (distance > ADJACENT_CHANNEL, distance <= 0.5))
    return spectrum, 10 * math.log10(outside / inside_band + 1e-20)


def _resampled(spectrum: Tensor, length: int) -> Tensor:
    half = (min(length, len(spectrum)) - 1) // 2
    return torch.fft.ifft(
        torch.cat([spectrum[: half + 1], spectrum.new_zeros(length - 2 * half - 1), spectrum[-half:]])
    )


def _as_text(array: np.ndarray) -> str:
    return base64.b64encode(array.tobytes()).decode()


def _write(path: Path, samples: Tensor, rate: float, carrier_hz: float, fields: dict[str, Any]) -> None:
    from sigmf import SigMFFile

    with replacing(path.with_suffix(DATA)) as scratch:
        samples.numpy().astype("<c8").tofile(scratch)
    described = {
        **{"core:datatype": "cf32_le", "core:sample_rate": rate, "core:recorder": "otfs-torch"},
        "core:description": f"A loop of {fields['frames']} frames of {fields['settings']['method']}",
        "core:extensions": [{"name": "otfs", "version": _VERSION, "optional": True}],
    }
    own = {f"otfs:{key}": value for key, value in (fields | {"version": _VERSION}).items()}
    recording = SigMFFile(data_file=path.with_suffix(DATA), global_info=described | own)
    recording.add_capture(0, {"core:frequency": carrier_hz})
    for index in range(fields["frames"]):
        start, stop = (len(samples) * edge // fields["frames"] for edge in (index, index + 1))
        recording.add_annotation(start, stop - start, {"core:label": f"frame {index}"})
    recording.validate()
    write_text(path, recording.dumps() + "\n")
