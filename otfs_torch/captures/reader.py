"""Reading a capture: samples, what is known of them, and what the file says of its transmitter."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from otfs_torch.captures.export import FORMAT, FRAME_KEYS, SCENARIO_KEYS
from otfs_torch.channel.models.unknown import UnknownChannel
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.scenario import Scenario, parse_whole_bins
from otfs_torch.channel.scenario_file import merged
from otfs_torch.inputs import values
from otfs_torch.inputs.array_file import read_arrays
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.phy.frames import FRAMES
from otfs_torch.phy.waveforms import ALIASES, WAVEFORMS
from otfs_torch.receivers.samples import as_tensor

_TRUTH = ("true_delay", "true_doppler", "true_weights")
_SENDERS = ("tx_antennas", "users")
_SPANS = ("search_delay_us", "search_delay_bins")
_ARRAYS = (
    "samples",
    "bits",
    "payload",
    "noise_var",
    "angles_deg",
    "pilot_symbols",
    "constellation_points",
    *_SPANS,
    *_TRUTH,
    "true_mean_power",
    "true_stream",
    "user_power_db",
)
# A workspace may well hold a frame counter or a filter's roll-off. These count only beside a frame's name.
_BESIDE_A_FRAME = (*FRAME_KEYS, "c1", "c2")


def _waveform_name(value: Any) -> str:
    """A built-in one's in its one spelling. Any other is a user's class, and stays text."""
    name = ALIASES.get(values.name(value), values.name(value))
    return name if name in WAVEFORMS else values.plain(value)[:80]


_SETTINGS: dict[str, values.Parser[Any]] = dict.fromkeys(SCENARIO_KEYS, values.text) | {
    "whole_bins": parse_whole_bins,
    "format": values.whole(0, 10**6),
    "scenario": values.text,
    **dict.fromkeys(("dense", "shares_beams", "plane_waves"), values.flag),
    "most_paths": values.whole(1, 10**6),
    **dict.fromkeys(("search_doppler_hz", "search_doppler_bins", *_BESIDE_A_FRAME[1:]), values.number()),
    "search_whole_bins": values.flag,
    "frame": values.name,
    "method": values.text,
    "pilot": values.name,
    "waveform": _waveform_name,
    "qam": lambda value: values.points_in(values.modulation(value)),
    "constellation": values.name,
    "pdr_db": values.number(-200, 200),
    "snr_db": values.number(-200, 200),
    "code_rate": values.number(),
    "interleaver": values.name,
}


class CaptureFile:
    """`arrays` as they were saved, and the `settings` that the file holds."""

    def __init__(self, name: str, found: dict[str, np.ndarray] | None = None) -> None:
        """With arrays that were `found` elsewhere, the file is not read."""
        self.path = Path(name).expanduser()
        found = self._read() if found is None else found
        with inside(self.path):
            # MATLAB writes "not known" as an empty matrix.
            self.arrays = {key: found[key] for key in _ARRAYS if key in found and (found[key].size or key == "samples")}
            sizes = {key: found[key].size for key in _SETTINGS if key in found}
            self.settings = {key: _scalar(key, found[key]) for key, size in sizes.items() if size == 1}
            for key in (key for key, size in sizes.items() if size > 1):  # a workspace's own `pilot` or `antennas`
                warnings.warn(f"'{key}' in {self.path} is not a single value, and is not used", stacklevel=1)
            if not 0 < self.settings.get("format", FORMAT) <= FORMAT:
                raise InputError(
                    f"this release reads up to format {FORMAT}, found {self.settings['format']}; upgrade it"
                )
            if "format" in self.settings:  # an export is complete
                self.settings = {key: getattr(Scenario, key) for key in (*FRAME_KEYS, *_SENDERS)} | self.settings

    def _read(self) -> dict[str, np.ndarray]:
        found, names = read_arrays(self.path, {*_ARRAYS, *_SETTINGS} - {*_BESIDE_A_FRAME}, needed=("samples",))
        if "samples" not in found:
            raise InputError(
                f"{self.path}: expected an array named 'samples', found {', '.join(names)[:200] or 'none'}"
            )
        if "format" not in found:  # a workspace's own `users` may count anything
            found = {key: array for key, array in found.items() if key not in (*_SENDERS, "user_power_db")}
        if "frame" in map(str.lower, names) and self._names_a_frame():
            found |= read_arrays(self.path, _BESIDE_A_FRAME)[0]
        for name in names:
            if name.lower() not in found and name.lower().startswith(("noise", "angle", "bit")):
                warnings.warn(
                    f"'{name}' in {self.path} is not used: expected noise_var, angles_deg, bits", stacklevel=1
                )
        return found

    def _names_a_frame(self) -> bool:
        with suppress(InputError), warnings.catch_warnings(action="ignore"):
            frame = read_arrays(self.path, ["frame"], limit_gb=1e-6)[0].get("frame", np.zeros(0))
            return frame.size == 1 and _scalar("frame", frame) in FRAMES
        return False

    def scenario(self, described: Scenario) -> Scenario:
        """The `described` scenario, with what the file knows better."""
        changes = {key: self.settings[key] for key in (*SCENARIO_KEYS, *FRAME_KEYS) if key in self.settings}
        # An export is complete: where it has no window, it had the default one.
        search = {} if "format" in self.settings else described.whole_search().to_mapping()
        own = {key: self.arrays[key].ravel()[:3].tolist() for key in _SPANS if key in self.arrays} | self.settings
        own = {key.removeprefix("search_"): value for key, value in own.items() if key.startswith("search_")}
        changes = {"cp_us": float(described.cp_us)} | changes | merged({"search": search}, {"search": own})
        if "users" in changes:
            changes["user_power_db"] = self.arrays.get("user_power_db", np.zeros(0)).ravel().tolist() or None
        changes["name"] = self.settings.get("scenario", described.name)
        with inside(self.path):
            scenario = replace(described, **changes, channel=UnknownChannel(), doa="known")
        model = described.channel
        closest = model.closest_beams(scenario.site)
        channel = UnknownChannel(
            is_dense=self.settings.get("dense", model.dense),
            shares_beams=self.settings.get("shares_beams", closest < (0.5 if scenario.antennas > 1 else np.inf)),
            plane_waves=self.settings.get("plane_waves", model.has_angles),
            paths=self.settings.get("most_paths", model.size),
            was_in_bins=model.in_bins,
        )
        return replace(scenario, channel=channel)

    def check_angles(self, frames: int) -> None:
        """In MATLAB, a column as long as the frames may be all frames' paths, or one path in each frame."""
        angles = self.arrays.get("angles_deg", np.zeros(0))
        by_hand = self.path.suffix.lower() == ".mat" and "format" not in self.settings
        if by_hand and angles.shape == (frames, 1) and len(np.unique(angles)) > 1:
            raise InputError(
                f"{self.path}: a column of {frames} angles_deg for {frames} frames is ambiguous; save all frames' "
                "angles as a row, or add a column of NaN for one path in each frame"
            )

    def bits(self, key: str, frames: int, count: int) -> Tensor | None:
        """The array `key` as `[frames, count]` of int8, if the file has it."""
        if key not in self.arrays:
            return None
        bits = self.arrays[key]
        with inside(self.path):
            if bits.shape != (frames, count) and (frames > 1 or bits.squeeze().shape != (count,)):
                raise InputError(
                    f"expected {key} of shape [frames, bits] = [{frames}, {count}], found {list(bits.shape)}; "
                    "check their axes, --qam and the method's pilot"
                )
            if bits.dtype.kind not in "biuf" or not (valid := (bits == 0) | (bits == 1)).all():
                found = bits[~valid][0] if bits.dtype.kind in "biuf" else bits.dtype
                raise InputError(f"expected {key} of 0 and 1, found {found}")
        return torch.from_numpy(bits.reshape(frames, count).astype(np.int8, order="C"))

    def truth(self, scenario: Scenario, frames: int) -> Paths | None:
        """The true paths, if the file has them."""
        if not all(key in self.arrays for key in _TRUTH):
            return None
        delay, doppler, weights = (as_tensor(self.arrays[key], key) for key in _TRUTH)
        with inside(self.path):
            if len(delay) != frames or weights.numel() != delay.numel() * scenario.antennas:
                raise InputError(
                    f"expected true_weights of shape [{frames}, paths, {scenario.antennas}], found "
                    f"{list(weights.shape)}; cut the true paths as the samples, or leave them out"
                )
            stream = (
                as_tensor(self.arrays["true_stream"], "true_stream").long() if "true_stream" in self.arrays else None
            )
            truth = Paths(scenario.grid, delay, doppler, weights.reshape(*delay.shape, -1), stream=stream)
        if (powers := self.arrays.get("true_mean_power")) is not None and powers.shape == delay.shape:
            truth.mean_power = as_tensor(powers, "true_mean_power").to(truth.delay)
        return truth


def _scalar(key: str, array: np.ndarray) -> Any:
    with inside(key):
        value = array.item()
        if isinstance(value, float):
            # The shortest text of the stored precision: a single's 5.9 is 5.9.
            value = str(array.ravel()[0]).removesuffix(".0")
        return _SETTINGS[key](value.decode(errors="replace") if isinstance(value, bytes) else value)
