"""`train.py`, installed as `otfs-train`."""

from collections.abc import Sequence
from dataclasses import replace

from otfs_torch.benchmark.report.axes import in_words
from otfs_torch.benchmark.report.text import TextTable, cell, make_table, plain_text
from otfs_torch.cli import shell
from otfs_torch.cli.train_options import parse
from otfs_torch.runtime.machine import is_first_process
from otfs_torch.training.baselines import BASELINES
from otfs_torch.training.closing_test import ClosingScores
from otfs_torch.training.fit import Trained, config_text, each_seed, fit, prepare

_SCORES = {"val/nmse_db": "NMSE, as a mean of the frames' decibels", "val/cross_entropy_db": "cross-entropy"}
_SCORES["val/target_error_db"] = "squared error in bins, as a mean of the targets' decibels"


def main(arguments: Sequence[str] | None = None) -> None:
    """Train a method, as the command line says."""
    shell.run(_train, arguments)


def _train(arguments: list[str]) -> None:
    run, print_only = parse(arguments)
    if print_only:
        first = replace(run, seed=run.seed[0]) if isinstance(run.seed, tuple) else run
        print(config_text(replace(prepare(first)[0], seed=run.seed)), end="")
        return
    method, runs = run.whole_method(), each_seed(run)
    users = f" --methods {method.spec}" if method.users_parts else ""
    users += " --sense --scenario radar" if method.senses else ""
    for own in runs:
        trained = fit(own, as_command=True)
        if not is_first_process():
            continue
        if trained.baselines:
            print(_comparison(trained))
        if trained.tested:
            print(plain_text(_test_table(method.label, trained.tested)))
        print(f"Saved {trained.best}. Evaluate it with: --ckpt {trained.best}{users}")
    if len(runs) > 1 and is_first_process():
        home = trained.best.parent.parent
        print(f"Evaluate all seeds as a group with: --ckpt '{home.name}={home / 'seed_*' / 'best.ckpt'}'{users}")


def _comparison(trained: Trained) -> str:
    """The model's score beside the baselines', best first, with what each of them has that a network may lack."""
    ranked = sorted(trained.baselines.items(), key=lambda entry: entry[1])
    lead = ranked[0][1] - trained.score
    verdict = f"{abs(lead):.1f} dB {'better' if lead > 0 else 'worse'} than" if abs(lead) >= 0.05 else "level with"
    lines = [
        f"  {name} {score:.1f} dB" + (f": {BASELINES[name][1]}" if BASELINES[name][1] else "") for name, score in ranked
    ]
    opening = f"Validation {_SCORES[trained.monitor]}: {trained.score:.1f} dB, which is {verdict} the best"
    return "\n".join([f"{opening} classical baseline.", "On the same frames, SNRs and pilot:", *lines])


def _test_table(label: str, tested: ClosingScores) -> TextTable:
    data, scores = tested.data, {label: tested.model} | tested.rivals
    columns = {"method": cell("method"), "BER": cell("test/ber", ".2e"), "NMSE": cell("test/nmse_db", ".1f")}
    columns |= {"Pd": cell("test/pd", ".3f"), "false alarms": cell("test/false_alarms", ".2g")}
    note = "Each method sends its own pilot."
    if "test/ber" in tested.model:
        note += " The NMSE is in dB, of the summed errors as in eval.py."
    point = f"{in_words('qam', data.qam[0])}, {in_words('snr_db', data.snr[0])}, {data.frames} frames"
    title = f"Test on {data.scenario.name}, {data.scenario.antennas} antenna(s), {point}:"
    return make_table(columns, [{"method": name} | own for name, own in scores.items()], note)._replace(title=title)
