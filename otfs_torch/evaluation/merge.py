"""`--from`: the rows of several runs as one, with nothing simulated."""

from dataclasses import replace
from pathlib import Path

from otfs_torch.evaluation.report_files import write_outputs
from otfs_torch.evaluation.results import Results
from otfs_torch.experiment.config import CONFIG
from otfs_torch.experiment.options import Experiment, refuse_others
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import new_folder, refuse_earlier_run, waiting_files, write_text
from otfs_torch.inputs.yaml_file import to_yaml
from otfs_torch.store.corrections import OUTDATED
from otfs_torch.store.counts import STATE, Store, read_store
from otfs_torch.store.keys import SETTINGS, parse_key

_APPLY = ("from_runs", "methods", "style", "published", "target_ber", "target_bler")


def run_merge(experiment: Experiment, as_command: bool) -> Results:
    """Merge the runs, into the rows that `out` may already hold, and draw them."""
    refuse_others(experiment, _APPLY, "--from")
    folder = Path(experiment.out).expanduser() if experiment.out else None
    if folder and not (folder / STATE).exists():
        refuse_earlier_run(folder)
    store = read_store(folder) if folder and (folder / STATE).exists() else Store()
    results = Results(store, experiment)
    runs = {name: _read_run(Path(name).expanduser()) for name in experiment.from_runs or ()}
    labels = _picked(experiment, [parse_key(key).label for run in runs.values() for key in run.rows])
    for name, run in runs.items():
        with inside(f"{name} cannot be merged with the others"):
            take_rows(store, run, labels)
    store.order_as(sorted(store.rows, key=lambda key: [*labels, parse_key(key).label].index(parse_key(key).label)))

    if folder or as_command:
        results.folder = store.folder = folder or new_folder("merged")
        store.finished, store.target_ber, store.target_bler = False, experiment.target_ber, experiment.target_bler
        store.save()
        if not (store.folder / CONFIG).exists():
            sources = tuple(str(Path(name).expanduser().resolve()) for name in runs)
            config = replace(experiment, from_runs=sources, methods=tuple(labels), out=None).to_mapping()
            write_text(store.folder / CONFIG, to_yaml({key: config[key] for key in _APPLY if key in config}))
        results.write_tables(store.folder)
        write_outputs(store.folder, results, [])
        store.finished = not waiting_files(store.folder)
        store.save()
    return results


def _read_run(folder: Path) -> Store:
    folder = folder.parent if folder.name in ("results.csv", STATE) else folder
    if not (folder / STATE).exists():
        raise InputError(f"{folder} holds no sweep ({STATE} is missing); give --from the folders that eval.py wrote")
    store = read_store(folder)
    if not store.rows:
        raise InputError(f"{folder} has no finished point; resume it first, with --config {folder / CONFIG} --out")
    return store


def _picked(experiment: Experiment, labels: list[str]) -> list[str]:
    """The labels that `--methods` picks, in its order."""
    spelt = {values.name(label): label for label in labels} | {label: label for label in labels}
    picked = []
    for method in experiment.methods or labels:
        label = method if isinstance(method, str) else getattr(method, "label", type(method).__name__)
        candidates = label, values.name(label), label.rpartition(":label=")[2], label.rpartition(".py:")[2]
        if not (found := [spelt[candidate] for candidate in candidates if candidate in spelt]):
            raise unknown("method in those runs", label, dict.fromkeys(labels))
        picked.append(found[0])
    return list(dict.fromkeys(picked))


def take_rows(store: Store, run: Store, labels: list[str]) -> None:
    """Add a run's rows. Of two counts of one point the current one stays, and then the longer."""
    methods = {label: mark for label, mark in run.identity["methods"].items() if label in labels}
    own = store.identity["scenario"]
    titles = {
        new: next((old for old in own if own[old] == content), new) for new, content in run.identity["scenario"].items()
    }
    identity = run.identity | {
        "methods": methods,
        "scenario": {titles[t]: c for t, c in run.identity["scenario"].items()},
    }
    shared = methods.keys() & store.identity["methods"].keys()
    if changed := store.differences(identity, run.keys, SETTINGS[2:] if shared else ()):
        raise InputError(f"other {', '.join(changed)}; pick with --methods, or count it under another name")
    store.level = run.level if not store.rows or store.level == run.level else "snr_db"
    mixed = {key: "mixed" for key in SETTINGS if store.identity.get(key, identity.get(key)) != identity.get(key)}
    store.admit(identity | mixed, run.keys)

    for old_key, row in run.rows.items():
        parts = parse_key(old_key)
        key = parts._replace(title=titles[parts.title]).text
        rival = store.rows.get(key)
        if parts.label not in labels:
            continue
        if rival and rival["seed"] != row["seed"]:
            raise InputError(
                f"other seed for the same point, {parts.label} at {parts.snr_db:g} dB; pick with --methods, "
                "or give one of them another :label="
            )
        if not rival or _worth(row) > _worth(rival):
            store.rows[key] = row
            store.tallies.pop(key, None)
            if old_key in run.tallies:
                store.tallies[key], store.stamps[key] = run.tallies[old_key], run.stamps[old_key]


def _worth(row: dict) -> tuple[bool, int]:
    return OUTDATED not in (row["warning"] or ""), row["frames"]
