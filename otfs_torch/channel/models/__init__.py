"""Channel kinds: what a scenario's `channel:` may say."""

from typing import Any

from otfs_torch.channel.models.cdl import CdlChannel
from otfs_torch.channel.models.common import ChannelModel
from otfs_torch.channel.models.listed import ListedChannel
from otfs_torch.channel.models.random import RandomChannel
from otfs_torch.channel.models.tdl import TdlChannel
from otfs_torch.channel.models.traced import FileChannel
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import inside
from otfs_torch.inputs.settings import tidy_keys

KINDS: dict[str, type[ChannelModel]] = {
    model.kind: model for model in (ListedChannel, RandomChannel, CdlChannel, TdlChannel, FileChannel)
}


def channel_model(mapping: Any) -> ChannelModel:
    """The model that a scenario's `channel:` describes."""
    if isinstance(mapping, ChannelModel):
        return mapping
    entries = tidy_keys(mapping)
    with inside("kind"):
        kind = values.choice(*KINDS)(entries.pop("kind", None) or ListedChannel.kind)
    return KINDS[kind].from_mapping(entries)
