"""An experiment: the options of `eval.py`, which are also the keys of its config file."""

import glob
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from otfs_torch.benchmark.measures.leaderboard import TARGET_BLER
from otfs_torch.benchmark.measures.user_metrics import parse_metrics
from otfs_torch.channel.scenario import parse_doa
from otfs_torch.channel.scenario_file import anchor_scenario
from otfs_torch.channel.variants import Changes, parse_changes
from otfs_torch.compat.migrations import FORMAT
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import beside, class_beside, find_config
from otfs_torch.inputs.settings import Settings, setting, tidy_keys
from otfs_torch.inputs.sigmf_file import parse_sample_rate
from otfs_torch.inputs.yaml_file import read_yaml
from otfs_torch.link.catalogue.loading import parse_code_rate, parse_interleaver
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.catalogue.presets import AUTO
from otfs_torch.link.link import parse_turbo
from otfs_torch.link.memory import DEFAULT_BUDGET_GB
from otfs_torch.link.pairing import parse_detector
from otfs_torch.link.radar import USUAL_PFA, parse_pfa
from otfs_torch.phy.mcs import MCS_TABLES
from otfs_torch.receivers.detectors import Detector
from otfs_torch.receivers.receiver import FirstStage
from otfs_torch.runtime.plugins import construct

NEWEST = "newest"
MAX_METHODS = 100
LEVELS = ("snr", "ebn0", "data_snr")
_NEEDS = {
    "oversampling": "transmit",
    "sample_rate": "sent",
    "tasks": "suite",
    "mcs_table": "adapt",
    "adapt_rank": "adapt",
    "pfa": "sense",
}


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


def _rates(value: Any) -> tuple[float, ...]:
    return tuple(sorted(set(values.several(parse_code_rate)(value))))


def _pdrs(value: Any) -> tuple[Any, ...]:
    entries = values.several(lambda entry: entry)(value)
    numbers = [entry for entry in entries if values.name(entry) != AUTO]
    return (values.decibel_sweep(numbers) if numbers else ()) + (AUTO,) * (len(numbers) < len(entries))


def _label(value: Any) -> str:
    is_built = isinstance(value, Method | FirstStage | Detector | type)
    return Method(value).label if is_built else values.text(value).strip()


def _recorded(value: Any) -> dict[str, Any]:
    record = tidy_keys(value)
    if str(record.get("format", FORMAT)) not in map(str, range(1, FORMAT + 1)):
        raise InputError(f"this release reads formats up to {FORMAT}, found {record['format']}; upgrade otfs-torch")
    return record


_frames = values.whole(1, 10**10)


