"""The mutes that commands have made."""

from rfsstream.config import Config
from rfsstream.kafka.client import connect
from rfsstream.pipeline.settings.mutes import Mute
from rfsstream.pipeline.state.entries import MUTE, decode_value
from rfsstream.worker.changelog import Changelog
from rfsstream.worker.progress import PROGRESS, PartitionProgress


async def list_mutes(config: Config) -> tuple[list[Mute], bool]:
    """In order of time, and whether times are frame numbers. Any one partition has them all."""
    async with connect(config) as client:
        changelog = await Changelog.open(client, config)
        entries = await changelog.summaries(
            0, lambda name: name.startswith(MUTE) or name == PROGRESS, dict.values
        )
    progress = entries.pop(PROGRESS, None)
    mutes = [decode_value(name, value, Mute) for name, value in entries.items()]
    frames = progress is not None and decode_value(PROGRESS, progress, PartitionProgress).frames
    return sorted(mutes, key=lambda mute: (mute.start, mute.until, mute.match)), frames
