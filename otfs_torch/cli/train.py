"""`train.py`, installed as `otfs-train`."""

from collections.abc import Sequence

from otfs_torch.cli import shell
from otfs_torch.cli.train_options import parse
from otfs_torch.inputs.machine import is_first_process
from otfs_torch.training.fit import Trained, config_text, fit, prepare

_SCORES = {"val/nmse_db": "NMSE", "val/cross_entropy_db": "cross-entropy"}


def main(arguments: Sequence[str] | None = None) -> None:
    """Train a method, as the command line says."""
    shell.run(_train, arguments)


def _train(arguments: list[str]) -> None:
    run, print_only = parse(arguments)
    if print_only:
        print(config_text(prepare(run)[0]), end="")
        return
    trained = fit(run, as_command=True)
    if not is_first_process():
        return
    if trained.baselines:
        print(_comparison(trained))
    users = f" --methods {run.whole_method().spec}" if run.whole_method().users_parts else ""
    print(f"Saved {trained.best}. Evaluate it with: --ckpt {trained.best}{users}")


def _comparison(trained: Trained) -> str:
    """The model's score beside the baselines', best first."""
    ranked = sorted(trained.baselines.items(), key=lambda entry: entry[1])
    lead, others = ranked[0][1] - trained.score, ", ".join(f"{name} {score:.1f} dB" for name, score in ranked)
    verdict = f"{abs(lead):.1f} dB {'better' if lead > 0 else 'worse'} than" if abs(lead) >= 0.05 else "level with"
    return (
        f"Validation {_SCORES[trained.monitor]}: {trained.score:.1f} dB, which is {verdict} the best classical "
        f"baseline.\nOn the same frames, SNRs and pilot: {others}."
    )
