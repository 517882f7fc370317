"""Which schema a message has, by its header or else by the feed's file.

Confluent's header is a zero byte and the schema's id in four bytes. For Protobuf, the indexes of
the message type within the schema follow, as zigzag varints after their count; no index means [0].
"""

from base64 import b64decode
from functools import lru_cache

import numpy as np
from google.protobuf.descriptor import Descriptor

from tickspill.core.arrays import Ints
from tickspill.ingest.decoders.custom.base import SchemaUnavailableError
from tickspill.ingest.decoders.custom.binary import protobuf
from tickspill.ingest.decoders.custom.binary.avro import AvroSchema
from tickspill.ingest.decoders.custom.binary.messages import Schema
from tickspill.ingest.decoders.custom.binary.protobuf import ProtobufSchema
from tickspill.ingest.decoders.custom.binary.registry import Registered, fetch_schema, too_old
from tickspill.ingest.decoders.payloads import Payloads
from tickspill.ingest.limits import MAX_PROTOBUF_NESTING
from tickspill.ingest.settings import FeedSettings

_ID_END = 5
_LONGEST_VARINT = 10


def header_of(feed: FeedSettings, message: bytes) -> bytes:
    """The bytes that name the message's schema. Raises `ValueError` if there are none."""
    if not message.startswith(b"\0"):
        raise ValueError(
            "the message does not begin with a schema's id: if it is bare, give the feed a "
            "`schema` file in place of `schema_registry`"
        )
    size = _indexes(message)[1] if feed.encoding == "protobuf" else _ID_END
    if len(message) < size:
        raise ValueError("the message is truncated: it ends within its schema's id")
    return message[:size]


def schema_for(feed: FeedSettings, header: bytes, wanted: frozenset[str]) -> Schema:
    """Raises `ValueError` if the message is to blame, and otherwise `SchemaUnavailableError`."""
    if feed.schema_registry is None:
        schema, indexes = from_file(feed, wanted)
        if header and _indexes(header)[0] != indexes:
            raise ValueError(f"the message's header says that it is no {schema.name}")
        return schema
    schema_id = int.from_bytes(header[1:_ID_END])
    found = fetch_schema(feed.schema_registry, schema_id, feed.subject, feed.ssl_strict)
    try:
        if found.encoding != feed.encoding:
            raise ValueError(
                f"it is {found.encoding}, and the feed's `encoding` is {feed.encoding}"
            )
        if found.encoding == "avro":
            schema = _avro(found.text, tuple(text for _, text in found.references), wanted)
        elif descriptor := _registered_types(feed.schema_registry, found).get(_indexes(header)[0]):
            schema = ProtobufSchema(descriptor)
        else:
            raise ValueError("it has no message type with the indexes in the message's header")
    except ValueError as error:
        raise ValueError(f"schema id {schema_id} cannot be used: {error}") from None
    return schema


def by_type(schema: Schema, bodies: Payloads) -> list[tuple[str | None, Ints]]:
    """The places of the messages of each type. An Avro union has a type for each of its branches.

    A message that names no branch has no type, and is left for the walk to refuse.
    """
    if not (isinstance(schema, AvroSchema) and schema.branches):
        return [(schema.name, np.arange(len(bodies)))]
    # The branch's number comes first, as a zigzag varint.
    data, numbers = np.frombuffer(bodies.data or b" ", np.uint8), np.zeros(len(bodies), np.int64)
    goes_on = np.ones(len(bodies), np.bool_)
    for place in range(_LONGEST_VARINT):
        byte = data.take(bodies.starts + place, mode="clip").astype(np.int64)
        numbers[goes_on] |= (byte[goes_on] & 0x7F) << 7 * place
        numbers[goes_on & (bodies.lengths <= place)] = -1
        if not (goes_on := goes_on & (byte >= 0x80)).any():
            break
    numbers[(numbers % 2 == 1) | (numbers >= 2 * len(schema.branches))] = -1
    return [
        (schema.branches[number // 2] if number >= 0 else None, np.flatnonzero(numbers == number))
        for number in np.unique(numbers).tolist()
    ]


def from_file(feed: FeedSettings, wanted: frozenset[str]) -> tuple[Schema, tuple[int, ...]]:
    """The feed's schema as its file now has it, and its indexes there."""
    assert feed.schema_file
    try:
        content = feed.schema_file.read_bytes()
        if feed.encoding == "avro":
            schema = _avro(content, (), wanted)
            names = schema.branches or [schema.name or "none"]
            if not any(is_meant(name, feed.message) for name in names):
                raise ValueError(f"set `message` to one of its types: {', '.join(names)}")
            return schema, ()
        return _from_set(content, feed.message)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SchemaUnavailableError(f"cannot use the schema {feed.schema_file}: {cause}") from None


_avro = lru_cache(256)(AvroSchema)


@lru_cache(16)
def _from_set(content: bytes, message: str | None) -> tuple[Schema, tuple[int, ...]]:
    files = protobuf.from_set(content)
    # protoc puts the file that it was asked for after that file's imports.
    types = [pair for file in files[::-1] for pair in protobuf.message_types(file).items()]
    own = [(at, one) for at, one in types if one.file is files[-1] and len(at) == 1]
    meant = [(at, one) for at, one in types if is_meant(one.full_name, message)] if message else own
    if len(meant) != 1:
        names = ", ".join(one.full_name for _, one in meant or own)
        raise ValueError(f"set `message` to one of its types, such as {names}")
    return ProtobufSchema(meant[0][1]), meant[0][0]


@lru_cache(256)
def _registered_types(url: str, found: Registered) -> dict[tuple[int, ...], Descriptor]:
    try:
        texts = (*found.references, ("tickspill-registered.proto", found.text))
        named = [(name, b64decode(text, validate=True)) for name, text in texts]
    except ValueError:
        fetch_schema.cache_clear()  # so that an upgrade is noticed
        raise too_old(url) from None
    return protobuf.message_types(protobuf.from_files(named)[-1])


def is_meant(name: str, message: str | None) -> bool:
    """Whether a type's full name is the one that the feed's `message` gives, in full or short."""
    return message is None or f".{name}".endswith(f".{message}")


def _indexes(message: bytes) -> tuple[tuple[int, ...], int]:
    """The indexes of the Protobuf message type, and the place where they end."""
    numbers: list[int] = []
    number = shift = 0
    for at, byte in enumerate(message[_ID_END : _ID_END + MAX_PROTOBUF_NESTING], _ID_END + 1):
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            numbers.append((number >> 1) ^ -(number & 1))
            number = shift = 0
            if len(numbers) == numbers[0] + 1:
                return tuple(numbers[1:]) or (0,), at
    raise ValueError("the message is truncated, or its header does not name a message type")
