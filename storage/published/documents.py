"""Fits and events in the form that users get as JSON, from a route, a topic or a command."""

import json
from collections.abc import Sequence
from datetime import UTC
from pathlib import Path

from tickspill.core.tables import TABLES
from tickspill.storage.event_log import PUBLIC_COLUMNS, as_datetime
from tickspill.storage.fits.record import FitRecord
from tickspill.storage.fits.tables import ATTEMPT_COLUMNS, TIME_COLUMNS
from tickspill.storage.published.reader import PublishedFit, Row, attached_published

# The tables that the JSON of all fits has.
SHORT_TABLES = [name for name, table in TABLES.items() if not table.is_curve]


def fit_as_json(fit: PublishedFit) -> Row:
    return {**fit.about, "settings": json.loads(fit.about["settings"]), **fit.tables}


def record_as_json(record: FitRecord) -> Row:
    """What `fit_as_json` will give for a good fit's short tables, once it is published."""
    about = {name: getattr(record, name) for name in ATTEMPT_COLUMNS}
    about |= {name: as_datetime(about[name]) for name in TIME_COLUMNS}
    tables = {
        name: _in_utc(record.tables[name].to_dicts(), _time_columns(name))
        if name in record.tables
        else []
        for name in SHORT_TABLES
    }
    return fit_as_json(PublishedFit(about, tables))


def read_events(path: Path) -> list[Row]:
    """The published events, oldest first. A file that an earlier release wrote has none."""
    if not path.exists():
        return []
    with attached_published(path) as cursor:
        if ("events",) not in cursor.sql("SHOW TABLES").fetchall():
            return []
        rows = cursor.execute(f"SELECT {', '.join(PUBLIC_COLUMNS)} FROM events").fetchall()
    events = [dict(zip(PUBLIC_COLUMNS, row, strict=True)) for row in rows]
    return _in_utc(events, ("time", "made_at"))


def _time_columns(table: str) -> list[str]:
    return [name for name, kind in TABLES[table].schema.items() if kind.is_temporal()]


def _in_utc(rows: list[Row], times: Sequence[str]) -> list[Row]:
    for name in times:
        for row in rows:
            row[name] = row[name] and row[name].replace(tzinfo=UTC)
    return rows
