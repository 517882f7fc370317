"""The messages on the cluster's topics: JSON, with a version. `docs/cluster.md` is their contract.

Tables are objects of equally long columns, and times are ISO 8601 in UTC.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, fields
from datetime import UTC, datetime, timedelta
from itertools import chain
from typing import Annotated, Any

import msgspec
import numpy as np
import polars as pl

from tickspill.core.tables import TABLES
from tickspill.core.trades import TIME
from tickspill.storage.event_log import MarketEvent
from tickspill.storage.fits.record import FitRecord

VERSION = 1
# A warm start works without its larger arrays, which would swell every message.
_LARGEST_STATE_ARRAY = 200_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)

Columns = dict[str, list[Any]]
Moment = Annotated[datetime, msgspec.Meta(tz=True)]
Int64 = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]


class _Message(msgspec.Struct, kw_only=True, tag_field="type"):
    version: int = VERSION
    instance: str


class MinuteBars(_Message, tag="minute_bars"):
    """The finished minutes of one symbol and UTC hour."""

    symbol: str
    calendar: str
    hour: Moment
    bars: Columns


class DailyBars(_Message, tag="daily_bars"):
    """One symbol's imported bars of one year."""

    symbol: str
    calendar: str
    year: int
    bars: Columns


class IntradayBars(_Message, tag="intraday_bars"):
    """One symbol's imported bars of one size, for 1,440 bar lengths from `start`."""

    symbol: str
    calendar: str
    minutes: Annotated[int, msgspec.Meta(gt=0, lt=1440)]
    start: Moment
    bars: Columns


class SymbolProgress(msgspec.Struct):
    last_trade: Moment
    through: Moment | None  # every bar before this time has been sent


class Progress(_Message, tag="progress"):
    """The symbols that one partition carries."""

    topic: str
    partition: int
    symbols: dict[str, SymbolProgress]


class Array(msgspec.Struct):
    dtype: Annotated[str, msgspec.Meta(pattern=r"^(str|bool|u?int(8|16|32|64)|float(16|32|64))$")]
    shape: list[int]
    values: list[int | float | bool | str | None]


class Fit(_Message, tag="fit"):
    fit_id: Int64
    model: str
    target: str
    symbols: tuple[str, ...]
    finished_at: Moment
    window_start: Moment
    window_end: Moment
    observations: Int64
    loglik: float | None
    warm_start: bool
    seconds: float
    settings: str
    software_version: str
    seed: Int64 | None
    warnings: tuple[str, ...]
    signature: str
    fingerprint: str | None
    tables: dict[str, Columns]
    state: dict[str, Array] | None
    judged: bool = False


class Event(_Message, tag="event"):
    event_id: str
    time: Moment
    made_at: Moment
    kind: str
    model: str
    target: str
    symbol: str | None
    value: float | None
    expected: float | None
    sentence: str
    finding: str | None
    ordinal: Int64 | None


Bars = MinuteBars | DailyBars | IntradayBars
Message = Bars | Progress | Fit | Event

_decoder = msgspec.json.Decoder(Message)
_TIMES = ("finished_at", "window_start", "window_end")
_AS_THEY_ARE = {field.name for field in fields(FitRecord)} & set(Fit.__struct_fields__)
_AS_THEY_ARE -= {*_TIMES, "version", "tables", "state"}


class _Versioned(msgspec.Struct):
    version: int


def encode(message: Message) -> tuple[bytes, bytes]:
    """Return the key and the value.

    Compaction keeps a key's last message, which may be a former owner's late one. So where that
    could displace something newer, each daemon has its own key.
    """
    match message:
        case MinuteBars():
            key: list[object] = ["minute_bars", message.symbol, message.hour, message.instance]
        case DailyBars():
            key = ["daily_bars", message.symbol, message.year]
        case IntradayBars():
            key = ["intraday_bars", message.symbol, message.minutes, message.start]
        case Progress():
            key = ["progress", message.topic, message.partition]
        case Fit():
            key = ["fit", message.model, message.target, message.instance]
        case Event():
            key = ["event", message.event_id]
    return msgspec.json.encode(key), msgspec.json.encode(message)


