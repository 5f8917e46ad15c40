"""What a kind of run is: the option that asks for it, the options that it reads, and its folder."""

import warnings
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from otfs_torch.benchmark.evaluation.results import Results
from otfs_torch.benchmark.planning.options import Experiment, flag
from otfs_torch.inputs.errors import InputError
from otfs_torch.inputs.files import locked, new_folder, refuse_earlier_run
from otfs_torch.runtime import machine

_OF_EVERY_KIND = ("out", "device", "recorded")


@dataclass(frozen=True)
class Kind:
    """A kind of run. A new one is a file that defines this, its option, and a line in `api.KINDS`.

    Attributes:
        asked_by: its option. A sweep has none.
        options: the others that take effect. Any further one is refused.
        passed_over: those that only get a warning, since released scripts give them.
        folder_stem: the start of a new folder's name under `runs/`.
        goes_on_from: what a folder holds if this kind of run may add to it.
        along_with: options of which one must be given too, if any.
    """

    asked_by: str
    run: "Callable[[Experiment, Output], Results | None]"
    options: Collection[str]
    passed_over: Collection[str] = ()
    folder_stem: str = ""
    goes_on_from: str = ""
    along_with: Collection[str] = ()

    def is_asked(self, experiment: Experiment) -> bool:
        """Whether the experiment has its options."""
        others = [getattr(experiment, key) for key in self.along_with]
        return bool(getattr(experiment, self.asked_by)) and (not others or any(others))

    def check(self, experiment: Experiment) -> None:
        """Whatever is given takes effect, or gets a message."""
        given = [key for key, default in vars(Experiment()).items() if getattr(experiment, key) != default]
        for key in given:
            complaint = f"{flag(key)} has no effect with {flag(self.asked_by)}; leave it out"
            if key in self.passed_over:
                warnings.warn(complaint, stacklevel=1)
            elif key not in (self.asked_by, *self.options, *_OF_EVERY_KIND):
                raise InputError(complaint)


class Output(ExitStack):
    """A run's folder, locked for as long as this is entered. A command always has one, and Python only with `out`.

    Attributes:
        folder: the one that was given or claimed, if any. It need not exist before `claim`.
    """

    def __init__(self, kind: Kind, out: str | None, as_command: bool) -> None:
        super().__init__()
        self.kind, self.as_command, self._is_locked = kind, as_command, False
        self.folder = Path(out).expanduser() if out and kind.folder_stem else None
        if as_command and kind.goes_on_from and not out:
            self.folder = machine.requeued_folder()

    def open(self) -> None:
        """Lock a folder that exists, and refuse one that holds another kind of run."""
        if self.folder and self.folder.is_dir() and machine.is_first_process():
            self._lock(self.folder)
        if self.folder and not self.goes_on:
            refuse_earlier_run(self.folder)

    @property
    def goes_on(self) -> bool:
        """Whether the folder holds an earlier run to add to."""
        return bool(self.folder and self.kind.goes_on_from and (self.folder / self.kind.goes_on_from).exists())

    def claim(self) -> Path | None:
        """Make the folder. The first process calls this once nothing is left to refuse."""
        if self.folder is None and self.as_command:
            self.folder = machine.claim_folder(new_folder(self.kind.folder_stem))
        if self.folder and not self._is_locked:
            self._lock(self.folder)
            refuse_earlier_run(self.folder)  # one may have come and gone since `open`
        return self.folder

    def _lock(self, folder: Path) -> None:
        self.enter_context(locked(folder))
        self._is_locked = True
