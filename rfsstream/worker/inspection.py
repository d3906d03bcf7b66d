"""Finding a key's state in the changelog, which needs no worker and works whichever owns it."""

from typing import Any

from rfsstream.config import Config
from rfsstream.errors import RfsstreamError, StateError
from rfsstream.kafka.client import connect
from rfsstream.kafka.topics import partition_for
from rfsstream.pipeline.decoding.validation import check_key
from rfsstream.pipeline.settings.rules import Recipe
from rfsstream.pipeline.state.entries import KEY, META, PART
from rfsstream.pipeline.state.inspection import describe_key
from rfsstream.worker.changelog import Changelog
from rfsstream.worker.copied import COPY, CopyRecord, check_whole
from rfsstream.worker.progress import PROGRESS, PartitionProgress, recipe_name


async def inspect_key(config: Config, key: str) -> dict[str, Any]:
    check_key(key)
    own, parts = KEY + key.encode(), PART + key.encode()

    def wanted(name: bytes) -> bool:
        return name == own or name.startswith(META) or name[:-4] == parts

    async with connect(config) as client:
        changelog = await Changelog.open(client, config)
        usual = partition_for(key.encode(), changelog.partitions)
        for number in sorted(range(changelog.partitions), key=lambda number: number != usual):
            cache = await changelog.cache(number, wanted)
            check_whole(cache.get(COPY, CopyRecord))
            if state := cache.find(key):
                recipe = cache.get(recipe_name(state.detector.fingerprint), Recipe)
                if recipe is None:
                    raise StateError(f"the changelog does not say which detector {key!r} has")
                frames = (cache.get(PROGRESS, PartitionProgress) or PartitionProgress()).frames
                return describe_key(key, state, recipe, frames) | {"partition": number}
    raise RfsstreamError(f"the key {key!r} has no state: it has not been seen, or has expired")
