"""Protobuf's compiled schemas: linking them to their imports, and reading messages by them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
from google.protobuf.descriptor import Descriptor, FieldDescriptor, FileDescriptor
from google.protobuf.descriptor_pb2 import (
    DescriptorProto,
    FileDescriptorProto,
    FileDescriptorSet,
)
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass

from tickspill.core.arrays import Ints
from tickspill.ingest.decoders.custom.base import Places
from tickspill.ingest.decoders.custom.binary import plan as p
from tickspill.ingest.decoders.custom.binary.walks import EIGHT_BYTES, FOUR_BYTES, SIZED, VARINT
from tickspill.ingest.decoders.custom.mapping import Steps, Tree
from tickspill.ingest.decoders.custom.values import widened
from tickspill.ingest.limits import MAX_PROTOBUF_NESTING

_F = FieldDescriptor
_TYPES = {
    _F.TYPE_DOUBLE: (p.DOUBLE, 0, EIGHT_BYTES),
    _F.TYPE_FLOAT: (p.FLOAT, 0, FOUR_BYTES),
    _F.TYPE_INT64: (p.INTEGER, 0, VARINT),
    _F.TYPE_UINT64: (p.INTEGER, p.UNSIGNED, VARINT),
    _F.TYPE_SINT64: (p.INTEGER, p.ZIGZAG, VARINT),
    _F.TYPE_FIXED64: (p.INTEGER, p.UNSIGNED, EIGHT_BYTES),
    _F.TYPE_SFIXED64: (p.INTEGER, 0, EIGHT_BYTES),
    _F.TYPE_INT32: (p.INTEGER, p.NARROW, VARINT),
    _F.TYPE_UINT32: (p.INTEGER, p.NARROW | p.UNSIGNED, VARINT),
    _F.TYPE_SINT32: (p.INTEGER, p.NARROW | p.ZIGZAG, VARINT),
    _F.TYPE_FIXED32: (p.INTEGER, p.NARROW | p.UNSIGNED, FOUR_BYTES),
    _F.TYPE_SFIXED32: (p.INTEGER, p.NARROW, FOUR_BYTES),
    _F.TYPE_BOOL: (p.BOOLEAN, 0, VARINT),
    _F.TYPE_ENUM: (p.ENUM, p.NARROW, VARINT),
    _F.TYPE_STRING: (p.STRING, 0, SIZED),
    _F.TYPE_BYTES: (p.BYTES, 0, SIZED),
    _F.TYPE_MESSAGE: (p.RECORD, 0, SIZED),
    _F.TYPE_GROUP: (p.NULL, 0, -1),  # which no walk accepts
}
_WELL_KNOWN = (
    *("any", "api", "descriptor", "duration", "empty", "field_mask", "source_context", "struct"),
    *("timestamp", "type", "wrappers"),
)
# Confluent's serializers take it that a reader has these too, and register none of them.
_ASSUMED_FILES, _ASSUMED_TYPES = ("confluent/", "google/type/"), ("confluent.", "google.type.")
# Those of them that may hold a price or a size: each file's type, and its fields from number 1 on.
_AMOUNTS = {
    "confluent/type/decimal.proto": (
        "confluent.type.Decimal",
        {"value": _F.TYPE_BYTES, "precision": _F.TYPE_UINT32, "scale": _F.TYPE_INT32},
    ),
    "google/type/decimal.proto": ("google.type.Decimal", {"value": _F.TYPE_STRING}),
    "google/type/money.proto": (
        "google.type.Money",
        {"currency_code": _F.TYPE_STRING, "units": _F.TYPE_INT64, "nanos": _F.TYPE_INT32},
    ),
}
_EMPTY_FILE, _EMPTY = "google/protobuf/empty.proto", ".google.protobuf.Empty"
_HOW = "make one with `protoc --include_imports --descriptor_set_out=trade.desc trade.proto`"


class _Plan(p.Plan):
    def __init__(self, tree: Tree) -> None:
        super().__init__(tree)
        self.defaults: dict[Steps, int] = {}  # the node that stands for a field that is left out
        self.null, self.unknown = 1, 2
        self.nodes += [p.Node(p.NULL), p.Node(p.INTEGER, p.ODD)]


class ProtobufSchema:
    is_avro, deepest = False, MAX_PROTOBUF_NESTING

    def __init__(self, descriptor: Descriptor) -> None:
        self.name: str | None = descriptor.full_name
        self._descriptor, self._parse = descriptor, GetMessageClass(descriptor).FromString

    def plan(self, tree: Tree) -> p.Plan:
        plan = _Plan(tree)
        plan.nodes[0] = p.Node(p.RECORD, 0, *_add_fields(plan, self._descriptor, ()))
        return plan

    def complete(self, plan: p.Plan, places: Places, cells: Ints) -> None:
        """A field that is left out is zero or empty, or else null if it can be told to be unset."""
        assert isinstance(plan, _Plan)
        for steps in sorted(plan.slots, key=len):
            nodes, parent = cells[plan.slots[steps], 0], steps[:-1]
            if (left_out := nodes == p.NOWHERE).any():
                nodes[left_out] = plan.defaults[steps]
                if parent and parent != plan.tree.items:
                    nodes[np.equal(cells[plan.slots[parent], 0], plan.null)] = plan.null

    def decode(self, body: bytes) -> Any:
        try:
            return _View(self._parse(body))
        except (DecodeError, UnicodeError):
            raise ValueError(
                "the message is not valid Protobuf, as if a string is not UTF-8"
            ) from None


def _add_fields(plan: _Plan, message: Descriptor, steps: Steps | None) -> tuple[int, int]:
    def add(place: int, field: Any) -> None:
        path, (kind, marks, wire) = plan.tree.child(steps, field.name), _TYPES[field.type]
        listing = plan.list_marks(path, is_list=field.is_repeated)
        if listing == p.ITEMS and (kind != p.RECORD or _is_map(field)):
            listing = p.ODD
        marks |= listing
        if field.is_repeated:
            marks |= p.REPEATED
        inner = _add_fields(plan, field.message_type, path) if kind == p.RECORD else (0, 0)
        plan.nodes[place] = p.Node(kind, marks, *inner, plan.slot(path), field.number, wire)
        if path:
            unset = plan.unknown if field.has_default_value else plan.null
            plan.defaults[path] = unset if field.has_presence else place
            if kind == p.ENUM:
                values = field.enum_type.values
                plan.names[place] = {one.number: _enum_name(field, one.number) for one in values}

    fields = sorted(message.fields, key=lambda field: field.number)
    return plan.children(fields, add, message.full_name if steps is None else None), len(fields)


def _is_map(field: Any) -> bool:
    return field.message_type is not None and bool(field.message_type.GetOptions().map_entry)


def _enum_name(field: Any, number: int) -> str:
    value = field.enum_type.values_by_number.get(number)
    return str(value.name if value else number)


class _View(Mapping[str, Any]):
    """A message's fields by name. Only those that are asked for are converted."""

    def __init__(self, message: Any) -> None:
        self._message = message

    @property
    def _fields(self) -> Mapping[str, Any]:
        fields: Mapping[str, Any] = self._message.DESCRIPTOR.fields_by_name
        return fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, name: str) -> Any:
        field, value = self._fields[name], getattr(self._message, name)
        if _is_map(field):
            inner = field.message_type.fields_by_name["value"]
            return {str(key): _plain(inner, value[key]) for key in value}
        if field.is_repeated:
            return [_plain(field, one) for one in value]
        is_unset = field.has_presence and not self._message.HasField(name)
        return None if is_unset and not field.has_default_value else _plain(field, value)


