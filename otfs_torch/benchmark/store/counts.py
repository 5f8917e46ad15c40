"""What an evaluation's folder stores: whose counts they are, how far they have come, and their rows."""

import json
import re
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from otfs_torch.benchmark.measures.columns import COLUMNS
from otfs_torch.benchmark.measures.rows import Row, pilot_setting
from otfs_torch.benchmark.measures.tally import Tally
from otfs_torch.benchmark.store.keys import WITH_DEFAULTS, Key, parse_key
from otfs_torch.channel.variants import value_at
from otfs_torch.compat.corrections import OUTDATED, STAMP, outdated_by
from otfs_torch.compat.migrations import FORMAT, migrated
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.inputs.files import read_text, write_text

STATE = "state.json"
_SAVE_EVERY_SECONDS = 1.0


class OtherExperiment(InputError):
    """A folder holds counts that this run's cannot be mixed with."""


@dataclass
class Store:
    """The counts and rows of a run, each by its point's key. Only a store that has a `folder` writes.

    Attributes:
        identity: see `Plan.identity`.
        tallies, stamps: the counts so far, and the behaviour that made them.
        rows: those of finished points. Each also has its `parameters` and `seconds`, for the leaderboard, and
            the means of the user's `metrics` by their terms. One that is `outdated` has lost its counts.
        keys: the scenario keys that were set, which are columns too.
        level: the column that its points were asked for in: `snr_db`, `ebn0_db` or `data_snr_db`.
        metrics: the user's columns, each with the term of its newest code.
        drawn_with: the options that its tables and figures were last made with.
    """

    identity: dict[str, Any] = field(default_factory=lambda: {"scenario": {}, "methods": {}})
    tallies: dict[str, Tally] = field(default_factory=dict)
    stamps: dict[str, int] = field(default_factory=dict)
    rows: dict[str, Row] = field(default_factory=dict)
    keys: list[str] = field(default_factory=list)
    level: str = "snr_db"
    metrics: dict[str, str] = field(default_factory=dict)
    drawn_with: dict[str, Any] = field(default_factory=dict)
    finished: bool = False
    folder: Path | None = None
    _saved_at: float = 0.0

    def differences(self, other: dict[str, Any], keys: Collection[str], settings: Iterable[str]) -> list[str]:
        """Where another identity contradicts this one. Scenarios of one name may differ in the `keys` that are set."""
        own, other = self.identity, json.loads(json.dumps(other))
        found = [key for key in settings if key in own and own[key] != other[key]]
        labels = [label for label, mark in other["methods"].items() if not _same(own["methods"].get(label, mark), mark)]
        found += [f"methods: '{label}' has other options, weights or code" for label in labels[:1]]
        free = {*keys, *self.keys}
        # Those of one name in an identity differ only in its keys, so one of them speaks for all.
        olds, news = ({content["name"]: content for content in x["scenario"].values()} for x in (own, other))
        pairs = ((old, news[name]) for name, old in olds.items() if name in news)
        for old, new in pairs:
            if changed := _changed_keys(old, new, free):
                return [*found, f"scenario: '{old['name']}' differs in {', '.join(changed)}"]
        return found

    def admit(self, identity: dict[str, Any], keys: Iterable[str]) -> None:
        """Take in the scenarios and methods of an identity that has no `differences`."""
        identity = json.loads(json.dumps(identity))
        self.identity = identity | {key: self.identity[key] | identity[key] for key in ("scenario", "methods")}
        self.keys = list(dict.fromkeys([*self.keys, *keys]))

    def outdated(self) -> list[str]:
        """The keys of the rows that a correction has outdated."""
        return [key for key, row in self.rows.items() if row.get("outdated")]

    def order_as(self, keys: Sequence[str]) -> None:
        """Sort by scenario, QAM order, rate, method, PDR and SNR, with the names among `keys` in their order."""

        def ranks(name: str) -> dict[str, int]:
            new = list(dict.fromkeys(getattr(parse_key(key), name) for key in keys))
            old = list(dict.fromkeys(getattr(parse_key(key), name) for key in self.rows))
            return {value: rank for rank, value in enumerate(new if set(old) <= set(new) else old)}

        with inside("qam"):
            values.modulations(
                [*{key.constellation or key.qam for key in map(parse_key, [*self.rows, *keys]) if key.qam}] or 4
            )
        titles, labels = ranks("title"), ranks("label")

        def place(item: tuple[str, Row]) -> tuple[Any, ...]:
            key, (source, value) = parse_key(item[0]), pilot_setting(item[1])
            rate = key.code_rate if isinstance(key.code_rate, float) else 0
            return titles[key.title], key.qam, rate, labels[key.label], source, value or 0, key.snr_db

        self.rows = dict(sorted(self.rows.items(), key=place))

    def table(self) -> list[Row]:
        """The rows, with a column for each key that was set and for each of the user's metrics."""
        return [
            {column: row.get(column) for column in COLUMNS}
            | {"warning": row["warning"] or ""}
            | {name: value_at(self.identity["scenario"][parse_key(key).title], name) for name in self.keys}
            | {name: row.get("metrics", {}).get(term) for name, term in self.metrics.items()}
            | {"frame": row["frame"]}  # a method may take another than its scenario's
            for key, row in self.rows.items()
        ]

    def record(self, key: str, tally: Tally) -> None:
        """Take a point's counts, and save now and then."""
        self.tallies[key], self.stamps[key] = tally, STAMP
        self.save_now_and_then()

    def save_now_and_then(self) -> None:
        """Save, unless that was done a moment ago."""
        if time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS:
            self.save()

    def save(self) -> None:
        """Replace the state file."""
        began = time.monotonic()
        if self.folder is not None:
            state = {name: value for name, value in vars(self).items() if name not in ("folder", "_saved_at")}
            state |= {"format": FORMAT, "tallies": {key: vars(tally) for key, tally in self.tallies.items()}}
            write_text(self.folder / STATE, json.dumps(state))
        self._saved_at = time.monotonic() + 10 * (time.monotonic() - began)  # a long table is saved less often


