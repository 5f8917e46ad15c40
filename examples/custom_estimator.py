"""Your own estimator, in one file.

python eval.py --methods cross_mf,examples/custom_estimator.py:Example
python train.py --method examples/custom_estimator.py:Example
"""

import torch

import otfs_torch as otfs


class Example(otfs.Estimator):
    """In each beam, a soft maximum of the correlation with the pilot. Training sets its sharpness."""

    pilot = "cross"
    pdr_db = -5.0

    def __init__(self) -> None:
        super().__init__()
        self.log_sharpness = torch.nn.Parameter(torch.tensor(3.0))

    def forward(self, observation: otfs.Observation) -> otfs.Paths:
        grid, beams, pilot = observation.grid, observation.beams, observation.transmitter.pilot_spectrum
        delays = torch.linspace(grid.min_delay - 0.5, grid.max_delay + 0.5, 64).to(beams.real)
        dopplers = torch.linspace(-grid.max_doppler - 0.5, grid.max_doppler + 0.5, 32).to(beams.real)
        products = torch.fft.fft(beams) * pilot.conj()  # [frames, beams, slots, subcarriers]
        surface = (grid.slot_ramp(-dopplers) @ products @ grid.delay_ramp(-delays).mT).abs()
        surface = surface / (surface.amax((2, 3), keepdim=True) + 1e-20)
        weights = (surface * 4 * self.log_sharpness.exp()).flatten(2).softmax(2).view_as(surface)
        delay, doppler = weights.sum(2) @ delays, weights.sum(3) @ dopplers
        fit = (grid.unshift(beams, delay, doppler) * pilot.conj()).sum((2, 3))
        return observation.paths(delay, doppler, gain=fit / observation.transmitter.pilot_energy)
