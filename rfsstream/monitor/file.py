"""The file that `Monitor.save` writes: a signature, a version, a CRC-32, and MessagePack."""

import os
import struct
import uuid
import zlib
from pathlib import Path
from typing import Any

import msgspec

from rfsstream.errors import StateError

VERSION = 1
_SIGNATURE = b"rfsstream monitor\n"
_HEADER = struct.Struct(f">{len(_SIGNATURE)}sHI")


class Saved(msgspec.Struct):
    settings: dict[str, Any]  # as in a config file
    models: dict[str, bytes]  # the model files, by the paths that the settings give
    entries: dict[bytes, bytes]  # the state, as a worker stores it, with versions of its own
    events: int  # how many were numbered
    columns: dict[str, list[str]]  # of each key's first data frame, where no setting names them


def encode(saved: Saved) -> bytes:
    body = msgspec.msgpack.encode(saved)
    return _HEADER.pack(_SIGNATURE, VERSION, zlib.crc32(body)) + body


def decode(data: bytes, name: str) -> Saved:
    if not data.startswith(_SIGNATURE):
        raise StateError(f"{name} is damaged, or is not a file that Monitor.save wrote")
    body = data[_HEADER.size :]
    _, version, checksum = _HEADER.unpack_from(data) if body else (None, 0, None)
    if checksum != zlib.crc32(body) or version < 1:
        raise StateError(f"{name} is damaged or cut short: its checksum is wrong")
    if version > VERSION:
        raise StateError(
            f"{name} has format {version}, and this release reads up to {VERSION}: "
            "upgrade rfsstream"
        )
    try:
        return msgspec.msgpack.decode(body, type=Saved)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise StateError(f"{name} is damaged: {error}") from error


def write(path: Path, data: bytes) -> None:
    """Replace the file in one step, so that a crash leaves the earlier one whole."""
    path = path.resolve()
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("xb") as file:
            if path.is_file():
                scratch.chmod(path.stat().st_mode)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)
