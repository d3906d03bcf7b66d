"""A detector's state for one key, as a list of named, versioned blocks.

The bytes are a marker, the directory's length, the directory (MessagePack: each block's name,
version and size), and the blocks. Bytes without the marker are format 1, which had no blocks.

State is migrated when it is read. A block that is missing starts empty while the others carry on,
one that is no longer known is dropped, and one of a newer version is refused.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from rfsstream.errors import StateError

Bytes = NDArray[np.uint8]

_MARKER = b"blocks\xff\xff"  # as a float it is NaN, which format 1 never held
_WORD = 8  # every block starts on a multiple of this
_DIRECTORY = msgspec.msgpack.Decoder(list[tuple[str, int, int]])
_DAMAGED = "a key's state is damaged, or is another detector's"


class Stored(NamedTuple):
    """One block as it was stored."""

    version: int
    data: bytes


Blocks = dict[str, Stored]
# Rewrites old blocks in place. It is given all of them, so that it can move fields among them.
Migration = Callable[[Blocks], None]

FORMAT_1 = "format 1"  # the name under which a migration finds state that had no blocks


class Block(NamedTuple):
    """A block of fixed size: `count` values of one type. All zeros means that it is empty.

    Raise `version`, and add a migration, whenever the type or its meaning changes.
    """

    name: str
    version: int
    dtype: np.dtype[Any]
    count: int = 1  # type: ignore[assignment]

    @property
    def size(self) -> int:
        return self.dtype.itemsize * self.count


def pack_blocks(blocks: Mapping[str, Stored]) -> bytes:
    entries = [(name, version, len(data)) for name, (version, data) in blocks.items()]
    directory = msgspec.msgpack.encode(entries)
    header = _MARKER + len(directory).to_bytes(2) + directory
    return b"".join(map(_padded, [header, *(data for _, data in blocks.values())]))


def has_block(state: bytes, name: str) -> bool:
    """Quicker than reading the blocks."""
    end = len(_MARKER) + 2 + int.from_bytes(state[len(_MARKER) : len(_MARKER) + 2])
    return state.startswith(_MARKER) and state.find(msgspec.msgpack.encode(name), 0, end) >= 0


def places_by_layout(states: Sequence[bytes]) -> list[list[int]]:
    """The states' places, grouped so that those of a group have the same blocks."""
    groups: dict[bytes, list[int]] = {}
    group: list[int] = []
    header, first = b"", len(_MARKER) + 2
    for place, state in enumerate(states):
        if not (header and state.startswith(header)):  # most are like the one before
            header = state[: first + int.from_bytes(state[len(_MARKER) : first])]
            group = groups.setdefault(header, [])
        group.append(place)
    return list(groups.values())


def read_blocks(
    state: bytes, versions: Mapping[str, int], migrations: Iterable[Migration]
) -> Blocks:
    """The blocks that `versions` names and the state holds, migrated to those versions."""
    blocks = _unpack(state)
    for name, (version, _) in blocks.items():
        if version > versions.get(name, version):
            raise StateError(
                f"the block {name!r} of a key's state has version {version}, and this release "
                f"reads up to {versions[name]}: upgrade rfsstream"
            )
    for migrate in migrations:
        try:
            migrate(blocks)
        except ValueError as error:  # NumPy's, for bytes that do not fit the old type
            raise StateError(_DAMAGED) from error
    if any(block.version != versions.get(name, block.version) for name, block in blocks.items()):
        raise StateError(_DAMAGED)
    return {name: block for name, block in blocks.items() if name in versions}


