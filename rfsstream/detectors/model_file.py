"""The model file: versioned JSON that holds numbers and names, and never code."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from rfsstream.errors import FitError, SettingsError

FORMAT = "rfsstream-model"
VERSION = 1
MAX_MODEL_BYTES = 32 << 20


class _Header(msgspec.Struct, frozen=True):
    """What every version starts with."""

    format: str
    version: int


class ModelFile(_Header, frozen=True):
    """`detector`, `settings` and `model` are the arguments of `build_detector`."""

    detector: str
    settings: dict[str, Any]
    model: dict[str, Any]
    features: list[str] = []  # the names of the columns that were fitted to, where known
    diagnostics: dict[str, Any] = {}


def encode_model(
    detector: str,
    settings: Mapping[str, Any] | msgspec.Struct,
    model: Mapping[str, Any] | msgspec.Struct,
    features: Sequence[str] = (),
    diagnostics: Mapping[str, Any] | None = None,
) -> bytes:
    parts = msgspec.to_builtins(
        [settings, model, list(features), diagnostics or {}], enc_hook=lambda value: value.tolist()
    )
    data = msgspec.json.format(msgspec.json.encode(ModelFile(FORMAT, VERSION, detector, *parts)))
    if len(data) >= MAX_MODEL_BYTES:
        raise FitError(f"the model is larger than {MAX_MODEL_BYTES >> 20} MiB: fit to less history")
    return data + b"\n"


def decode_model(data: bytes) -> ModelFile:
    """Read the file's frame. `build_detector` checks the settings and parameters within it."""
    if len(data) > MAX_MODEL_BYTES:
        raise SettingsError(f"the model file is larger than the {MAX_MODEL_BYTES >> 20} MiB limit")
    data = data.removeprefix(b"\xef\xbb\xbf")  # some editors add a byte-order mark
    try:
        _check(msgspec.json.decode(data, type=_Header))
        return msgspec.json.decode(data, type=ModelFile)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise SettingsError(
            f"the model file is corrupt, or was not written by `rfsstream fit`: {error}"
        ) from error


def _check(header: _Header) -> None:
    if header.format != FORMAT or header.version < 1:
        raise SettingsError(f"this is not a model file: expected format {FORMAT!r}, from version 1")
    if header.version > VERSION:
        raise SettingsError(
            f"the model file has version {header.version}, newer than the {VERSION} that this "
            "release reads: upgrade rfsstream, or fit the model again"
        )
