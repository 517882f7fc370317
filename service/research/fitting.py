"""`tickspill.fit`: from a table or a file to a fitted model, in one call."""

import datetime
import os
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import polars as pl
from pydantic import Field

from tickspill.core.errors import FitRefusedError, TickspillError, UsageError
from tickspill.core.options import Options
from tickspill.ingest.files.options import Condition, ReadOptions
from tickspill.ingest.files.zone_names import iana_zones
from tickspill.service.config.reading import validated
from tickspill.service.plugins.interface import Model
from tickspill.service.plugins.jobs import Target
from tickspill.service.plugins.loader import models
from tickspill.service.presentation.formatting import listed
from tickspill.service.presentation.progress import ProgressLine
from tickspill.service.research.result import Fit
from tickspill.service.research.workspace import Workspace, open_workspace, plan_targets

_TABLE_FILE = "table.parquet"
# No other writer waits for a temporary store, and Parquet's rows take little memory to read.
_PARQUET_CHUNK_BYTES = 64 << 20
_FLAGS_AS_KEYWORDS = (
    ' (In Python a flag is a keyword, as in date_order="dmy" or columns={"close": "Last"}.)'
)


class Reading(Options):
    """The flags of `tickspill import`, as keywords."""

    holds: str | None = None
    format: str | None = None
    symbol: str | None = None
    calendar: str | None = None
    timezone: str | None = None
    columns: Mapping[str, str | int] = Field(default_factory=dict)
    where: str | tuple[str, ...] = ()
    encoding: str | None = None
    separator: str | None = Field(None, min_length=1, max_length=1)
    decimal: Literal["point", "comma"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    date: datetime.date | None = None
    clock: Literal["hhmmss", "s", "ms", "us", "ns"] | None = None
    repeated_hour: Literal["first", "second"] | None = None
    sizes: Literal["signed", "cumulative"] | None = None
    stamp: Literal["start", "end"] | None = None

    def options(self) -> ReadOptions:
        where = [self.where] if isinstance(self.where, str) else self.where
        return ReadOptions(
            **self.model_dump(exclude={"holds", "columns", "where"}),
            columns={field: str(column) for field, column in self.columns.items()},
            where=tuple(map(Condition.parse, where)),
        )


def fit(model: str, data: Any, symbols: str | Iterable[str] | None = None, **options: Any) -> Fit:
    """Prepare prices and volumes, or trades, exactly as the service does, and fit one model.

    Args:
        model: the name of its config section. `help(tickspill)` has examples.
        data: a long pandas or Polars table, a path, or a list of paths. Bars have the columns
            symbol, date or time, close and volume. Trades have symbol, time, price and size.
        symbols: those to fit; by default all, in alphabetical order.
        options: the keys of the model's config section, such as `bar` and `window`, and the flags
            of `tickspill import`, such as `calendar` and `columns`.

    Raises:
        FitRefusedError: the data or the arguments cannot support a fit. It is a `ValueError`.
    """
    if not isinstance(model, str) or model not in models():
        given = repr(model) if isinstance(model, str) else f"a {type(model).__name__}"
        raise FitRefusedError(
            f"the model comes first, and {given} is none of {', '.join(models())}"
        )
    flags = {key: options.pop(key) for key in Reading.model_fields.keys() & options.keys()}
    with open_workspace() as space, ProgressLine("reading") as progress:
        try:
            reading = validated(Reading, flags)
            paths, how = _paths(data, space), reading.options()
            if all(path.suffix == ".parquet" for path in paths):
                how = replace(how, chunk_bytes=_PARQUET_CHUNK_BYTES)
            space.load(paths, how, reading.holds)
            target = _target(space, models()[model], symbols, options)
            progress.begin(f"fitting {model}")
            found = _fit(space, target)
        except TickspillError as error:
            notes = "".join(f"\nWarning: {warning}" for warning in space.warnings)
            message = _in_callers_terms(f"{error}{notes}", space)
            if " --" in message:
                message += _FLAGS_AS_KEYWORDS
            raise FitRefusedError(message) from None
        doubts = [_in_callers_terms(warning, space) for warning in space.warnings]
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return replace(found, warnings=(*doubts, *found.warnings))


def _paths(data: Any, space: Workspace) -> list[Path]:
    paths = data if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return [Path(path).expanduser() for path in paths]
    as_polars(data).write_parquet(space.folder / _TABLE_FILE, compression="uncompressed")
    return [space.folder / _TABLE_FILE]


def _target(
    space: Workspace, model: Model, symbols: str | Iterable[str] | None, options: dict[str, Any]
) -> Target:
    present = space.names(model)
    if not present:
        raise UsageError(f"{model.name} needs trades, and the data was read as bars")
    if symbols is not None:
        named = [symbols] if isinstance(symbols, str) else list(map(str, symbols))
    elif "weights" in options:
        raise UsageError("weights follow the order of `symbols`: name those too")
    else:
        named = [] if () in model.survey(present) else present
    usual = space.usual_bar()
    targets = plan_targets(
        model, named, options, {"bar": model.bar_for(usual, space.stored) or usual}
    )
    if len(targets) != 1:
        raise UsageError(
            f"{model.name} fits one {model.noun} at a time: name one of {listed(present)}"
        )
    return targets[0]


def _fit(space: Workspace, target: Target) -> Fit:
    record, fitted = space.session.fit(target)
    if fitted is None:
        raise FitRefusedError(record.reason)
    return Fit.of(record, fitted)


def _in_callers_terms(message: str, space: Workspace) -> str:
    """Without the name of the file that stood in for their table."""
    table = str(space.folder / _TABLE_FILE)
    if table in message:
        message = re.sub(r"\bline (?=\d)", "row ", message.replace(table, "the table"))
    return message


def as_polars(data: Any) -> pl.DataFrame:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(data, pandas.DataFrame):
        return _from_pandas(data)
    if isinstance(data, pl.LazyFrame):
        data = data.collect()
    if not isinstance(data, pl.DataFrame):
        raise UsageError(
            f"the data is of type {type(data).__name__}: give a pandas or Polars data frame, or "
            "the path of a file"
        )
    return data.drop(pl.selectors.object())  # Parquet cannot hold them


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, because Polars' own conversion needs pyarrow."""
    # A pair such as ("Close", "KO") is spelt as in a file that pandas wrote, which we can read.
    columns = [(_name(label), values) for label, values in frame.items()]
    taken = {name.casefold() for name, _ in columns}
    for level, label in enumerate(frame.index.names):
        values = frame.index.get_level_values(level).to_series()
        if label is None and values.dtype.kind not in "iu":  # not just row numbers
            is_time = values.dtype.kind == "M" or not isinstance(next(iter(values), ""), str)
            label = "time" if is_time else ""
            if {"date", "time", "timestamp", "datetime"} & taken and is_time:
                continue
        if label is not None and str(label).casefold() not in taken:
            columns.insert(level, (str(label), values))
    names = [name for name, _ in columns]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise UsageError(f"the table has two columns called {twice!r}: keep one")
    return pl.DataFrame({name: _column(values.infer_objects()) for name, values in columns})


def _name(label: object) -> str:
    if isinstance(label, tuple):
        parts = [str(part) for part in label if part != ""]
        return parts[0] if len(parts) == 1 else str(tuple(parts))
    return str(label)


def _column(values: Any) -> pl.Series:
    kind = values.dtype.kind
    if zone := getattr(values.dtype, "tz", None):
        if name := iana_zones().get(str(zone).lower()):
            moments = pl.Series(values.dt.tz_convert(None).dt.as_unit("ns").to_numpy())
            return moments.dt.replace_time_zone("UTC").dt.convert_time_zone(name)
    elif kind in "mM" and values.to_numpy().dtype.kind == kind:
        return pl.Series(values.dt.as_unit("ns").to_numpy())
    elif kind == "f":
        return pl.Series(values.to_numpy(float, na_value=float("nan")), nan_to_null=True)
    elif kind in "iu":
        whole = pl.Series(values.fillna(0).to_numpy(f"{kind}8"))
        return whole.scatter(values.isna().to_numpy().nonzero()[0], None)
    # Anything else is read as its text would be in a file.
    texts = values.astype("string").to_numpy(object, na_value=None)
    return pl.Series(texts.tolist(), dtype=pl.String)