class RowLayout:
    """Blocks of fixed size, laid out so that compiled code works on the stored bytes themselves.

    A batch's states become the rows of one matrix, and `spans` says where each block lies in a row.
    """

    def __init__(self, blocks: Sequence[Block], migrations: Sequence[Migration]) -> None:
        self._blocks = {block.name: block for block in blocks if block.count}
        self._versions = {name: block.version for name, block in self._blocks.items()}
        self._migrations = migrations
        self._empty = self._pack({})
        sizes = [_rounded_up(block.size) for block in blocks]
        self._header = self._empty[: len(self._empty) - sum(sizes)]
        starts = accumulate(sizes, initial=len(self._header))
        self.spans = {b.name: (at, at + b.size) for b, at in zip(blocks, starts, strict=False)}
        self._is_not_float = np.ones(len(self._empty) // _WORD, dtype=np.bool_)
        for name, block in self._blocks.items():
            # Where a word ends in a finite float of either width, it is a finite 64-bit float.
            firsts = self.spans[name][0] + block.dtype.itemsize * np.arange(block.count)
            ends = np.add.outer(firsts, np.fromiter(_float_ends(block.dtype), np.int64))
            self._is_not_float[ends[ends % _WORD == 0] // _WORD - 1] = False

    def rows(self, states: Sequence[bytes]) -> Bytes:
        """The states as a writable matrix, migrated where they need it."""
        header, width = self._header, len(self._empty)
        current = [
            state if len(state) == width and state.startswith(header) else self._migrated(state)
            for state in states
        ]
        rows = np.frombuffer(bytearray().join(current), np.uint8).reshape(len(states), width)
        if not self._finite_words(rows).all():
            raise StateError(_DAMAGED)
        return rows

    def store(self, rows: Bytes, states: list[bytes]) -> list[int]:
        """Write the rows back over the states, and return the places of any that overflowed.

        No input is known to overflow. If one does, its key starts afresh: stored as it is, the row
        would count as damaged, and one key's data would stop the whole worker.
        """
        joined, width = rows.tobytes(), rows.shape[1]
        states[:] = [joined[start : start + width] for start in range(0, len(joined), width)]
        if (finite := self._finite_words(rows)).all():
            return []
        overflowed: list[int] = np.flatnonzero(~finite.all(axis=1)).tolist()
        for place in overflowed:
            states[place] = self._empty
        return overflowed

    def block(self, row: Bytes, name: str) -> NDArray[Any]:
        """A view of one block's values, in one row or in each of several."""
        start, stop = self.spans[name]
        return row[..., start:stop].view(self._blocks[name].dtype) if stop > start else np.empty(0)

    def _finite_words(self, rows: Bytes) -> NDArray[np.bool_]:
        finite = np.isfinite(rows.view(np.float64))
        finite |= self._is_not_float
        return finite

    def _migrated(self, state: bytes) -> bytes:
        if not state:
            return self._empty
        blocks = read_blocks(state, self._versions, self._migrations)
        if any(len(block.data) != self._blocks[name].size for name, block in blocks.items()):
            raise StateError(_DAMAGED)
        return self._pack(blocks)

    def _pack(self, blocks: Blocks) -> bytes:
        return pack_blocks(
            {
                name: blocks.get(name) or Stored(block.version, bytes(block.size))
                for name, block in self._blocks.items()
            }
        )


def _unpack(state: bytes) -> Blocks:
    if not state.startswith(_MARKER):
        return {FORMAT_1: Stored(1, state)} if state else {}
    first = len(_MARKER) + 2
    end = first + int.from_bytes(state[len(_MARKER) : first])
    try:
        directory = _DIRECTORY.decode(state[first:end])
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise StateError(_DAMAGED) from error
    blocks, start = {}, _rounded_up(end)
    for name, version, size in directory:
        blocks[name] = Stored(version, state[start : start + size])
        start += _rounded_up(size)
    if start != len(state):
        raise StateError(_DAMAGED)
    return blocks


def _float_ends(dtype: np.dtype[Any], start: int = 0) -> Iterator[int]:
    """Where each float within a value of this type ends, in bytes."""
    if dtype.fields:
        for field, offset, *_ in dtype.fields.values():
            yield from _float_ends(field, start + offset)
    elif dtype.subdtype:
        for offset in range(0, dtype.itemsize, dtype.base.itemsize):
            yield from _float_ends(dtype.base, start + offset)
    elif dtype.kind == "f":
        yield start + dtype.itemsize


def _rounded_up(size: int) -> int:
    return size + -size % _WORD


def _padded(data: bytes) -> bytes:
    return data.ljust(_rounded_up(len(data)), b"\0")
