"""The keys of a feed with `format = "custom"`, which say where its messages hold a trade."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from tickspill.core.options import Options

REGISTRY_USERNAME_VARIABLE = "TICKSPILL_REGISTRY_USERNAME"
REGISTRY_PASSWORD_VARIABLE = "TICKSPILL_REGISTRY_PASSWORD"

KEY, TIMESTAMP, MESSAGE = "@key", "@timestamp", "@message"
ANY_VALUE = "*"
_MOST_STEPS = 16
_MOST_CONDITIONS = 16


class FieldPath(NamedTuple):
    """The way to a value, from the trade or else from its `origin`."""

    origin: str
    steps: tuple[str, ...]

    @classmethod
    def of(cls, text: str) -> Self:
        steps = [step.replace("\\.", ".") for step in re.split(r"(?<!\\)\.", text)]
        origin = steps.pop(0) if steps[0] in (KEY, TIMESTAMP, MESSAGE) else ""
        if not all(steps) or bool(steps) == (origin in (KEY, TIMESTAMP)):
            raise ValueError(
                f'{text!r} is no path: write it like "after.px", "{KEY}" or "{TIMESTAMP}"'
            )
        if len(steps) > _MOST_STEPS:
            raise ValueError(f"a path may have {_MOST_STEPS} steps at most")
        return cls(origin, tuple(steps))

    def then(self, step: str) -> Self:
        return self._replace(steps=(*self.steps, step))

    def __str__(self) -> str:
        steps = (step.replace(".", "\\.") for step in self.steps)
        return ".".join(filter(None, (self.origin, *steps)))


def check_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        is_good = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_good = False
    # Not quoted, since it may hold a password.
    if not is_good or "@" in parts.netloc or not re.fullmatch(r"[!-~]+", url):
        raise ValueError('write it like "https://host:8081", with no user or password')
    return url


def _check_path(text: str) -> str:
    FieldPath.of(text.removesuffix("?"))
    return text


def _spelled(value: object) -> str:
    if not isinstance(value, str | int):
        raise ValueError("compare with a string, a whole number, true or false")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _listed(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _flat(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML makes tables of a dotted key that has no quotes."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


Url = Annotated[str, AfterValidator(check_url)]
_PathText = Annotated[str, AfterValidator(_check_path)]
_Paths = Annotated[tuple[_PathText, ...], BeforeValidator(_listed), Field(max_length=4)]
_Values = Annotated[
    tuple[Annotated[str, BeforeValidator(_spelled), Field(min_length=1)], ...],
    BeforeValidator(_listed),
    Field(min_length=1),
]
_Where = Annotated[
    dict[_PathText, _Values],
    BeforeValidator(lambda table: dict(_flat(table)) if isinstance(table, dict) else table),
    Field(max_length=_MOST_CONDITIONS),
]
_Scale = Annotated[float, Field(ge=1e-30, le=1e30)]


class FieldPaths(Options):
    """Of several paths, the first that has a value counts. One that ends in ? may be absent.

    A path that a message lacks is tried as an expression of other paths.
    """

    symbol: _Paths = Field(min_length=1)
    time: _Paths = Field(min_length=1)
    price: _Paths = Field(min_length=1)
    size: _Paths = Field(min_length=1)
    id: _Paths = ()
    venue: _Paths = ()
    side: _Paths = ()
    conditions: _Paths = ()
    cancel: _Paths = ()


class MappingSettings(Options):
    model_config = ConfigDict(serialize_by_alias=True)

    encoding: Literal["json", "avro", "protobuf"] = "json"
    # Absolute, since a command may hand its settings to a daemon that runs elsewhere.
    schema_file: Annotated[Path, AfterValidator(Path.absolute)] | None = Field(None, alias="schema")
    schema_registry: Url | None = None
    ssl_strict: bool | None = None
    message: str | None = Field(None, min_length=1)
    items: _PathText | None = None
    where: _Where = Field(default_factory=dict)
    price_scale: _Scale | None = None
    size_scale: _Scale | None = None
    decimals: Literal["base64"] | None = None
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    sides: dict[str, Literal["buy", "sell"]] = Field(default_factory=dict)
    fields: FieldPaths | None = None

    def mapping_keys(self) -> list[str]:
        """Those of these keys that are set."""
        return [
            field.alias or name
            for name, field in MappingSettings.model_fields.items()
            if getattr(self, name) != field.get_default(call_default_factory=True)
        ]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.encoding == "json":
            if self.schema_file or self.schema_registry or self.message:
                raise ValueError(
                    '`schema`, `schema_registry` and `message` need encoding = "avro" or "protobuf"'
                )
        elif bool(self.schema_file) == bool(self.schema_registry):
            raise ValueError(f"{self.encoding} needs either `schema` or `schema_registry`")
        if self.ssl_strict is not None and not self.schema_registry:
            raise ValueError("a feed's `ssl_strict` needs `schema_registry`. [kafka] has its own")
        if self.decimals and self.price_scale is None:
            raise ValueError("`decimals` needs `price_scale`, such as 0.01 for two decimal places")
        if self.items and (FieldPath.of(self.items).origin or self.items.endswith("?")):
            raise ValueError('`items` is a plain path within the message, such as "data"')
        if self.sides and not (self.fields and self.fields.side):
            raise ValueError("`sides` needs `fields.side`")
        if self.fields and self.fields.cancel and not self.fields.id:
            raise ValueError("`fields.cancel` needs `fields.id`, which says which trade is meant")
        return self
