"""The black-box baseline: a plain convolutional network on the time-frequency grid."""

import torch
from torch import Tensor, nn

from otfs_torch.channel.array import combine
from otfs_torch.channel.paths import Paths
from otfs_torch.channel.window import Window
from otfs_torch.estimators.base import Estimator
from otfs_torch.estimators.sparse.passes import in_passes
from otfs_torch.inputs import values
from otfs_torch.phy.maths import power, total_power
from otfs_torch.phy.zak import to_spectrum
from otfs_torch.receivers.beams import form_beams
from otfs_torch.receivers.observation import Observation

_PLANES = 8
_DILATIONS = ((1, 2), (2, 4), (1, 8), (3, 1), (2, 2), (1, 1))


class Cnn(Estimator):
    """Denoises each beam's least-squares estimate as an image, in the manner of ChannelNet (Soltani et al., 2019).

    It has the pilot, the beams and the detector of `unfolded_ep`. It sees the received power too, which shows the
    fades, and its output is projected onto the search window. Its dilated convolutions fit any grid.

    Args:
        width: the channels of each convolution.
        blocks: of two convolutions each.
        passes: each one after the first cancels the data, and runs the network on what is left.
    """

    pilot = "spread"
    pdr_db = -3.0
    detector = dense_detector = "ep"
    free_options = ("passes",)

    def __init__(self, width: int = 32, blocks: int = 6, passes: int = 1) -> None:
        super().__init__()
        self.passes = values.whole(1, 100)(passes)
        self.uses_prior = self.passes > 1
        width, blocks = values.whole(1, 1024)(width), values.whole(1, 100)(blocks)
        # A channel changes slowly from one subcarrier to the next, so the blocks work on pairs of them.
        self.first = nn.Conv2d(_PLANES, width, (3, 4), stride=(1, 2), padding=(1, 2))
        self.blocks = nn.ModuleList(_block(width, _DILATIONS[index % len(_DILATIONS)]) for index in range(blocks))
        self.last = nn.ConvTranspose2d(width, 3, (3, 4), stride=(1, 2), padding=(1, 1))
        nn.init.zeros_(self.last.weight)

    def forward(self, observation: Observation) -> Paths:
        return in_passes(self._one_pass, observation, self.passes)

    def _one_pass(self, observation: Observation) -> Paths:
        grid, transmitter, beams = observation.grid, observation.transmitter, form_beams(observation)[-1]
        window = Window(grid, beams.samples)
        level = total_power(beams.samples, 2)[..., None, None] / grid.size + beams.noise.unsqueeze(1) * 1e-3
        spectrum = to_spectrum(beams.samples) * level.rsqrt()
        raw = spectrum * transmitter.pilot_spectrum.conj() * (grid.size / transmitter.pilot_energy)
        smooth, heard = window.response(window.correlate(raw) / grid.size), power(spectrum)
        noise = (beams.noise.unsqueeze(1) / level).clamp(1e-3, 1).log() / 3 + 1
        spread = torch.full_like(noise, min(window.size / transmitter.pilot_energy, 4) ** 0.5)
        raw = raw * (transmitter.pilot_energy / grid.size) ** 0.5
        planes = (
            raw.real,
            raw.imag,
            smooth.real,
            smooth.imag,
            (heard + 1e-6).sqrt(),
            (power(smooth) + 1e-6).sqrt(),
            noise,
            spread,
        )
        ascending = torch.stack(torch.broadcast_tensors(*planes), 2).roll(-grid.lowest_subcarrier, -1)
        gain, real, imaginary = self._network(ascending).roll(grid.lowest_subcarrier, -1).unbind(2)
        response = (smooth * (gain + 1) + torch.complex(real, imaginary)) * level.sqrt()
        return window.paths(combine(beams.vectors * beams.scale.sqrt(), window.correlate(response) / grid.size))

    def _network(self, planes: Tensor) -> Tensor:
        """`[frames, beams, planes, slots, subcarriers]` to three planes."""
        hidden = self.first(planes.flatten(0, 1).contiguous(memory_format=torch.channels_last))
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.last(hidden)[..., : planes.shape[-1]].unflatten(0, planes.shape[:2])


def _block(width: int, dilation: tuple[int, int]) -> nn.Sequential:
    wide, near = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation), nn.Conv2d(width, width, 3, padding=1)
    return nn.Sequential(nn.SiLU(), wide, nn.SiLU(), near)
