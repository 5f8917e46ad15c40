"""The checks of a capture read paths and symbols, which a `Receiver` does not give."""

from otfs_torch.estimators.sbl import Sbl
from otfs_torch.estimators.unfolded_ep import UnfoldedEp
from otfs_torch.link.link import Link


def with_symbols(link: Link) -> Link | None:
    """The link itself, or else a classical receiver of what it sends. `None` if that has no pilot to go by."""
    if not link.is_whole:
        return link
    if not link.transmitter.pilot_energy:
        return None
    estimator, pilot = Sbl() if link.transmitter.guarded else UnfoldedEp(), link.transmitter.pilot
    return (
        Link(link.name, link.scenario, link.transmitter, estimator, "ep").to(pilot.device, pilot.dtype.to_real()).eval()
    )
