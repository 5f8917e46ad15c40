"""`--from`: the rows of several runs as one, with nothing simulated."""

from dataclasses import replace
from pathlib import Path

from otfs_torch.benchmark.evaluation.kinds import Kind, Output
from otfs_torch.benchmark.evaluation.results import Results
from otfs_torch.benchmark.evaluation.sweep import finish
from otfs_torch.benchmark.measures.groups import names_of
from otfs_torch.benchmark.measures.rows import Row
from otfs_torch.benchmark.planning.compared_methods import pick_label
from otfs_torch.benchmark.planning.config import CONFIG
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.store.counts import STATE, Store, read_store
from otfs_torch.benchmark.store.keys import SETTINGS, parse_key, stored_titles
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import write_text
from otfs_torch.inputs.yaml_file import to_yaml

_OPTIONS = ("methods", "style", "published", "target_ber", "target_bler", "against")


def run_merge(experiment: Experiment, output: Output) -> Results:
    """Merge the runs, into the rows that `out` may already hold, and draw them."""
    store = read_store(output.folder) if output.folder and output.goes_on else Store()
    results = Results(store, experiment)
    runs = {name: _read_run(Path(name).expanduser()) for name in experiment.from_runs or ()}
    labels = _picked(
        experiment, [row | {"method": parse_key(key).label} for run in runs.values() for key, row in run.rows.items()]
    )
    for name, run in runs.items():
        with inside(f"{name} cannot be merged with the others"):
            take_rows(store, run, labels)
    store.order_as(sorted(store.rows, key=lambda key: [*labels, parse_key(key).label].index(parse_key(key).label)))

    results.rows  # noqa: B018 (an unknown --against is refused before anything is written)
    if folder := output.claim():
        results.folder, store.folder, store.finished = folder, folder, False
        store.save()
        if not (folder / CONFIG).exists():
            sources = [str(Path(name).expanduser().resolve()) for name in runs]
            config = replace(experiment, methods=tuple(labels)).to_mapping()
            write_text(
                folder / CONFIG, to_yaml({"from_runs": sources} | {k: config[k] for k in _OPTIONS if k in config})
            )
        finish(folder, results, [])
    return results


MERGE = Kind("from_runs", run_merge, _OPTIONS, ("memory_gb",), folder_stem="merged", goes_on_from=STATE)


def _read_run(folder: Path) -> Store:
    folder = folder.parent if folder.name in ("results.csv", STATE) else folder
    if not (folder / STATE).exists():
        raise InputError(f"{folder} holds no sweep ({STATE} is missing); give --from the folders that eval.py wrote")
    store = read_store(folder)
    if not store.rows:
        raise InputError(f"{folder} has no finished point; resume it first, with --config {folder / CONFIG} --out")
    return store


def _picked(experiment: Experiment, rows: list[Row]) -> list[str]:
    """The labels that `--methods` picks, in its order. A group stands for its members."""
    if not experiment.methods:
        return list(dict.fromkeys(row["method"] for row in rows))
    names = [pick_label(method, names_of(rows), "method in those runs") for method in experiment.methods]
    return list(
        dict.fromkeys(row["method"] for name in names for row in rows if name in (row["method"], row.get("group")))
    )


def take_rows(store: Store, run: Store, labels: list[str]) -> None:
    """Add a run's rows. Of two counts of one point the current one stays, and then the longer."""
    methods = {label: mark for label, mark in run.identity["methods"].items() if label in labels}
    titles = stored_titles(run.identity["scenario"], store.identity["scenario"])
    identity = run.identity | {
        "methods": methods,
        "scenario": {titles[t]: c for t, c in run.identity["scenario"].items()},
    }
    shared = methods.keys() & store.identity["methods"].keys()
    if changed := store.differences(identity, run.keys, SETTINGS[2:] if shared else ("sense",)):
        raise InputError(f"other {', '.join(changed)}; pick with --methods, or count it under another name")
    store.level = run.level if not store.rows or store.level == run.level else "snr_db"
    mixed = {key: "mixed" for key in SETTINGS if store.identity.get(key, identity.get(key)) != identity.get(key)}
    if edited := [name for name, term in run.metrics.items() if store.metrics.setdefault(name, term) != term]:
        raise InputError(f"the metric '{edited[0]}' has other code; count one of the runs again with the same")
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
    return not row.get("outdated"), row["frames"]