def _plain(field: Any, value: Any) -> Any:
    if field.message_type is not None:
        return _View(value)
    if field.type == _F.TYPE_ENUM:
        return _enum_name(field, value)
    return widened(value) if field.type == _F.TYPE_FLOAT else value


def from_set(content: bytes) -> list[FileDescriptor]:
    """The files of a descriptor set. Raises `ValueError` if it is none."""
    try:
        files = FileDescriptorSet.FromString(content).file
    except DecodeError:
        raise ValueError(f"it is no descriptor set: {_HOW}") from None
    if not files:
        raise ValueError(f"it is no descriptor set: {_HOW}")
    return _linked(files)


def from_files(named: Sequence[tuple[str, bytes]]) -> list[FileDescriptor]:
    """Link compiled files, each given with the name by which others import it."""
    try:
        files = [FileDescriptorProto.FromString(content) for _, content in named]
    except DecodeError:
        raise ValueError("it is no Protobuf descriptor") from None
    for file, (name, _) in zip(files, named, strict=True):
        file.name = name
    return _linked(files)


def message_types(file: FileDescriptor) -> dict[tuple[int, ...], Descriptor]:
    """A file's message types by their indexes, which is how Confluent's header names one."""

    def within(
        messages: Iterable[DescriptorProto], scope: str, indexes: tuple[int, ...]
    ) -> Iterator[tuple[tuple[int, ...], Descriptor]]:
        for index, message in enumerate(messages):
            name = f"{scope}.{message.name}".lstrip(".")
            yield (*indexes, index), file.pool.FindMessageTypeByName(name)
            yield from within(message.nested_type, name, (*indexes, index))

    source = FileDescriptorProto.FromString(file.serialized_pb)
    return dict(within(source.message_type, source.package, ()))


