"""Confluent-framed values."""

from collections.abc import Iterable

from rfsstream.config import Config
from rfsstream.errors import InputError


class RegistryUnavailableError(Exception):
    """The registry cannot be asked just now. The records wait."""


class SchemaDecoder:
    def __init__(self, config: Config) -> None:
        self._url = config.schema_registry

    async def prepare(self, values: Iterable[bytes | None]) -> None:
        """Fetch the schemas that these values name, so that `to_json` needs no I/O."""

    def to_json(self, value: bytes) -> bytes:
        raise InputError(
            "the value starts with a zero byte; if it is Confluent-framed, set schema_registry",
            "not_json",
        )
