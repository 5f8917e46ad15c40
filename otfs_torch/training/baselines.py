"""The classical receivers that a model is validated beside, on its own frames."""

from otfs_torch.link.link import Link
from otfs_torch.link.pairing import default_detector
from otfs_torch.methods.loading import build_estimator
from otfs_torch.methods.naming import Method

_PLAIN_LAYERS = "unfolded_ep:layers=16:retries=0"
_RUN_NAMES = {_PLAIN_LAYERS: "unfolded_ep-untrained-16", "lmmse_ce:passes=1": "lmmse_ce"}


def baselines_for(link: Link, shares_beams: bool) -> dict[str, str]:
    """By name: the strongest for the link's pilot and kind of channel, and the usual ones."""
    sender = link.transmitter
    if link.estimator is None:
        methods = ["ep", "lmmse"]
    elif not sender.pilot_energy:
        methods = []
    elif shares_beams or sender.grid.pulsed:
        methods = ["ls", "lmmse_ce", "omp", "sbl", *[_PLAIN_LAYERS] * (not sender.guarded)]
    else:  # with a beam for each path, the others are far behind these, and slow
        own = ["cross_mf"] * sender.has_profiles + ["embedded"] * sender.guarded
        methods = [*own, "iterative", "lmmse_ce:passes=1"]
    return {_RUN_NAMES.get(method, method): method for method in methods}


def behind(link: Link, baseline: str) -> Link:
    """The baseline, untrained, as a receiver of what `link` sends."""
    method, scenario, pilot = Method(baseline), link.scenario, link.transmitter.pilot
    estimator = None if method.true_channel else build_estimator(str(method.source), method.own)[0]
    if estimator is None:
        detector = method.common["detector"]
    else:
        estimator = estimator.for_scenario(scenario)
        detector = default_detector(estimator, scenario, reference=False)
    return (
        Link(baseline, scenario, link.transmitter, estimator, detector).to(pilot.device, pilot.dtype.to_real()).eval()
    )