@dataclass(frozen=True)
class Experiment(Settings):
    """Each field's help is its documentation. Its traits say how the command line and a config treat it.

    `joins`: a repeated flag adds values, as if with commas. `repeats`: each flag is an entry of a list. `bare`: its
    value where the flag has none. `grows`: a folder's config keeps its earlier values too. `names_file`: a config's
    is looked up beside it.
    """

    scenario: tuple[Any, ...] = setting(
        ("paper",), _scenarios, "NAME|FILE: shipped or your own; several with commas (default: paper)", joins=True
    )
    set: Changes | None = setting(
        None, parse_changes, "KEY=VALUES: change a scenario key, or sweep it: antennas=1,2,4; may repeat", repeats=True
    )
    methods: tuple[Any, ...] | None = setting(
        None,
        _methods,
        "A,B: built-in names, file.py:Class or module:Class, each with any :option=value",
        joins=True,
        grows=True,
    )
    ckpt: tuple[str, ...] = setting(
        (),
        _checkpoints,
        "[LABEL=]FILE: add a trained model, or with a glob a group; may repeat; bare, the newest under runs/",
        repeats=True,
        grows=True,
        bare=NEWEST,
    )
    snr: tuple[float, ...] | None = setting(
        None,
        values.decibel_sweep,
        "DB: per antenna: -5, -5,0,5 or start:step:stop (default: the scenario's)",
        joins=True,
        grows=True,
    )
    ebn0: tuple[float, ...] | None = setting(
        None, values.decibel_sweep, "DB: Eb/N0 per antenna, in place of --snr", joins=True, grows=True
    )
    data_snr: tuple[float, ...] | None = setting(
        None, values.decibel_sweep, "DB: Es/σ² of the data, in place of --snr", joins=True, grows=True
    )
    pdr: tuple[Any, ...] | None = setting(
        None,
        _pdrs,
        "DB: pilot over data energy, written as --snr; or auto, each point's best (default: the method's)",
        joins=True,
        grows=True,
    )
    pilot_snr: tuple[float, ...] | None = setting(
        None,
        values.decibel_sweep,
        "DB: the pilot's whole energy over σ², in place of --pdr; needs --data-snr",
        joins=True,
        grows=True,
    )
    qam: tuple[int | str, ...] | None = setting(
        None,
        values.modulations,
        "4,16: any of 2 (bpsk), 4, 16, 64, 256, 8psk, 16apsk and 32apsk (default: 4)",
        joins=True,
        grows=True,
    )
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
        None, _rates, "R,R: add 5G LDPC at each rate, such as 1/3,1/2; needs the extra 'coded'", joins=True, grows=True
    )
    adapt: bool = setting(
        False, values.flag, ": link adaptation: at each SNR, the best QAM order and code rate", bare="true"
    )
    mcs_table: str = setting(
        "nr", values.choice(*MCS_TABLES), "nr|all: --adapt's schemes: 5G's, or any QAM order and rate (default: nr)"
    )
    adapt_rank: bool = setting(False, values.flag, ": --adapt may also use fewer transmit antennas", bare="true")
    interleaver: str = setting("random", parse_interleaver, "random|nr: how code bits go to symbols (default: random)")
    turbo: int = setting(
        0, parse_turbo, "N: rounds of feedback from the decoder, on a coded link (default: the method's)"
    )
    target_ber: float = setting(
        1e-3, values.number(1e-15, 0.5), "BER: where the leaderboard compares SNRs (default: 1e-3)"
    )
    target_bler: float = setting(
        TARGET_BLER, values.number(1e-15, 0.99), "BLER: the same on a coded link (default: 0.1)"
    )
    published: str | None = setting(
        None, values.text, "FILE: a table of published points, to draw as markers", names_file=True
    )
    style: str | None = setting(
        None, values.text, "FILE: a matplotlib style for the figures, on top of ours", names_file=True
    )
    against: str | None = setting(
        None, _label, "METHOD: add each row's gain over this method or group, paired on the same frames"
    )
    metrics: dict[str, Any] | None = setting(
        None,
        parse_metrics,
        "FILE.py:function: add a column with the mean of function(result, frames); may repeat",
        joins=True,
    )
    per_layer: bool = setting(
        False, values.flag, ": add layers.csv and its figures, with the errors after each layer", bare="true"
    )
    sense: bool = setting(
        False, values.flag, ": the methods are sensors: periodogram, nomp or file.py:Class", bare="true"
    )
    pfa: float = setting(USUAL_PFA, parse_pfa, "P: the chance that a frame of noise gives a detection (default: 1e-2)")
    from_runs: tuple[str, ...] | None = setting(
        None,
        _runs,
        "RUN,RUN: merge these runs' rows and draw them, in place of simulating; --methods picks",
        joins=True,
    )
    suite: bool = setting(
        False, values.flag, ": run the methods on the standing benchmark, and rank them among ours", bare="true"
    )
    tasks: tuple[str, ...] | None = setting(
        None, values.several(values.name), "A,B: only these tasks of the suite", joins=True
    )
    export: str | None = setting(
        None, values.text, "FILE: write the frames of one method at one point, as .npz or .mat"
    )
    capture: str | None = setting(
        None, values.text, "FILE: run the methods on these samples, in place of simulating", names_file=True
    )
    transmit: str | None = setting(None, values.text, "FILE: write one method's frames for a radio, as FILE.sigmf-meta")
    oversampling: float | None = setting(
        None, values.number(1, 64), "X: its sample rate over the bandwidth (default: 2)"
    )
    sent: str | None = setting(
        None, values.text, "FILE: what --transmit wrote, where --capture is a radio's recording of it", names_file=True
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
            given = [flag(key) for key in keys if getattr(self, key)]
            if len(given) > 1:
                raise InputError(f"{given[1]} stands in place of {given[0]}; give one of them")
        for key in ("qam", "code_rate", "ebn0", "data_snr", "export", "capture") * self.adapt:
            if getattr(self, key):
                raise InputError(
                    f"--adapt chooses the QAM order and the code rate at each --snr; leave out {flag(key)}"
                )
        for key, needed in _NEEDS.items():
            if getattr(self, key) != getattr(Experiment, key) and not getattr(self, needed):
                raise InputError(f"{flag(key)} has no effect without --{needed}; add that, or leave it out")
        if self.adapt and len(self.pdr or ()) > 1:
            raise InputError("--adapt gives one row a method and SNR; give --pdr one value, or auto")
        if self.pilot_snr and not self.data_snr:
            raise InputError("--pilot-snr is held while the data's own SNR is swept; add --data-snr")

    @property
    def level(self) -> str:
        """The option that its points are asked for in."""
        return next((key for key in LEVELS if getattr(self, key)), "snr")


def flag(key: str) -> str:
    """An option as the command line spells it."""
    return "--from" if key == "from_runs" else "--" + key.replace("_", "-")


def split_label(entry: str) -> tuple[str | None, str]:
    """The label, if any, and the file or the glob of `[LABEL=]FILE`. Either may hold `=` itself."""
    cuts = [match.start() for match in re.finditer("=", entry)]
    if not cuts or Path(entry).expanduser().exists():
        return None, entry
    cut = next((cut for cut in cuts if files_named(entry[cut + 1 :])), cuts[0])
    return entry[:cut].strip() or None, entry[cut + 1 :].strip()


def files_named(name: str) -> list[Path]:
    """The file or folder of this name, or else what it matches as a glob, with numbers in their order."""
    if (path := Path(name).expanduser()).exists():
        return [path] if name else []
    found = glob.glob(str(path), recursive=True)  # noqa: PTH207 (pathlib takes no absolute pattern)
    return [Path(x) for x in sorted(found, key=lambda x: re.sub(r"\d+", lambda number: number[0].zfill(20), x))]


def read_experiment(name: str) -> dict[str, Any]:
    """A config's entries, each checked, with the files that it names looked up beside it first."""
    path = find_config(name)
    content, parsers = read_yaml(path), Experiment.traits("parse")
    with inside(name):
        entries = {key: value for key, value in tidy_keys(content, parsers).items() if value is not None}
        anchors = _anchors(path.parent)
        for key, value in entries.items():
            with inside(key):
                parsed = parsers[key](value)
            if key in anchors:
                entries[key] = anchors[key](parsed)
    return entries


def _anchors(folder: Path) -> dict[str, Callable[[Any], Any]]:
    """For each option that names files: from its parsed value to that with the files in `folder`, where they are."""

    def near(file: str) -> str:
        return beside(file, folder)

    def checkpoint(entry: str) -> str:
        label, file = split_label(entry)
        pattern = str(Path(glob.escape(str(folder.resolve())), file))
        file = pattern if near(file) == file and files_named(pattern) else near(file)
        return near(entry) if near(entry) != entry else f"{label}={file}" if label else file

    def scenario(entry: Any) -> Any:
        return anchor_scenario(entry, folder) if isinstance(entry, dict) else near(entry) if "." in entry else entry

    return dict.fromkeys(Experiment.traits("names_file"), near) | {
        "scenario": lambda entries: [scenario(entry) for entry in entries],
        "methods": lambda specs: [class_beside(spec, folder) for spec in specs],
        "detector": lambda spec: class_beside(spec, folder),
        "metrics": lambda specs: {name: class_beside(spec, folder) for name, spec in specs.items()},
        "from_runs": lambda runs: [near(run) for run in runs],
        "ckpt": lambda entries: [checkpoint(entry) for entry in entries],
    }
