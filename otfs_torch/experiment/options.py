"""An experiment: the options of `eval.py`, which are also the keys of its config file."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from otfs_torch.captures.radio.sigmf_file import parse_sample_rate
from otfs_torch.channel.scenario import parse_doa
from otfs_torch.channel.scenario_file import anchor_scenario
from otfs_torch.channel.variants import Changes, parse_changes
from otfs_torch.detectors import Detector
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import beside, class_beside, find_config
from otfs_torch.inputs.plugins import construct
from otfs_torch.inputs.settings import Settings, setting, tidy_keys
from otfs_torch.inputs.yaml_file import read_yaml
from otfs_torch.link.link import parse_turbo
from otfs_torch.link.memory import DEFAULT_BUDGET_GB
from otfs_torch.link.pairing import parse_detector
from otfs_torch.methods.loading import parse_code_rate
from otfs_torch.methods.presets import AUTO
from otfs_torch.metrics.leaderboard import TARGET_BLER
from otfs_torch.store.migrations import FORMAT

NEWEST = "newest"
MAX_METHODS = 100
LEVELS = ("snr", "ebn0", "data_snr")


def _scenarios(value: Any) -> tuple[Any, ...]:
    def one(entry: Any) -> Any:
        return values.text(entry) if isinstance(entry, Path | list | tuple | int | float) else entry

    return values.several(one, 100)([value] if isinstance(value, str) and Path(value).is_file() else value)


def _methods(value: Any) -> tuple[Any, ...]:
    def one(entry: Any) -> Any:
        return values.text(entry) if isinstance(entry, dict | list | tuple | int | float) else entry

    return tuple(dict.fromkeys(values.several(one, MAX_METHODS)(value)))


def _checkpoints(value: Any) -> tuple[str, ...]:
    if isinstance(value, dict):
        value = [f"{label}={file}" for label, file in value.items()]
    entries = [NEWEST if value is True else value] if isinstance(value, str | Path | bool) and value else value
    return values.several(values.text, MAX_METHODS)(entries) if entries else ()


def _runs(value: Any) -> tuple[str, ...]:
    def one(run: Any) -> str:
        if getattr(run, "folder", run) is None:
            raise InputError("those results were not stored; give evaluate an out= folder")
        return values.text(getattr(run, "folder", run))

    return values.several(one, 100)([value] if isinstance(value, str) and Path(value).is_dir() else value)


def _detector(value: Any) -> Any:
    is_class = isinstance(value, type) and issubclass(value, Detector)
    return construct(value, {})[0] if is_class else value if isinstance(value, Detector) else parse_detector(value)


def _orders(value: Any) -> tuple[int, ...]:
    return tuple(sorted(set(values.several(values.qam_order)(value))))


def _rates(value: Any) -> tuple[float, ...]:
    return tuple(sorted(set(values.several(parse_code_rate)(value))))


def _pdrs(value: Any) -> tuple[Any, ...]:
    entries = values.several(lambda entry: entry)(value)
    numbers = [entry for entry in entries if values.name(entry) != AUTO]
    return (values.decibel_sweep(numbers) if numbers else ()) + (AUTO,) * (len(numbers) < len(entries))


def _recorded(value: Any) -> dict[str, Any]:
    record = tidy_keys(value)
    if str(record.get("format", FORMAT)) not in map(str, range(1, FORMAT + 1)):
        raise InputError(f"this release reads formats up to {FORMAT}, found {record['format']}; upgrade otfs-torch")
    return record


_frames = values.whole(1, 10**10)


@dataclass(frozen=True)
class Experiment(Settings):
    """Each field's help is its documentation."""

    scenario: tuple[Any, ...] = setting(
        ("paper",), _scenarios, "NAME|FILE: shipped or your own; several with commas (default: paper)"
    )
    set: Changes | None = setting(
        None, parse_changes, "KEY=VALUES: change a scenario key, or sweep it: antennas=1,2,4; may repeat"
    )
    methods: tuple[Any, ...] | None = setting(
        None, _methods, "A,B: built-in names, file.py:Class or module:Class, each with any :option=value"
    )
    ckpt: tuple[str, ...] = setting(
        (), _checkpoints, "[LABEL=]FILE: add a trained model; may repeat; bare, the newest under runs/"
    )
    snr: tuple[float, ...] | None = setting(
        None, values.decibel_sweep, "DB: per antenna: -5, -5,0,5 or start:step:stop (default: the scenario's)"
    )
    ebn0: tuple[float, ...] | None = setting(None, values.decibel_sweep, "DB: Eb/N0 per antenna, in place of --snr")
    data_snr: tuple[float, ...] | None = setting(None, values.decibel_sweep, "DB: Es/σ² of the data, in place of --snr")
    pdr: tuple[Any, ...] | None = setting(
        None, _pdrs, "DB: pilot over data energy, written as --snr; or auto, each point's best (default: the method's)"
    )
    pilot_snr: tuple[float, ...] | None = setting(
        None, values.decibel_sweep, "DB: the pilot's whole energy over σ², in place of --pdr; needs --data-snr"
    )
    qam: tuple[int, ...] | None = setting(None, _orders, "4,16: any of 2 (bpsk), 4, 16, 64 and 256 (default: 4)")
    frames: int | None = setting(None, _frames, "N: exactly this many frames a point, in place of the stopping rule")
    tolerance: float = setting(
        0.2, values.number(0, 10), "SHARE: stop once half the interval is this share of the rate (default: 0.2)"
    )
    max_frames: int = setting(10_000, _frames, "N: the stopping rule's cap (default: 10000)")
    doa: str | None = setting(None, parse_doa, "known|estimated: the angles, in place of the scenario's choice")
    detector: Any = setting(
        None,
        _detector,
        "NAME: mrc, mrc_ic, lmmse, ep, mp, mrc_iter, one_tap, oamp_net or file.py:Class, for every method",
    )
    code_rate: tuple[float, ...] | None = setting(
        None, _rates, "R,R: add 5G LDPC at each rate, such as 1/3,1/2; needs the extra 'coded'"
    )
    adapt: bool = setting(False, values.flag, ": link adaptation: at each SNR, 5G's best QAM order and code rate")
    turbo: int = setting(0, parse_turbo, "N: rounds of feedback from the decoder, on a coded link (default: 0)")
    target_ber: float = setting(
        1e-3, values.number(1e-15, 0.5), "BER: where the leaderboard compares SNRs (default: 1e-3)"
    )
    target_bler: float = setting(
        TARGET_BLER, values.number(1e-15, 0.99), "BLER: the same on a coded link (default: 0.1)"
    )
    published: str | None = setting(None, values.text, "FILE: a table of published points, to draw as markers")
    style: str | None = setting(None, values.text, "FILE: a matplotlib style for the figures, on top of ours")
    from_runs: tuple[str, ...] | None = setting(
        None, _runs, "RUN,RUN: merge these runs' rows and draw them, in place of simulating; --methods picks"
    )
    suite: bool = setting(False, values.flag, ": run the methods on the standing benchmark, and rank them among ours")
    tasks: tuple[str, ...] | None = setting(None, values.several(values.name), "A,B: only these tasks of the suite")
    export: str | None = setting(
        None, values.text, "FILE: write the frames of one method at one point, as .npz or .mat"
    )
    capture: str | None = setting(None, values.text, "FILE: run the methods on these samples, in place of simulating")
    transmit: str | None = setting(None, values.text, "FILE: write one method's frames for a radio, as FILE.sigmf-meta")
    oversampling: float | None = setting(
        None, values.number(1, 64), "X: its sample rate over the bandwidth (default: 2)"
    )
    sent: str | None = setting(
        None, values.text, "FILE: what --transmit wrote, where --capture is a radio's recording of it"
    )
    sample_rate: float | None = setting(None, parse_sample_rate, "HZ: of a recording that does not say it")
    seed: int = setting(0, values.whole(0, 2**53), "N: of the bits, channels and noise (default: 0)")
    device: str = setting("auto", values.parse_device, "auto|cpu|cuda: auto is CUDA where there is one")
    devices: int | None = setting(
        None, values.whole(1, 1024), "N: processes or GPUs on each machine (default: 1, or the launcher's)"
    )
    memory_gb: float = setting(
        DEFAULT_BUDGET_GB,
        values.number(0.01, 10**4),
        "GB: each process's budget, which sets the batch size (default: 2)",
    )
    out: str | None = setting(
        None, values.text, "DIR: the run's folder, to create, resume or extend (default: a new one under runs/)"
    )
    recorded: dict[str, Any] | None = setting(None, _recorded)

    def __post_init__(self) -> None:
        super().__post_init__()
        for keys in (tuple(LEVELS), ("pdr", "pilot_snr")):
            given = [f"--{key.replace('_', '-')}" for key in keys if getattr(self, key)]
            if len(given) > 1:
                raise InputError(f"{given[1]} stands in place of {given[0]}; give one of them")
        for key in ("qam", "code_rate", "ebn0", "data_snr", "export", "capture") * self.adapt:
            if getattr(self, key):
                raise InputError(
                    "--adapt chooses the QAM order and the code rate at each --snr; "
                    f"leave out --{key.replace('_', '-')}"
                )
        for key, needed in (("oversampling", "transmit"), ("sample_rate", "sent"), ("tasks", "suite")):
            if getattr(self, key) and not getattr(self, needed):
                raise InputError(
                    f"--{key.replace('_', '-')} has no effect without --{needed}; add that, or leave it out"
                )
        if self.adapt and len(self.pdr or ()) > 1:
            raise InputError("--adapt gives one row a method and SNR; give --pdr one value, or auto")
        if self.pilot_snr and not self.data_snr:
            raise InputError("--pilot-snr is held while the data's own SNR is swept; add --data-snr")

    @property
    def level(self) -> str:
        """The option that its points are asked for in."""
        return next((key for key in LEVELS if getattr(self, key)), "snr")


