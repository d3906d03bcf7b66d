"""Fetching schemas from a Confluent-compatible registry. This needs the `registry` extra."""

import asyncio
import logging
import os
from collections.abc import Callable
from urllib.parse import urlsplit

from confluent_kafka.schema_registry import AsyncSchemaRegistryClient, Schema
from confluent_kafka.schema_registry.error import SchemaRegistryError

from rfsstream.config import ENVIRONMENT_PREFIX, Config
from rfsstream.errors import SettingsError
from rfsstream.kafka.avro import AvroReader

USERNAME_VARIABLE = ENVIRONMENT_PREFIX + "SCHEMA_REGISTRY_USERNAME"
PASSWORD_VARIABLE = ENVIRONMENT_PREFIX + "SCHEMA_REGISTRY_PASSWORD"

_TIMEOUT_SECONDS = 10
_MAX_REFERENCES = 100
# The registry's own codes for no such subject, version and schema. Any other 404 is a wrong URL.
_NOT_FOUND = (40401, 40402, 40403)
_ADVICE = {
    401: f"check {USERNAME_VARIABLE} and {PASSWORD_VARIABLE}",
    403: "this user may not read schemas",
    404: "check schema_registry",
}

logging.getLogger("httpx2").setLevel(logging.WARNING)  # it narrates every request


class Registry:
    def __init__(self, url: str, config: Config) -> None:
        _check_urls(url)
        username = os.environ.get(USERNAME_VARIABLE) or None
        settings = {
            "url": url,
            "timeout": _TIMEOUT_SECONDS,
            "max.retries": 0,  # the partition tries again, at its own pace
            "basic.auth.user.info": username and f"{username}:{os.getenv(PASSWORD_VARIABLE, '')}",
            "ssl.ca.location": config.schema_registry_ca or config.tls_ca,
            "ssl.certificate.location": config.tls_cert,
            "ssl.key.location": config.tls_cert and config.tls_key,
        }
        try:
            self._client = AsyncSchemaRegistryClient(
                {k: v for k, v in settings.items() if v is not None}
            )
        except OSError as error:
            raise SettingsError(f"schema_registry_ca: cannot load it: {error}") from error

    async def reader(self, schema_id: int) -> Callable[[bytes], bytes]:
        """A function from this schema's payloads to JSON.

        Raises `ValueError` if there can be none, and `ConnectionError` if there is no telling.
        """
        schema, references = await self._fetch(schema_id)
        if schema.schema_type == "JSON":
            return bytes
        if not _is_avro(schema):
            raise ValueError(f"it is {schema.schema_type!r:.40}; send Avro, JSON Schema or JSON")
        if len(references) > _MAX_REFERENCES:
            raise ValueError(f"it refers to more than {_MAX_REFERENCES} other schemas")
        try:
            return AvroReader(schema.schema_str or "", references)
        except Exception as error:
            raise ValueError(str(error)[:200]) from error

    async def _fetch(self, schema_id: int) -> tuple[Schema, list[str]]:
        try:
            async with asyncio.timeout(2 * _TIMEOUT_SECONDS):
                schema = await self._client.get_schema(schema_id)
                if schema.schema_str is None:
                    raise ValueError("its answer holds no schema: check schema_registry")
                return schema, await self._references(schema, set()) if _is_avro(schema) else []
        except SchemaRegistryError as error:
            if error.error_code in _NOT_FOUND:
                raise ValueError("the registry lacks it, or a schema that it refers to") from error
            advice = _ADVICE.get(status := error.http_status_code, "it is failing")
            raise ConnectionError(f"it answered HTTP {status}: {advice}") from error
        except Exception as error:  # the client passes on whatever an odd answer causes
            raise ConnectionError(f"{type(error).__name__} {str(error)[:200]}") from error
        finally:
            await self._client.clear_caches()  # they have no bound

    async def _references(self, schema: Schema, seen: set[object]) -> list[str]:
        """The schemas that this one uses, each after those that it uses in turn."""
        texts: list[str] = []
        for reference in schema.references or ():
            subject, version = reference.subject or "", reference.version or 1
            if (subject, version) not in seen and len(seen) <= _MAX_REFERENCES:
                seen.add((subject, version))
                used = (await self._client.get_version(subject, version, deleted=True)).schema
                texts += [*await self._references(used, seen), used.schema_str or ""]
        return texts


def _is_avro(schema: Schema) -> bool:
    return schema.schema_type in (None, "AVRO")


def _check_urls(urls: str) -> None:
    # The text is not shown, since it may hold a password.
    if "@" in urls:
        raise SettingsError(
            f"schema_registry: put credentials in {USERNAME_VARIABLE} and {PASSWORD_VARIABLE}, "
            "not in the URL"
        )
    try:
        parts = [urlsplit(url.strip()) for url in urls.split(",")]
        is_valid = all(p.scheme in ("http", "https") and p.hostname and p.port != 0 for p in parts)
    except ValueError:
        is_valid = False
    if not is_valid:
        raise SettingsError("schema_registry: give a URL such as http://127.0.0.1:8081")
