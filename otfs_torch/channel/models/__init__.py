"""Channel kinds: what a scenario's `channel:` may say."""

from typing import Any

from otfs_torch.channel.models.cdl import CdlChannel
from otfs_torch.channel.models.cir import CirChannel
from otfs_torch.channel.models.common import ChannelModel
from otfs_torch.channel.models.listed import ListedChannel
from otfs_torch.channel.models.path_table import FileChannel
from otfs_torch.channel.models.point_targets import PointTargets
from otfs_torch.channel.models.random import RandomChannel
from otfs_torch.channel.models.taps import TapsChannel
from otfs_torch.channel.models.tdl import TdlChannel
from otfs_torch.channel.models.user import Channel, UserChannel
from otfs_torch.inputs import values
from otfs_torch.inputs.errors import inside
from otfs_torch.inputs.settings import tidy_keys
from otfs_torch.runtime import plugins

KINDS: dict[str, type[ChannelModel]] = {
    model.kind: model
    for model in (
        ListedChannel,
        TapsChannel,
        RandomChannel,
        CdlChannel,
        TdlChannel,
        FileChannel,
        CirChannel,
        PointTargets,
    )
}


def is_users(kind: Any) -> bool:
    """Whether `kind` is a user's `Channel`, its class, or its name as `FILE.py:Class` or `module:Class`."""
    return plugins.is_users(kind, Channel)


def channel_entries(channel: Any) -> dict[str, Any]:
    """The keys under `channel:`. A user's channel alone stands for its `kind`."""
    if isinstance(channel, ChannelModel):
        return channel.to_mapping()
    return {"kind": channel} if is_users(channel) else tidy_keys(channel)


def channel_model(mapping: Any) -> ChannelModel:
    """The model that a scenario's `channel:` describes."""
    if isinstance(mapping, ChannelModel):
        return mapping
    entries = channel_entries(mapping)
    if is_users(entries.get("kind")):
        return UserChannel.build(entries.pop("kind"), entries)
    with inside("kind"):
        kind = values.choice(*KINDS)(entries.pop("kind", None) or ListedChannel.kind)
    return KINDS[kind].from_mapping(entries)
