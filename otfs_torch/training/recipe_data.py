"""The `LinkData` of `train.py`: random channels in its recipe's ranges, and one point to test at."""

import statistics
from collections.abc import Sequence
from typing import Any

import torch

from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.scenario_file import load_scenario
from otfs_torch.inputs.values import points_in
from otfs_torch.link.batches import Frames
from otfs_torch.link.catalogue.naming import Method
from otfs_torch.link.checkpoints.training_range import TrainingRange
from otfs_torch.link.link import Link
from otfs_torch.training.data import TrainingData
from otfs_torch.training.link_data import Batch, LinkData, Loader

_MOST_TEST_FRAMES = 512


class RecipeData(LinkData):
    """The whole run is one epoch. It tests in the middle of its range of SNRs, on frames that all seeds share.

    That is on the first of the `scenarios`, or else on the paper's, with a grid and an array that it has trained on.
    """

    def __init__(self, ranges: TrainingData, scenarios: Sequence[Scenario], seed: int) -> None:
        scenario, qam = (
            scenarios[0] if scenarios else _nearest_to_the_paper(ranges),
            max(statistics.multimode(ranges.qam), key=points_in),
        )
        frames = min(ranges.batch_size * ranges.validation_batches, _MOST_TEST_FRAMES)
        super().__init__(
            scenario, qam, round(ranges.middle_snr_db(qam, scenario.antennas)), frames, ranges.batch_size, seed
        )
        self.ranges, self.scenarios = ranges, scenarios

    def train_dataloader(self) -> Loader:
        assert self.trainer is not None
        length = self.trainer.max_steps * self.trainer.accumulate_grad_batches
        return Loader(length, lambda index: self.batch(self.training_seed(index)))

    def val_dataloader(self) -> Loader:
        return Loader(self.ranges.validation_batches, lambda index: self.batch(f"validation/{index}"))

    def closing_test(self) -> LinkData:
        """The test point, with `evaluate`'s default seed."""
        return LinkData(self.scenario, self.qam, self.snr, self.frames, self.batch_size)

    def batch(self, seed: str) -> Batch:
        """The frames, and the channel's kind, that the seed names."""
        return Batch(seed, range(self.batch_size), self._drawn)

    def covered(self, method: Method) -> TrainingRange:
        return self.ranges.covered(method, self.scenarios)

    @property
    def shares_beams(self) -> bool:
        """Whether the array may not resolve the paths of some batch."""
        if self.scenarios:
            return any(scenario.shares_beams for scenario in self.scenarios)
        return min(self.ranges.antennas) == 1 or max(self.ranges.rays) > 1 or self.ranges.whole_taps > 0

    def _drawn(
        self, method: Method, seed: Any, frames: range, device: torch.device, dtype: torch.dtype
    ) -> tuple[Link, Frames]:
        return self.ranges.batch(method, seed, device, dtype, self.scenarios)


def _nearest_to_the_paper(ranges: TrainingData) -> Scenario:
    paper = load_scenario("paper")
    own_grid = f"{paper.delay_bins}x{paper.doppler_bins}"
    delay_bins, doppler_bins = map(int, (own_grid if own_grid in ranges.grids else ranges.grids[0]).split("x"))
    keys: dict[str, Any] = {"delay_bins": delay_bins, "doppler_bins": doppler_bins}
    keys |= {"antennas": min(ranges.antennas, key=lambda antennas: abs(antennas - paper.antennas))}
    choices = {"subcarriers": ranges.subcarriers, "frame": ranges.frames}
    keys |= {key: own[0] for key, own in choices.items() if getattr(paper, key) not in own}
    return load_scenario(paper, **keys)