def decode(value: bytes) -> Message:
    """Raise `ValueError` for what this version cannot read."""
    version = msgspec.json.decode(value, type=_Versioned).version
    if version != VERSION:
        raise ValueError(f"it has format version {version}, not {VERSION}: upgrade this daemon")
    message: Message = _decoder.decode(value)
    return message


def moment(time: int) -> datetime:
    return _EPOCH + time // 1000 * _MICROSECOND


def nanoseconds(when: datetime) -> int:
    return (when - _EPOCH) // _MICROSECOND * 1000


def columns_of(frame: pl.DataFrame) -> Columns:
    return {
        column.name: (
            column.dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ") if column.dtype == TIME else column
        ).to_list()
        for column in frame
    }


def frame_of(columns: Columns, schema: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Columns that the schema lacks are ignored, so that a later release may add some."""
    return pl.DataFrame([_series(name, columns[name], kind) for name, kind in schema.items()])


def _series(name: str, values: list[Any], kind: pl.DataType) -> pl.Series:
    if kind == TIME:
        text = pl.Series(name, values, pl.String)
        return text.str.to_datetime("%Y-%m-%dT%H:%M:%S%.fZ", time_unit="ns")
    if kind == pl.Date:
        return pl.Series(name, values, pl.String).str.to_date("%Y-%m-%d")
    return pl.Series(name, values, kind)


def event_message(event: MarketEvent) -> Event:
    return Event(**asdict(event) | event.public())


def market_event(message: Event) -> MarketEvent:
    values = {field.name: getattr(message, field.name) for field in fields(MarketEvent)}
    values |= {name: nanoseconds(values[name]) for name in ("time", "made_at")}
    return MarketEvent(**values)


def fit_message(record: FitRecord) -> Fit:
    state = {
        name: Array(_type_name(array.dtype), list(array.shape), array.ravel().tolist())
        for name, array in (record.state or {}).items()
        if array.nbytes <= _LARGEST_STATE_ARRAY
    }
    values: dict[str, Any] = {name: getattr(record, name) for name in _AS_THEY_ARE}
    values |= {name: moment(getattr(record, name)) for name in _TIMES}
    tables = {name: columns_of(frame) for name, frame in record.tables.items()}
    return Fit(**values, software_version=record.version, tables=tables, state=state or None)


def _type_name(dtype: np.dtype[Any]) -> str:
    return "str" if dtype.kind == "U" else dtype.name


def fit_records(fits: Sequence[Fit]) -> list[FitRecord]:
    """Many at once, since a small table costs nearly as much to make as a large one."""
    tables: list[dict[str, pl.DataFrame]] = [{} for _ in fits]
    for name, table in TABLES.items():
        given = {n: fit.tables[name] for n, fit in enumerate(fits) if name in fit.tables}
        for n, frame in zip(given, _frames_of(list(given.values()), table.schema), strict=True):
            tables[n][name] = frame
    return list(map(_fit_record, fits, tables))


def _frames_of(
    tables: Sequence[Columns], schema: Mapping[str, pl.DataType]
) -> Iterator[pl.DataFrame]:
    if not tables:
        return
    heights = []
    for table in tables:
        height, *others = {len(table[name]) for name in schema}
        if others:  # its values would end up in another table's rows
            raise ValueError("the columns of a table differ in length")
        heights.append(height)
    joined = {name: list(chain.from_iterable(table[name] for table in tables)) for name in schema}
    whole, start = frame_of(joined, schema), 0
    for height in heights:
        yield whole.slice(start, height)
        start += height


def _fit_record(message: Fit, tables: dict[str, pl.DataFrame]) -> FitRecord:
    state = {
        name: np.array(array.values, array.dtype).reshape(array.shape)
        for name, array in (message.state or {}).items()
    }
    values: dict[str, Any] = {name: getattr(message, name) for name in _AS_THEY_ARE}
    values |= {name: nanoseconds(getattr(message, name)) for name in _TIMES}
    return FitRecord(
        **values, status="ok", version=message.software_version, tables=tables, state=state or None
    )
