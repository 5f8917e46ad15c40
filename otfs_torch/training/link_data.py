"""`LinkData`: frames for any `lightning.Trainer`, simulated on the fly by the module's own transmitter."""

import itertools
import math
import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import lightning
import torch

from otfs_torch.benchmark.planning.plan import DEFAULT_SNR
from otfs_torch.channel.scenario_file import ScenarioSource, load_scenario
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import inside
from otfs_torch.link.batches import Frames
from otfs_torch.link.catalogue.loading import load_method, parse_code_rate
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.checkpoints.training_range import TrainingRange
from otfs_torch.link.link import Link
from otfs_torch.phy.draws import Draws
from otfs_torch.training.data import covered_range

Send = Callable[[Method, Any, range, torch.device, torch.dtype], tuple[Link, Frames | None]]


class Batch:
    """A `seed` and a range of `frames`. It is no dataclass, which Lightning would take apart to move it."""

    def __init__(self, seed: int | str, frames: range, send: Send) -> None:
        self.seed, self.frames, self._send = seed, frames, send

    def __len__(self) -> int:
        return len(self.frames)

    def sent_by(self, method: Method, device: torch.device, dtype: torch.dtype) -> tuple[Link, Frames | None]:
        """The method's link, and these frames from its transmitter. A process's share may hold none."""
        return self._send(method, self.seed, self.frames, device, dtype)


class Loader:
    """`length` batches, each made when it is due. Lightning leaves it as it is, where it would pad a `DataLoader`."""

    def __init__(self, length: int, batch: Callable[[int], Batch]) -> None:
        self._length, self._batch = length, batch

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Batch]:
        return map(self._batch, range(self._length))


class LinkData(lightning.LightningDataModule):
    """A scenario's frames, for a `LinkModule`.

    Training frames are new at every step, and each draws one of the SNRs. Validation has fixed frames of its own, the
    same for every seed. The test frames are those of `evaluate` with this seed, with a dataloader for each QAM order
    and SNR. Several processes share each of these.

    Args:
        scenario: anything that `load_scenario` takes.
        qam: one order, or several.
        snr: per antenna in dB, written as for `evaluate`. The default is the scenario's.
        frames: of an epoch, of validation, and of each test.
        batch_size: frames a step on each device.
        seed: of the training and test frames.
        code_rate: adds 5G LDPC coding.
    """

    def __init__(
        self,
        scenario: ScenarioSource = "paper",
        qam: Any = 4,
        snr: Any = None,
        frames: int = 1024,
        batch_size: int = 32,
        seed: int = 0,
        code_rate: float | str | None = None,
    ) -> None:
        super().__init__()
        self.scenario = load_scenario(scenario)
        usual = self.scenario.defaults and self.scenario.defaults.snr
        self.qam = _parsed("qam", values.modulations, qam)
        self.snr = _parsed("snr", values.decibel_sweep, (usual or DEFAULT_SNR) if snr is None else snr)
        self.frames = _parsed("frames", values.whole(1, 10**10), frames)
        self.batch_size = _parsed("batch_size", values.whole(1, 65536), batch_size)
        self.seed = _parsed("seed", values.whole(0, 2**53), seed)
        self.code_rate = None if code_rate is None else _parsed("code_rate", parse_code_rate, code_rate)
        self._untold_steps = itertools.count()

    def train_dataloader(self) -> Loader:
        own = range(math.ceil(self.frames / self._processes))

        def batch(index: int) -> Batch:
            size = len(own[index * self.batch_size :][: self.batch_size])
            return Batch(self.training_seed(index), range(size), self._drawn)

        return Loader(math.ceil(len(own) / self.batch_size), batch)

    def val_dataloader(self) -> Loader:
        return self._shared("validation", self._drawn)

    def test_dataloader(self) -> list[Loader]:
        return [self._shared(self.seed, partial(self._at, qam, snr_db)) for qam in self.qam for snr_db in self.snr]

    def predict_dataloader(self) -> list[Loader]:
        return self.test_dataloader()

    def training_seed(self, index: int) -> str:
        """Of this process's frames at this step, so that processes differ and a resumed run goes on exactly."""
        if (trainer := self.trainer) is None:
            return f"training/{self.seed}/{next(self._untold_steps)}/0/0"
        part = index % trainer.accumulate_grad_batches
        return f"training/{self.seed}/{trainer.global_step}/{part}/{trainer.global_rank}"

    def covered(self, method: Method) -> TrainingRange:
        """The range that a checkpoint records."""
        gain_db = 10 * math.log10(self.scenario.antennas)
        return covered_range(method, [self.scenario], self.qam, (self.snr[0] + gain_db, self.snr[-1] + gain_db))

    @property
    def _processes(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    def _shared(self, seed: int | str, send: Send) -> Loader:
        """Every process gets a part of every batch, so that all take as many steps and no frame counts twice."""
        step, rank = self.batch_size * self._processes, self.trainer.global_rank if self.trainer else 0

        def batch(index: int) -> Batch:
            together = range(self.frames)[index * step :][:step]
            share = math.ceil(len(together) / self._processes)
            return Batch(seed, together[rank * share :][:share], send)

        return Loader(math.ceil(self.frames / step), batch)

    def _at(
        self,
        qam: int | str,
        snr_db: Any,
        method: Method,
        seed: Any,
        frames: range,
        device: torch.device,
        dtype: torch.dtype,
    ) -> tuple[Link, Frames | None]:
        link = load_method(method, self.scenario, qam=qam, code_rate=self.code_rate).to(device, dtype)
        with torch.set_grad_enabled(torch.is_grad_enabled() and link.transmitter.learns):
            return link, link.simulate(len(frames), snr_db, seed, frames.start) if frames else None

    def _drawn(
        self, method: Method, seed: Any, frames: range, device: torch.device, dtype: torch.dtype
    ) -> tuple[Link, Frames | None]:
        qam = random.Random(f"{seed}/{frames.start}").choice(self.qam)
        share = Draws(seed, max(len(frames), 1), frames.start).uniform("snr", 1)[:, 0]
        snr_db = torch.tensor(self.snr)[(share * len(self.snr)).long().clamp_max(len(self.snr) - 1)]
        return self._at(qam, snr_db, method, seed, frames, device, dtype)


def _parsed(name: str, parse: values.Parser[Any], value: Any) -> Any:
    with inside(name):
        return parse(value)