def read_store(folder: Path) -> Store:
    """A folder's store, of any format. Outdated counts are dropped, and their rows say so."""
    path = folder / STATE
    try:
        state = json.loads(read_text(path, limit_mb=256))
        if state["format"] not in range(1, FORMAT + 1):
            raise InputError(f"{path} has format {state['format']}, and this release reads up to {FORMAT}; upgrade it")
        state = migrated(state, folder)
        store = Store(
            **{name: state[name] for name in ("identity", "stamps", "rows", "keys", "level", "metrics", "drawn_with")}
        )
        store.identity = WITH_DEFAULTS | store.identity
        store.tallies = {key: Tally.from_saved(sums) for key, sums in state["tallies"].items()}
        store.finished = bool(state["finished"]) and (folder / "results.csv").exists()
        _drop_outdated(store)
        store.table()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, SyntaxError):
        raise InputError(f"{path} is damaged; choose another --out, or leave that run out") from None
    return store


def _drop_outdated(store: Store) -> None:
    @cache
    def corrections(stamp: int, key: Key) -> list[str]:
        return outdated_by(
            stamp,
            key,
            store.identity["scenario"][key.title],
            store.identity["detector"],
            store.identity.get("turbo", 0),
        )

    for key in list(store.tallies):
        if found := corrections(store.stamps[key], parse_key(key)._replace(snr_db=0)):
            del store.tallies[key], store.stamps[key]
            if key in store.rows:
                store.rows[key] |= {"outdated": True, "warning": f"{OUTDATED} ({found[0]}); count it again"}


def _same(old: Any, new: Any) -> bool:
    """A digest of format 2 does not cover a user's helper modules, and takes them as they are now."""
    return old == new or (
        isinstance(new, str) and bool(re.fullmatch(rf"{re.escape(str(old))}(\+[0-9a-f]{{16}})+", new))
    )


def _changed_keys(old: dict[str, Any], new: dict[str, Any], free: Collection[str]) -> list[str]:
    def flat(content: Any, key: str = "") -> dict[str, Any]:
        if key in ("hardware.sender.", "hardware.receiver."):
            content = dict(enumerate(content))
        if not isinstance(content, dict):
            return {key[:-1]: content}
        return {inner: x for name, cell in content.items() for inner, x in flat(cell, f"{key}{name}.").items()}

    def is_free(key: str) -> bool:
        return any(f"{key}.".startswith(f"{own.removesuffix('.kind')}.") for own in free)

    if {"channel", "channel.kind", "channel.path"} & set(free):  # these keys follow from the channel
        free = {*free, "channel", "doa", "antennas", "cp_us", "min_cp_us"}
    old, new = flat(old), flat(new)
    return [key for key in old | new if not _same(old.get(key), new.get(key)) and not is_free(key)]
