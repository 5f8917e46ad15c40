"""The flagship for coded links."""

from typing import Any

from otfs_torch.estimators.unfolded_ep import UnfoldedEp


class TurboEp(UnfoldedEp):
    default_turbo = 5

    def __init__(self, layers: int = 8) -> None:
        super().__init__(layers, 0)
        del self.net

    def _network(self, observation: Any) -> None:
        return None