def refuse_others(experiment: Experiment, allowed: Collection[str], flag: str) -> None:
    """With `flag`, an option that is not `allowed` would be passed over."""
    for key, default in vars(Experiment()).items():
        if (
            key not in (*allowed, "out", "style", "device", "memory_gb", "recorded")
            and getattr(experiment, key) != default
        ):
            raise InputError(f"--{key.replace('_', '-')} has no effect with {flag}; leave it out")


def split_label(entry: str) -> tuple[str | None, str]:
    """The label, if any, and the file of `[LABEL=]FILE`. Either may hold `=` itself."""
    cuts = [match.start() for match in re.finditer("=", entry)]
    if not cuts or Path(entry).expanduser().exists():
        return None, entry
    cut = next((cut for cut in cuts if Path(entry[cut + 1 :]).expanduser().is_file()), cuts[0])
    return entry[:cut].strip() or None, entry[cut + 1 :].strip()


def read_experiment(name: str) -> dict[str, Any]:
    """A config's entries, with the files that it names looked up beside it first."""
    path = find_config(name)
    content = read_yaml(path)
    with inside(name):
        parsed, entries = Experiment.from_mapping(content), tidy_keys(content)

        def near(file: str) -> str:
            return beside(file, path.parent)

        def near_checkpoint(entry: str) -> str:
            label, file = split_label(entry)
            return f"{label}={near(file)}" if label and near(entry) == entry else near(entry)

        entries["scenario"] = [
            anchor_scenario(entry, path.parent) if isinstance(entry, dict) else near(entry) if "." in entry else entry
            for entry in parsed.scenario
        ]
        entries["methods"] = parsed.methods and [class_beside(spec, path.parent) for spec in parsed.methods]
        entries["detector"] = parsed.detector and class_beside(parsed.detector, path.parent)
        entries["from_runs"] = parsed.from_runs and [near(run) for run in parsed.from_runs]
        entries["ckpt"] = [near_checkpoint(entry) for entry in parsed.ckpt]
        return entries | {
            key: near(entries[key]) for key in ("published", "capture", "sent", "style") if entries.get(key)
        }
