"""From an experiment to its points, with everything checked before a frame is counted."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from otfs_torch.benchmark.measures.columns import COLUMNS, TABLE
from otfs_torch.benchmark.measures.rows import ADAPTED, Row
from otfs_torch.benchmark.measures.user_metrics import UserMetric, load_metrics
from otfs_torch.benchmark.planning.compared_methods import Entrant, gather_entrants
from otfs_torch.benchmark.planning.options import Experiment
from otfs_torch.benchmark.planning.schemes import Scheme, Schemes
from otfs_torch.benchmark.store.keys import WITH_DEFAULTS, Key, stored_titles
from otfs_torch.channel.scenario import Defaults, Scenario
from otfs_torch.channel.variants import Variant, variants
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside
from otfs_torch.link.catalogue.presets import AUTO, SENSORS, stored_name
from otfs_torch.link.link import Link
from otfs_torch.link.radar import Radar

MAX_POINTS = 20_000
DEFAULT_SNR = values.decibel_sweep("-15:2.5:5")
_BASELINES = ("cross_mf", "multi_pilot", "perfect_csi", "no_pilot")
_EXPORTED_FRAMES = 256
_USUAL_RATE = 0.5


@dataclass(frozen=True)
class Point:
    """One row of the results. `title` is its scenario's, and `experiment` says when it stops.

    `pdr_from` is empty, or what sets the PDR in place of a number: "auto", or "pilot_snr".
    Under link adaptation, `scheme` is the one of its `choices` that is in use.
    One that is counted again to a stored length keeps whether the stopping rule `was_capped`. An adapted one takes its
    name from its `first_link`. `constellation` is a name that `--qam` gave.
    """

    entrant: Entrant
    link: Link
    snr_db: float
    title: str
    experiment: Experiment
    pdr_from: str = ""
    choices: Schemes | None = None
    scheme: Scheme | None = None
    metrics: tuple[UserMetric, ...] = ()
    was_capped: bool = False
    first_link: Link | None = None
    constellation: str | None = None

    @property
    def key(self) -> str:
        """Its name in a saved run."""
        link = self.first_link or self.link
        pdr_db = AUTO if self.pdr_from == AUTO else link.transmitter.pdr_db
        rate = link.code.rate if link.code else None
        qam, scheme = (0, ADAPTED) if self.choices else (link.transmitter.qam.order, rate)
        return Key(self.title, self.entrant.label, qam, pdr_db, self.snr_db, scheme, self.constellation).text

    def at_scheme(self, scheme: Scheme) -> "Point":
        """The same point with another of its `choices`, on the same device."""
        assert self.choices
        link = self.choices.link(scheme).to(self.link.transmitter.pilot.device).eval()
        return replace(self, link=link, scheme=scheme, first_link=self.first_link or self.link)

    def as_in(self, row: Row) -> "Point":
        """With the scheme and the PDR that were chosen for a stored row."""
        point = (
            self.at_scheme(self.choices.nearest(row["qam"], row["code_rate"], row.get("rank")))
            if self.choices
            else self
        )
        return point.at_pdr(row["pdr_db"]) if self.pdr_from == AUTO else point

    def at_pdr(self, pdr_db: float) -> "Point":
        """The same point with another PDR."""
        return replace(self, link=self.link.at_pdr(pdr_db))


class Plan:
    """An experiment with its defaults filled in, and its `points` in the table's order."""

    def __init__(self, experiment: Experiment, only: str | None = None, entrants: Sequence[Entrant] = ()) -> None:
        """Any `entrants` replace the experiment's methods and checkpoints. With `only`, just that label gets points."""
        self.variants = load_variants(experiment)
        defaults = [scenario.defaults or Defaults() for _, scenario in self.variants]
        ranges = [getattr(experiment, experiment.level) or own.snr or DEFAULT_SNR for own in defaults]
        usual = [
            x for x in defaults[0].methods or () if (values.name(x.partition(":")[0]) in SENSORS) == experiment.sense
        ]
        usual = usual or [*(SENSORS if experiment.sense else ("unfolded",) * (not experiment.ckpt) + _BASELINES)]
        self.experiment = experiment = replace(
            experiment,
            methods=experiment.methods or tuple(usual),
            snr=ranges[0] if len(set(ranges)) == 1 and experiment.level == "snr" else None,
            qam=experiment.qam or (None if experiment.adapt else (4,)),
            frames=experiment.frames or (_EXPORTED_FRAMES if experiment.export else None),
        )
        self.entrants = list(entrants) or gather_entrants(
            experiment.methods or (), experiment.ckpt, experiment.detector
        )
        self.entrants = [entrant for entrant in self.entrants if only in (None, entrant.label)]
        check_sensing(self.entrants, experiment)
        schemes = list(itertools.product(experiment.qam or (4,), experiment.code_rate or (None,)))
        senders = list(itertools.product(schemes, self.entrants, experiment.pdr or (None,)))
        _check_count(len(senders) * sum(map(len, ranges)) * len(experiment.pilot_snr or [0]), experiment)

        self.metrics = _checked_metrics(experiment)
        points: dict[str, Point] = {}
        for (title, scenario), levels in zip(self.variants, ranges, strict=True):
            for (qam, rate), entrant, pdr_db in senders:
                build, choices = partial(_link, entrant, experiment, pdr_db), None
                if experiment.adapt:
                    if "constellation" in entrant.method.common:
                        raise InputError(f"--adapt chooses among QAM orders; leave out {entrant.label}'s constellation")
                    choices, rate = Schemes(build, scenario, experiment.mcs_table, experiment.adapt_rank), _USUAL_RATE
                link = build(scenario, qam, rate)
                auto = entrant.chooses_pdr(pdr_db) and link.transmitter.pdr_db is not None
                first = Point(entrant, link, 0.0, title, experiment, AUTO if auto else "", choices, None, self.metrics)
                first = replace(first, constellation=qam if isinstance(qam, str) else None)
                for point in _points(first, levels):
                    points.setdefault(point.key, point)  # without a pilot, every PDR is the same point
        self.points = list(points.values())

    def identity(self) -> dict[str, Any]:
        """What the counts depend on, beside each point's own key. Runs that share a folder agree on it."""
        experiment, links = self.experiment, {point.entrant: point.link for point in self.points}
        fingerprints = {entrant.label: entrant.fingerprint(link) for entrant, link in links.items()}
        return {
            "seed": experiment.seed,
            "device": experiment.device,
            "detector": experiment.detector and stored_name(experiment.detector),
            "turbo": experiment.turbo,
            **{key: getattr(experiment, key) for key in WITH_DEFAULTS},
            "scenario": {title: scenario.by_content() for title, scenario in self.variants},
            "methods": fingerprints,
        }

    def retitle(self, stored: dict[str, dict[str, Any]]) -> None:
        """Take the titles that a folder has for the same scenarios, be they reached by `--set` or by a file."""
        titles = stored_titles({title: scenario.by_content() for title, scenario in self.variants}, stored)
        self.variants = [Variant(titles[title], scenario) for title, scenario in self.variants]
        self.points = [replace(point, title=titles[point.title]) for point in self.points]


