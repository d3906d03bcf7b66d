"""A key's state as entries. What its detector has learned is stored in one of three ways.

- Within the key's own entry.
- In parts, which are entries of their own, if it is too large for one Kafka record.
- As a patch in the key's entry, against a snapshot that is seldom written. That is its one part,
  and is an LZ4 block after its length.
"""

from collections.abc import Callable

import cramjam
from msgspec.structs import replace

from rfsstream.errors import StateError
from rfsstream.pipeline.state.entries import (
    KEY,
    PART,
    Changes,
    checksum_of,
    corrupt,
    decode_value,
    encode_value,
)
from rfsstream.pipeline.state.model import KeyState, PartsBlock, PatchBlock
from rfsstream.pipeline.state.patches import WORD, apply_patch, make_patch

Read = Callable[[bytes], bytes | None]  # an entry's value, by its name

_PART_BYTES = 384 << 10  # with the rest of a key, well within Kafka's default limit on a record
_LARGEST_PATCH = 0.4  # of the state. One that stopped growing above this would stay for good
_LEAST_PATCHED = 1024  # below this, a second entry costs more than it saves


def entry_names(keys: list[str]) -> list[bytes]:
    """Those that most keys have: their own, and a snapshot's."""
    return [KEY + key.encode() for key in keys] + [_part_name(key, 0) for key in keys]


def read_state(key: str, read: Read) -> KeyState | None:
    name = KEY + key.encode()
    if (data := read(name)) is None:
        return None
    state = decode_value(name, data, KeyState)
    try:
        if state.patch:
            state.detector.learned = _patched(key, state.patch, read)
        elif state.parts:
            parts = (_read_part(name, read)[0] for name in _part_names(key, state))
            state.detector.learned = b"".join(parts)
    except (ValueError, cramjam.DecompressionError) as error:
        raise corrupt(name, str(error)) from error  # it is this entry that a user must give up
    return state


def write_state(key: str, state: KeyState, changes: Changes) -> int:
    """Add its entries to the changes. Returns about how many bytes it holds in memory."""
    size = len(state.detector.learned)
    if _is_patchable(state):
        stored, held_apart = _as_patch(key, state, changes)
    else:
        delete_parts(key, state, changes)
        is_large = size > _PART_BYTES
        stored, held_apart = (_in_parts(key, state, changes), size) if is_large else (state, 0)
    changes[KEY + key.encode()] = encoded = encode_value(stored)
    return held_apart + len(encoded) + len(key)


def delete_parts(key: str, state: KeyState, changes: Changes) -> None:
    if state.parts or state.patch:
        changes |= dict.fromkeys(_part_names(key, state))
        state.parts = state.patch = None


def _read_part(name: bytes, read: Read) -> tuple[bytes, int]:
    """Its bytes, and its entry's checksum."""
    if (data := read(name)) is None:
        raise ValueError(f"its part {name!r} is missing")
    try:
        return decode_value(name, data, bytes), checksum_of(data)
    except StateError as error:
        raise ValueError(f"its part {name!r} is damaged, or of a newer release") from error


def _patched(key: str, patch: PatchBlock, read: Read) -> bytes:
    if patch.checksum is not None:
        packed, checksum = _read_part(_part_name(key, 0), read)
        if checksum != patch.checksum:
            raise ValueError("its patch is for another snapshot")
        patch.snapshot = bytes(cramjam.lz4.decompress_block(packed))
    learned, patch.changes = apply_patch(patch.snapshot, patch.changes), b""
    return learned


def _is_patchable(state: KeyState) -> bool:
    """`rfsstream keys` reads no snapshots, so a patch needs the overview beside it."""
    size = len(state.detector.learned)
    fits = _LEAST_PATCHED <= size <= _PART_BYTES and not size % WORD
    return fits and state.detector.overview is not None and not state.parts


def _as_patch(key: str, state: KeyState, changes: Changes) -> tuple[KeyState, int]:
    """Returns what is to be stored, and how many more bytes than that the key holds in memory."""
    learned = state.detector.learned
    patch = state.patch or PatchBlock(written=len(learned))
    patch = state.patch = _next_patch(key, patch, learned, changes)
    detector, stored_patch = replace(state.detector, learned=b""), replace(patch, snapshot=b"")
    held_apart = len(learned) + len(patch.snapshot) - len(patch.changes)
    patch.changes = b""
    return replace(state, detector=detector, patch=stored_patch), held_apart


def _next_patch(key: str, patch: PatchBlock, learned: bytes, changes: Changes) -> PatchBlock:
    """Patches grow. A new snapshot is due when one would raise the mean size of a write."""
    patch.changes = make_patch(patch.snapshot, learned)
    size = len(patch.changes)
    if size * patch.writes < patch.written and size < _LARGEST_PATCH * len(learned):
        patch.writes, patch.written = patch.writes + 1, patch.written + size
        return patch
    changes[_part_name(key, 0)] = data = encode_value(bytes(cramjam.lz4.compress_block(learned)))
    return PatchBlock(make_patch(learned, learned), checksum_of(data), 1, len(data), learned)


def _in_parts(key: str, state: KeyState, changes: Changes) -> KeyState:
    """Returns what is left to store."""
    learned = state.detector.learned
    starts = range(0, len(learned), _PART_BYTES)
    state.parts = PartsBlock(len(starts))
    for name, start in zip(_part_names(key, state), starts, strict=True):
        changes[name] = encode_value(learned[start : start + _PART_BYTES])
    return replace(state, detector=replace(state.detector, learned=b""))


def _part_names(key: str, state: KeyState) -> list[bytes]:
    has_snapshot = state.patch is not None and state.patch.checksum is not None
    return [_part_name(key, n) for n in range(state.parts.count if state.parts else has_snapshot)]


def _part_name(key: str, number: int) -> bytes:
    return PART + key.encode() + number.to_bytes(4)
