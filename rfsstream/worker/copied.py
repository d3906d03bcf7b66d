"""What a changelog that `copy-state` wrote says about itself."""

from msgspec import Struct

from rfsstream.errors import StateError
from rfsstream.pipeline.state.entries import META

COPY = META + b"copy"


class CopyRecord(Struct, array_like=True):
    """Every partition has one before any state is copied. One transaction marks them all whole."""

    sources: list[str]  # the names that the state has been under, the latest last
    partitioner: str
    source_ends: list[int]  # of the last one's changelog
    time: float  # when the copy was begun
    is_whole: bool = False
    # Partition 0 alone knows how far unread input has been moved: by topic, then by partition.
    moved: dict[str, dict[int, int]] = {}


def check_whole(record: CopyRecord | None) -> None:
    if record and not record.is_whole:
        raise StateError(
            f"the state is only partly copied from {record.sources[-1]!r}: wait for "
            "'rfsstream copy-state' to finish, or run it again"
        )
