"""An evaluation's folder: whose it is, and how far it has come."""

import json
import time
from pathlib import Path
from typing import Any

from otfs_torch.evaluation.experiment import FORMAT
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import read_text, refuse_earlier_run, write_text
from otfs_torch.metrics.tally import Tally

_STATE = "state.json"
_SAVE_EVERY_SECONDS = 1.0


class Progress:
    """The counts so far, and where they are kept. Only the process that was given a `folder` writes."""

    def __init__(self, identity: dict[str, Any]) -> None:
        self.identity = json.loads(json.dumps(identity))
        self.tallies: dict[str, Tally] = {}
        self.finished = False
        self.folder: Path | None = None
        self._saved_at = 0.0

    def resume(self, folder: Path) -> None:
        """Take over the counts in `folder`. Refuses a folder that holds anything else's results."""
        path = folder / _STATE
        if not path.exists():
            refuse_earlier_run(folder)
            return
        try:
            state = json.loads(read_text(path, limit_mb=64))
            if state["format"] != FORMAT:
                raise InputError(f"{path} has format {state['format']}, and this release reads {FORMAT}; upgrade it")
            changed = _differences(state["identity"], self.identity)
            self.tallies = {
                key: Tally(**{k: float(v) for k, v in sums.items()}) for key, sums in state["tallies"].items()
            }
            self.finished = bool(state["finished"]) and (folder / "results.csv").exists()
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{path} is damaged; choose another --out") from None
        if changed:
            raise InputError(
                f"{folder} holds a different experiment (other {', '.join(changed)}); choose another --out"
            )

    def record(self, key: str, tally: Tally) -> None:
        """Take a point's counts, and save now and then."""
        self.tallies[key] = tally
        if time.monotonic() - self._saved_at > _SAVE_EVERY_SECONDS:
            self.save()

    def save(self) -> None:
        """Replace the state file."""
        if self.folder is not None:
            tallies = {key: vars(tally) for key, tally in self.tallies.items()}
            state = {"format": FORMAT, "finished": self.finished, "identity": self.identity, "tallies": tallies}
            write_text(self.folder / _STATE, json.dumps(state))
        self._saved_at = time.monotonic()


def _differences(saved: dict[str, Any], asked: dict[str, Any]) -> list[str]:
    return [key for key in saved | asked if saved.get(key) != asked.get(key)]
