"""Why a recorded frame has errors, from what no channel in the search window explains of it.

This reads the sent bits. It only chooses a warning, and no receiver sees what it finds.
"""

import torch
from torch import Tensor

from otfs_torch.channel.scenario import Scenario
from otfs_torch.channel.window import Window
from otfs_torch.phy.grid import Grid
from otfs_torch.phy.maths import TINY, conjugate_gradients, power, total_power
from otfs_torch.phy.zak import to_spectrum

_FIT_STEPS = 16
_FAR_ABOVE = 3.0  # times the noise
_STANDS_OUT = 0.15  # of the residual's power
_BY_CHANCE = 40  # times the mean of all cells: far more than the largest cell of noise has
_PARTS, _UNEVEN = 8, 8.0


def causes(samples: Tensor, sent: Tensor, noise_var: Tensor, grid: Grid, scenario: Scenario) -> list[str]:
    """For each frame, what stands out of its residual and what to do, or nothing if the noise explains it.

    `samples` are `[frames, antennas, slots, samples]`, `sent` has no antennas, and `noise_var` is `[frames]`.
    """
    scale = (power(samples).mean((1, 2, 3), dtype=torch.float64) + TINY**2).sqrt()
    left = _residual(samples / scale.float()[:, None, None, None], sent, grid)
    excess = power(left).mean((1, 2, 3)) * scale.square() / noise_var
    return [_cause(*frame, grid, scenario) for frame in zip(left, sent, excess.tolist(), strict=True)]


def _residual(samples: Tensor, sent: Tensor, grid: Grid) -> Tensor:
    window, spectrum = Window(grid, samples), to_spectrum(sent).unsqueeze(1)

    def gram(coefficients: Tensor) -> Tensor:
        return window.project(window.channel(coefficients)(spectrum)[None], spectrum[None])

    right, ridge = window.project(samples[None], spectrum[None]), torch.tensor([1e-6 * grid.size])
    fitted = conjugate_gradients(gram, ridge, torch.tensor([1 / grid.size]), right, _FIT_STEPS, 1e-12, (-2, -1))[0]
    return samples - window.channel(fitted)(spectrum)


def _cause(left: Tensor, sent: Tensor, excess: float, grid: Grid, scenario: Scenario) -> str:
    (slots, length), energy = grid.shape, float(total_power(left, 3)) + TINY
    least = max(_STANDS_OUT, _BY_CHANCE / grid.size)
    lines = power(torch.fft.fft(to_spectrum(left), 4 * slots, dim=1)).sum(0) / slots
    if float(lines.max()) > least * energy:
        return (
            "a tone lies in its band, such as a DC offset that changes, a spur, or a carrier leak that fades; "
            "tune the receiver off the carrier, or calibrate the radios"
        )
    # The ambiguity of the residual and the frame, over every delay of a slot and every Doppler of a subcarrier.
    copies = torch.stack([sent.roll(delay, 1) for delay in range(length)])
    by_doppler = torch.fft.fft((left.unsqueeze(1) * copies.conj()).flatten(2), 2 * grid.size)
    echoes = power(by_doppler).sum(0) / total_power(sent, 2)
    if float(echoes.max()) > least / 2 * energy:
        delay, doppler = divmod(int(echoes.argmax()), echoes.shape[1])
        delay, doppler = (
            (delay + length // 4) % length - length // 4,
            (doppler + grid.size) % (2 * grid.size) - grid.size,
        )
        return (
            f"an echo lies outside the search window, near {delay / scenario.bins_per_us:.3g} µs and "
            f"{doppler / 2 / scenario.bins_per_hz:.0f} Hz; send with a longer cp_us, or a higher speed_kmh"
        )
    if excess < _FAR_ABOVE:
        return ""
    parts = torch.stack([part.mean() for part in power(left).mean(0).flatten().tensor_split(_PARTS)])
    if parts.max() > _UNEVEN * parts.min():
        return "something changes inside its frames, such as the gain, or a burst of interference; fix the gain"
    return (
        "its frames hold far more than their noise and their paths; check for interference, a saturated amplifier, "
        "phase noise, an imbalance of I and Q, and a gain that changes"
    )