def _link(
    entrant: Entrant, experiment: Experiment, pdr_db: Any, scenario: Scenario, qam: int | str, rate: float | None
) -> Link:
    link = entrant.link(scenario, qam=qam, code_rate=rate, pdr_db=pdr_db, defer_auto=True, **link_flags(experiment))
    link.draws_on_cpu = experiment.suite
    if isinstance(link, Radar):
        link.pfa = experiment.pfa
        if scenario.channel.dense or (scenario.antennas > 1 and not scenario.channel.has_angles):
            raise InputError(f"the paths of {scenario.name} are no point targets; use --scenario radar")
        if entrant.chooses_pdr(pdr_db):
            raise InputError(f"{link.name}: auto chooses a PDR by bit errors; give a sensor a number")
    return link


def _points(point: Point, levels: Sequence[float]) -> Iterator[Point]:
    """`point` at each level and pilot SNR, as an SNR and a PDR. A method's own `:pdr_db` wins over a pilot SNR."""
    experiment, sender = point.experiment, point.link.transmitter
    if point.pdr_from and (experiment.data_snr or experiment.export):
        raise InputError(
            f"{point.link.name}: pdr_db=auto shares out the energy of --snr or --ebn0 in a sweep; "
            "with --data-snr or --export, give a PDR"
        )
    free = sender.pdr_db is not None and "pdr_db" not in point.entrant.method.common
    for pilot_db, level in itertools.product(experiment.pilot_snr if experiment.pilot_snr and free else [None], levels):
        own = point
        if pilot_db is not None:
            pdr_db = round(pilot_db - level - 10 * math.log10(sender.data_bins / sender.grid.streams), 9)
            own = replace(point.at_pdr(pdr_db), pdr_from="pilot_snr")
        gains = {"ebn0": own.link.bits_per_sample, "data_snr": 1 / own.link.transmitter.symbol_energy}
        yield replace(own, snr_db=level + 10 * math.log10(gains.get(experiment.level, 1)))


def check_sensing(entrants: Sequence[Entrant], experiment: Experiment) -> None:
    """With `--sense` all methods are sensors, and without it none."""
    for entrant in entrants:
        if entrant.method.senses and not experiment.sense:
            raise InputError(f"{entrant.label} is a sensor; add --sense")
        if experiment.sense and not entrant.method.senses:
            raise InputError(
                f"{entrant.label} is no sensor; to sense with its frames, write nomp:sender={entrant.method.short_name}"
            )


def link_flags(experiment: Experiment) -> dict[str, Any]:
    """What the experiment sets on every link."""
    return {"detector": experiment.detector, "default_turbo": experiment.turbo, "interleaver": experiment.interleaver}


def load_variants(experiment: Experiment) -> list[Variant]:
    """The experiment's scenarios under each of its changes, each with a title of its own."""
    found: list[Variant] = []
    for source in experiment.scenario:
        with inside("scenario"):
            own = variants(source, experiment.set or {})
        if own[0].scenario.name in (scenario.name for _, scenario in found):
            raise InputError(f"two scenarios are named '{own[0].scenario.name}'; give each its own 'name'")
        found += own
    if experiment.doa and "doa" in (experiment.set or {}):
        raise InputError("--doa and --set doa are both given; keep one")
    return [Variant(title, replace(own, doa=experiment.doa) if experiment.doa else own) for title, own in found]


def _checked_metrics(experiment: Experiment) -> tuple[UserMetric, ...]:
    taken = {*COLUMNS, *(experiment.set or {}), *(column.plot.name for column in TABLE if column.plot), "seeds"}
    if names := [name for name in experiment.metrics or {} if name in taken]:
        raise InputError(f"metrics: the results have a column '{names[0]}' already; give yours another name")
    return load_metrics(experiment.metrics)


def _check_count(count: int, experiment: Experiment) -> None:
    if count > MAX_POINTS:
        raise InputError(f"{count:,} points pass the limit of {MAX_POINTS:,}; split the experiment")
    if experiment.export and count > 1:
        raise InputError(
            f"--export writes one method at one point, and this experiment has {count}; "
            "give one value each to --methods, --snr, --pdr, --qam and --code-rate"
        )
