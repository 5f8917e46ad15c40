"""For receivers whose own first step fails: the plain layers of `unfolded_ep`, which lean on the pilot least."""

from torch import Tensor

from otfs_torch.channel.paths import Paths
from otfs_torch.estimators.bayesian.layers import BlindFit, Schedule
from otfs_torch.receivers.beams import form_beams
from otfs_torch.receivers.observation import Observation

_CONSTELLATION_LAYERS = 8
_GAUSSIAN_LAYERS = 6
_LOWEST_NOISE = 0.005  # of the frame's power: so coarse an estimate only gets less steady with less


def safe_start(observation: Observation, use_constellation: bool = False) -> Paths:
    """The likeliest channel with the data taken as Gaussian, and its `error`. It reads the received power too."""
    narrow, *wide = form_beams(observation)
    layers = _GAUSSIAN_LAYERS + _CONSTELLATION_LAYERS * use_constellation
    narrow = narrow._replace(noise=narrow.noise.clamp_min(_LOWEST_NOISE))
    fit = BlindFit(observation.transmitter, narrow, Schedule(layers, _GAUSSIAN_LAYERS))
    paths = fit.window.paths(fit.on_antennas(*wide))
    paths.error = fit.error.flatten() * narrow.scale.flatten()
    return paths


def noise_under_data(observation: Observation) -> Tensor:
    """`[frames]`: σ² from the residual after detection. The observation's own level is taken as its upper limit."""
    beams = form_beams(observation)[0]
    fit = BlindFit(observation.transmitter, beams, Schedule(20, 3, learn_noise=True))
    return fit.noise.flatten() * beams.scale.flatten()
