"""The classical sensor: the peaks of a windowed range-Doppler map, at a constant false alarm rate (CFAR)."""

import math

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from otfs_torch.inputs import values
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, power, steps, total_power
from otfs_torch.receivers.observation import Observation
from otfs_torch.sensing.correlator import Correlator, beam_powers, strongest_beam, threshold, vertex
from otfs_torch.sensing.sensor import Sensor
from otfs_torch.sensing.targets import Targets

_GROUPS = 16
_FIRST_SIDELOBE = 0.2172  # of a plain sum's peak, in amplitude


class Periodogram(Sensor):
    """The matched filter under Kaiser windows in time and in frequency, with its peaks interpolated.

    The noise level is the median of the frame's whole map, so it takes in the sidelobes of random data, and is never
    told. The threshold also clears the window's own sidelobes of the strongest target. With an array, each cell has
    its strongest beam, and each beam its own level.

    Args:
        beta: of the windows. 5 has sidelobes 37 dB down, and costs 1.3 dB on each axis; 0 is no window.
        most: the most targets in a frame.
    """

    def __init__(self, beta: float = 5.0, most: int = 16) -> None:
        super().__init__()
        self.beta, self.most = values.number(0, 20)(beta), values.whole(1, 256)(most)

    def forward(self, observation: Observation, sent: Tensor, pfa: float) -> Targets:
        grid, antennas = observation.grid, observation.antennas
        in_time, reference = self._windows(grid, sent)
        correlator, samples = Correlator(grid, reference, _GROUPS, margin=1), observation.samples * in_time
        powers, sines = strongest_beam(correlator(samples))
        levels, cells = self._noise_levels(correlator, samples)
        height = threshold(grid, reference * in_time, antennas, pfa)
        height = cells * (height / cells).expm1()  # an uncertain level needs a higher threshold

        inside = powers[:, 1:-1, 1:-1]
        is_peak = inside == max_pool2d(inside, 3, 1, 1)
        peaks, places = (inside * is_peak).flatten(1).topk(min(self.most or 1, inside[0].numel()))
        rows, columns = places // inside.shape[2] + 1, places % inside.shape[2] + 1
        frames = torch.arange(len(sent), device=sent.device).unsqueeze(1)
        sines = sines[frames, rows, columns]
        beams = (sines * (levels.shape[1] / 2)).round().long() % levels.shape[1]
        least = (levels.gather(1, beams) * height.unsqueeze(1) + TINY).sqrt()
        least[:, 1:] += _FIRST_SIDELOBE * (self.beta / math.sinh(self.beta) if self.beta else 1) * peaks[:, :1].sqrt()

        across = vertex(*(powers[frames, rows, columns + step] for step in (-1, 0, 1)))
        along = vertex(*(powers[frames, rows + step, columns] for step in (-1, 0, 1)))
        delay = correlator.delays[columns] + across * (correlator.delays[1] - correlator.delays[0])
        doppler = correlator.dopplers[rows] + along * (correlator.dopplers[1] - correlator.dopplers[0])
        gain = power((reference.conj() * in_time * sent).sum((1, 2))).unsqueeze(1) * antennas
        angles = sines.asin().rad2deg() if antennas > 1 else None
        return Targets(grid, delay, doppler, peaks.sqrt() > least, angles, 10 * (peaks / (gain + TINY) + TINY).log10())

    def _windows(self, grid: Grid, sent: Tensor) -> tuple[Tensor, Tensor]:
        """That in time, and the frame under that in frequency."""
        length = grid.blocks[1]
        times = steps(grid.doppler_bins, sent).unsqueeze(1) + (steps(grid.delay_bins, sent) + 0.5) * grid.sample_time
        frequencies = grid.subcarriers(sent, length) - grid.lowest_bin(length) + 0.5
        spectrum = torch.fft.fft(grid.as_blocks(sent)) * self._kaiser(frequencies / length)
        reference = grid.as_slots(torch.fft.ifft(spectrum))
        return self._kaiser(times / grid.doppler_bins), reference * (total_power(reference, 2) + TINY).rsqrt()[
            :, None, None
        ]

    def _kaiser(self, places: Tensor) -> Tensor:
        """At `places` from 0 to 1."""
        return torch.i0(self.beta * (1 - (2 * places - 1).square()).clamp_min(0).sqrt()) / torch.i0(
            places.new_tensor(self.beta)
        )

    def _noise_levels(self, correlator: Correlator, samples: Tensor) -> tuple[Tensor, float]:
        """A cell's mean power `[frames, beams]`, and how many independent cells a mean needs to know it as well."""
        cells = beam_powers(torch.fft.fft(correlator.by_slot(samples)[:, :, 0], dim=2).flatten(2))
        widening = 1 + self.beta / 12  # about, of a cell along each axis
        return cells.median(1).values / math.log(2), cells.shape[1] * (math.log(2) / widening) ** 2