def _linked(files: Sequence[FileDescriptorProto]) -> list[FileDescriptor]:
    pool, known, added = DescriptorPool(), _built_in(), set()
    known |= {file.name: file for file in files}

    def add(file: FileDescriptorProto) -> None:
        if file.name in added:
            return
        added.add(file.name)
        _do_without_assumed(file, known.keys())
        for name in file.dependency:
            if name not in known:
                raise ValueError(f"it imports {name}, but does not hold it: {_HOW}")
            add(known[name])
        pool.Add(file)

    try:
        for file in files:
            add(file)
        return [pool.FindFileByName(file.name) for file in files]
    except (TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"it is no valid Protobuf schema: {str(error)[:200]}") from None


def _built_in() -> dict[str, FileDescriptorProto]:
    modules = (import_module(f"google.protobuf.{name}_pb2") for name in _WELL_KNOWN)
    files = [FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb) for module in modules]
    for name, (type_name, fields) in _AMOUNTS.items():
        package, _, short = type_name.rpartition(".")
        files.append(FileDescriptorProto(name=name, package=package, syntax="proto3"))
        message = files[-1].message_type.add(name=short)
        for number, (field, kind) in enumerate(fields.items(), 1):
            message.field.add(name=field, number=number, type=kind)
    return {file.name: file for file in files}


def _do_without_assumed(file: FileDescriptorProto, known: Iterable[str]) -> None:
    """Fields of the types that we lack become empty messages, or numbers if they are enums."""
    lacking = {name for name in file.dependency if name.startswith(_ASSUMED_FILES)} - {*known}
    if not lacking:
        return
    public = [file.dependency[index] for index in file.public_dependency]
    file.dependency[:] = sorted({*file.dependency, _EMPTY_FILE} - lacking)
    file.public_dependency[:] = [i for i, name in enumerate(file.dependency) if name in public]
    amounts = {type_name for type_name, _ in _AMOUNTS.values()}
    messages = list(file.message_type)
    while messages:
        message = messages.pop()
        messages += message.nested_type
        for field in message.field:
            name = field.type_name.lstrip(".")
            if not name.startswith(_ASSUMED_TYPES) or name in amounts:
                continue
            if field.type == field.TYPE_ENUM:
                field.type = field.TYPE_INT32
                field.ClearField("type_name")
            else:
                field.type_name = _EMPTY
