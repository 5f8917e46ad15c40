"""Your own detector, in one file. As a method, it is given the true channel.

python eval.py --scenario siso --methods no_pilot:detector=lmmse,custom_detector.py:Example
python train.py --scenario siso --method custom_detector.py:Example --loss bits
"""

import torch

import otfs_torch as otfs


class Example(otfs.Detector):
    """Gradient descent on ‖y − H·x‖², pulled toward the constellation. Training sets each layer's constants."""

    def __init__(self, layers: int = 8) -> None:
        super().__init__()
        self.constants = torch.nn.Parameter(torch.tensor([0.5, 0.0, 0.1]).repeat(layers, 1))

    def forward(self, observation: otfs.Observation, paths: otfs.Paths) -> tuple[torch.Tensor, torch.Tensor]:
        sender = observation.transmitter  # `symbols` and `spectrum` go between a frame and its data
        energy = paths.energy.to(observation.noise_var.dtype) + 1e-9
        noise = observation.noise_var / energy / sender.symbol_energy
        symbols = previous = observation.samples.new_zeros(observation.frames, sender.data_bins)
        for step, momentum, pull in self.constants:
            frame = torch.fft.ifft(sender.spectrum(symbols), norm="ortho")  # [frames, slots, samples]
            slope = paths.adjoint(observation.samples - paths(frame)) / energy[:, None, None]
            moved = sender.symbols(torch.fft.fft(frame + step * slope, norm="ortho")) + momentum * (symbols - previous)
            soft, _ = sender.qam.posterior(moved, noise[:, None] + sender.qam.half_spacing**2)
            previous, symbols = symbols, moved + pull * (soft - moved)
        return moved / moved.abs().square().mean(1, keepdim=True).div(1 + noise[:, None]).add(1e-9).sqrt(), noise
