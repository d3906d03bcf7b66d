"""Where producers put a key. A worker scores a record on whichever partition it arrives, so a
key's state must be copied to the partition that its producers will choose."""

import zlib
from collections import Counter
from collections.abc import Callable, Iterable

from rfsstream.errors import RfsstreamError
from rfsstream.kafka.topics import partition_for


def _crc32(key: bytes, partitions: int) -> int:
    return zlib.crc32(key) % partitions


def _fnv1a(key: bytes, partitions: int) -> int:
    digest = 0x811C9DC5
    for byte in key:
        digest = (digest ^ byte) * 0x01000193 & 0xFFFFFFFF
    return min(digest, (1 << 32) - digest) % partitions  # the size of a signed 32-bit number


# The defaults of Java's client, of librdkafka and of Sarama. The likeliest comes first.
PARTITIONERS: dict[str, Callable[[bytes, int], int]] = {
    "murmur2": partition_for,
    "crc32": _crc32,
    "fnv1a": _fnv1a,
}


def choose_partitioner(
    places: Iterable[tuple[bytes, int]],
    partitions: int,
    given: str | None,
    warn: Callable[[str], None],
) -> str:
    """The one that was given, or else the one that put every key in its present place."""
    total, fits = 0, Counter[str]()
    for key, number in places:
        total += 1
        fits.update(
            name for name, place in PARTITIONERS.items() if place(key, partitions) == number
        )
    if given:
        if others := total - fits[given]:
            warn(
                f"{others:,} of {total:,} keys are not where {given} puts them: their producers "
                f"must use {given} from now on, or those keys will start afresh"
            )
        return given
    if not (fitting := [name for name in PARTITIONERS if fits[name] == total]):
        counts = ", ".join(f"{name} {fits[name]:,}" for name in PARTITIONERS)
        raise RfsstreamError(
            f"no one partitioner explains where all {total:,} keys are ({counts}), so it is not "
            "known where their records will go. Make all producers use murmur2 for the new topics, "
            "and give --partitioner murmur2"
        )
    if len(fitting) > 1 and total:
        warn(
            f"the keys' places fit {' and '.join(fitting)} alike, and {fitting[0]} is assumed. If "
            "the producers use another (librdkafka's default is crc32), copy again with "
            "--partitioner, to another name"
        )
    return fitting[0]
