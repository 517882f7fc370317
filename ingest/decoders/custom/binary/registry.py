"""Schemas by id, from a registry that has Confluent's REST API."""

import os
import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import quote, urlencode

import msgspec

from tickspill.core.errors import UsageError
from tickspill.ingest import web_client
from tickspill.ingest.decoders.custom.base import SchemaUnavailableError
from tickspill.ingest.mapping_settings import REGISTRY_PASSWORD_VARIABLE, REGISTRY_USERNAME_VARIABLE

_NOT_FOUND = (40401, 40402, 40403)  # the subject, its version, or the schema
_REFUSALS = (400, 403, 404, 422)  # what some registries answer for an unknown id
_LARGEST_ID = 2**31 - 1
_MOST_REFERENCES = 256
_CONTEXT = re.compile(r":\.[^:]*:")  # begins a subject that is outside the default context

# By registry and subject, the path and query of the last request for an id that was answered.
_last_found: dict[tuple[str, str | None], tuple[str, dict[str, str]]] = {}


class SchemaRefusedError(SchemaUnavailableError):
    """Either the id is a stray one, or we lack a right. Only the answers for other ids can tell."""

    def __init__(self, text: str, status: int) -> None:
        super().__init__(text)
        self.status = status


class _Reference(msgspec.Struct):
    name: str
    subject: str
    version: int


class _Entry(msgspec.Struct, rename="camel"):
    schema: str
    subject: str | None = None
    schema_type: str | None = None
    references: list[_Reference] | None = None


class Registered(NamedTuple):
    encoding: str
    text: str
    references: tuple[tuple[str, str], ...]  # each name and text, after those that it refers to


def registry_login() -> tuple[str, str] | None:
    user, password = map(os.environ.get, (REGISTRY_USERNAME_VARIABLE, REGISTRY_PASSWORD_VARIABLE))
    if bool(user) != bool(password):
        raise UsageError(
            f"the schema registry needs both {REGISTRY_USERNAME_VARIABLE} and "
            f"{REGISTRY_PASSWORD_VARIABLE}, or neither"
        )
    return (user, password) if user and password else None


@lru_cache(1024)
def fetch_schema(
    url: str, schema_id: int, subject: str | None = None, strict: bool | None = None
) -> Registered:
    """Raises `ValueError` only if the id is to blame, and otherwise `SchemaUnavailableError`.

    Ids are unique only within one of a registry's contexts. The `subject` tells it which is meant.
    """
    if schema_id > _LARGEST_ID:
        raise ValueError(f"unknown schema: {schema_id} is too large to be a schema's id")
    registry, lacking = _Registry(url, strict), f"schema id {schema_id}"
    entry, scope = registry.find(schema_id, subject)
    encoding, query = (entry.schema_type or "avro").lower(), {}
    if encoding == "protobuf":  # compiled, since the library cannot read .proto text
        query = {"format": "serialized"}
        entry = registry.get(f"schemas/ids/{schema_id}", scope | query, lacking)
    context = _CONTEXT.match(entry.subject or "")
    seen: set[tuple[str, int]] = set()
    references: list[tuple[str, str]] = []

    def follow(entry: _Entry) -> None:
        for one in entry.references or ():
            if (one.subject, one.version) not in seen:
                seen.add((one.subject, one.version))
                if len(seen) > _MOST_REFERENCES:
                    raise ValueError(f"schema id {schema_id} has too many references")
                name = one.subject
                if context and not _CONTEXT.match(name):
                    name = context[0] + name
                path = f"subjects/{quote(name, safe='')}/versions/{one.version}"
                what = f"version {one.version} of {one.subject}, to which {lacking} refers"
                follow(found := registry.get(path, query | {"deleted": "true"}, what))
                references.append((one.name, found.schema))

    follow(entry)
    return Registered(encoding, entry.schema, tuple(references))


def too_old(url: str) -> SchemaUnavailableError:
    return SchemaUnavailableError(
        f"the schema registry at {url} does not serve compiled Protobuf schemas "
        "(format=serialized): upgrade it, or give the feed a `schema` file instead"
    )


class _Registry(NamedTuple):
    url: str
    strict: bool | None

    def find(self, schema_id: int, subject: str | None) -> tuple[_Entry, dict[str, str]]:
        """The schema, and the query that found it."""
        path, what = f"schemas/ids/{schema_id}", f"schema id {schema_id}"
        # A producer may name its subjects after the type of message, and not after the topic.
        scopes = [{"subject": subject}, {}] if subject else [{}]
        for scope in scopes:
            try:
                entry = self.get(path, scope, what)
            except (ValueError, SchemaRefusedError) as error:
                failure = error
            else:
                _last_found[self.url, subject] = path, scope
                return entry, scope
        if isinstance(failure, SchemaRefusedError) and self._still_serves(subject):
            raise ValueError(
                f"unknown schema: the schema registry at {self.url} refuses {what} "
                f"(HTTP {failure.status}), although it serves others"
            )
        raise failure

    def _still_serves(self, subject: str | None) -> bool:
        """Whether it gives a schema that it has given before, for the same topic."""
        if known := _last_found.get((self.url, subject)):
            with suppress(ValueError, SchemaUnavailableError):
                self.get(*known, "schema")
                return True
        return False

    def get(self, path: str, query: dict[str, str], what: str) -> _Entry:
        registry = f"the schema registry at {self.url}"
        address = f"{self.url.rstrip('/')}/{path}?{urlencode(query)}".rstrip("?")
        try:
            status, body = web_client.ask(address, registry_login(), strict=self.strict)
        except OSError as error:
            raise SchemaUnavailableError(f"cannot reach {registry} ({error})") from None
        if status == 404 and body.get("error_code") in _NOT_FOUND:
            raise ValueError(f"unknown schema: {registry} has no {what}")
        if status == 501 and "format" in query:
            raise too_old(self.url)
        with suppress(msgspec.ValidationError):
            return msgspec.convert(body if status == 200 else {}, _Entry)
        if status in (401, 403):
            text = (
                f"{registry} refused the login for {what} (HTTP {status}): check "
                f"{REGISTRY_USERNAME_VARIABLE}, {REGISTRY_PASSWORD_VARIABLE} and the user's rights"
            )
        else:
            text = (
                f"{registry} gave no schema (HTTP {status}): check that it is well, and the feed's "
                "`schema_registry`"
            )
        if status in _REFUSALS:
            raise SchemaRefusedError(text, status)
        raise SchemaUnavailableError(text)
