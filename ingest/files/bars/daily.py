"""The day that a daily bar belongs to, and the signs that it is dated wrongly."""

import datetime
from collections.abc import Mapping

import polars as pl

from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone, shut_days, usual_hours
from tickspill.core.text import counted, first_few
from tickspill.core.trades import DAY, HOUR, MINUTE, TIME
from tickspill.ingest.files.cells.dialect import Dialect
from tickspill.ingest.files.cells.time_columns import (
    TimeHeader,
    calendars_of,
    join_parts,
    to_utc,
    to_wall,
)
from tickspill.ingest.files.cells.times import parse_stamps
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions
from tickspill.ingest.files.tables.base import Batch, complain
from tickspill.ingest.files.zone_names import ABBREVIATIONS
from tickspill.ingest.validation import text_epoch_time

_FIRST_DATE = datetime.date(1800, 1, 1)
_EPOCH = r"^\s*[0-9]{9,}(\.0*)?\s*$"
_FRIDAY, _SUNDAY = 5, 7
_NAMED = 3


class BarDays:
    def __init__(
        self,
        dialect: Dialect,
        header: TimeHeader,
        options: ReadOptions,
        notes: Notes,
        calendar: str | None,
    ) -> None:
        self._dialect, self._options, self._notes = dialect, options, notes
        self._header, self._calendar = header, calendar
        self._starts_the_day_before: dict[str, bool] = {}  # by calendar
        self._weekdays = Weekdays(notes)

    def convert(self, batch: Batch) -> None:
        """Make `date` the day in the bar's own market, and reject the rows that have none."""
        batch.cells = join_parts(batch.cells)
        stamps = self._stamps(batch.cells["date"])
        if stamps is not None:
            batch.cells = batch.cells.with_columns(stamps)
            self._date_stamps(batch)
        self._dialect.convert_dates(batch)
        if stamps is not None:
            batch.cells = batch.cells.with_columns(date=pl.coalesce("own_day", "date"))
            if (batch.cells["wall"] % DAY != 0).any():
                self._move_starts(batch)
            self._move_ends(batch)
        tomorrow = datetime.datetime.now(datetime.UTC).date() + datetime.timedelta(days=1)
        batch.reject(
            ~pl.col("date").is_between(_FIRST_DATE, tomorrow),
            complain("date", f"is outside {_FIRST_DATE} to {tomorrow}"),
        )

    def watch(self, bars: pl.DataFrame) -> None:
        """Take in valid bars."""
        for calendar, own in self._calendars(bars).items():
            self._weekdays.watch(bars.select("symbol", "date").filter(own), calendar)

    def note_findings(self) -> None:
        """Call this after the last row."""
        self._weekdays.note_findings()

    def _calendars(self, rows: pl.DataFrame) -> Mapping[str, pl.Series]:
        return calendars_of(rows["symbol"], self._options, self._calendar)

    def _stamps(self, cells: pl.Series) -> pl.DataFrame | None:
        """For cells with a time of day: `wall` as written, `at` if that is known, and `zone`."""
        nothing = pl.lit(None, pl.String)
        if isinstance(cells.dtype, pl.Datetime):
            cell = pl.when(pl.col("date").dt.year().is_between(1700, 2200)).then("date")
            at = cell.dt.epoch("ns") if cells.dtype.time_zone else pl.lit(None, pl.Int64)
            wall = cell.dt.replace_time_zone(None).dt.epoch("ns")
            return cells.to_frame().select(wall=wall, at=at, zone=nothing, is_epoch=False)
        if cells.dtype == pl.Date:
            return None
        texts = cells.cast(pl.String).unique()
        if not texts.str.contains(f":|{_EPOCH}").any():
            return None
        is_epoch = pl.col("date").str.contains(_EPOCH).fill_null(False)
        epoch = pl.when(is_epoch).then(text_epoch_time(pl.col("date").str.strip_chars()))
        parsed = parse_stamps(texts, self._dialect.date_order).with_columns(texts)
        stamps = parsed.select(
            "date",
            "zone",
            wall=pl.coalesce(pl.col("at") + pl.col("offset"), epoch.cast(pl.Int64)),
            at=pl.coalesce(pl.when(~pl.col("local")).then("at"), epoch.cast(pl.Int64)),
            is_epoch=is_epoch,
        )
        rows = cells.cast(pl.String).to_frame()
        return rows.join(stamps, on="date", how="left", maintain_order="left").drop("date")

    def _date_stamps(self, batch: Batch) -> None:
        """Add `own_day` where the market's zone decides. Midnight as written is just a date."""
        cells, wall = batch.cells, pl.col("wall")
        is_timed = (cells["wall"] % DAY != 0).fill_null(False)
        local = pl.repeat(None, cells.height, dtype=pl.Int64, eager=True)
        for calendar, own in self._calendars(cells).items():
            zone = self._options.timezone if calendar == ALWAYS_OPEN else calendar_zone(calendar)
            here = own & is_timed
            if zone and here.any():
                at = self._instants(cells.filter(here), calendar)
                local = local.scatter(here.arg_true(), to_wall(at, zone))
                if at.count():
                    self._notes.facts["days"] = f"as in {zone}"
                    if calendar == ALWAYS_OPEN:
                        self._notes.used.add("timezone")
        day, written = pl.col("local") // DAY, wall // DAY
        # 23:59 ends the written day, and 23:00 may be its midnight without summer time.
        is_written = (wall % DAY >= DAY - MINUTE) | (
            (pl.col("local") % DAY >= 23 * HOUR) & (written > day)
        )
        day = pl.when(is_written & pl.col("local").is_not_null()).then(written).otherwise(day)
        batch.cells = cells.with_columns(local=local).with_columns(own_day=day.cast(pl.Date))
        unplaced = pl.col("own_day").is_null() & (wall % DAY != 0)
        batch.reject(
            pl.col("is_epoch") & unplaced,
            complain(
                "date",
                "is an epoch time but not midnight UTC, so its day is in doubt: give the market's "
                "--calendar or --timezone, or --bar if the bars are intraday",
            ),
        )
        in_utc = (pl.col("at") == wall) | pl.lit(self._header.zone == "UTC")
        late = batch.cells.filter(unplaced, in_utc, (wall % DAY).is_between(10 * HOUR, 23 * HOUR))
        self._weekdays.watch_late_stamps(late.select("symbol", stamp=wall.cast(TIME)))
        if batch.cells["is_epoch"].any():
            as_date = wall.cast(TIME).dt.date().cast(pl.String)
            text = pl.when("is_epoch").then(as_date).otherwise(pl.col("date").cast(pl.String))
            batch.cells = batch.cells.with_columns(date=text)

    def _move_starts(self, batch: Batch) -> None:
        """A bar that is stamped with its start on the evening before belongs to the next day."""
        clock, date = pl.coalesce("local", "wall"), pl.col("date")
        is_late = (clock % DAY).is_between(10 * HOUR, DAY - MINUTE, "left")
        late = batch.cells.select(is_late & (clock // DAY == date.cast(pl.Int64))).to_series()
        for calendar, own in self._calendars(batch.cells).items():
            here = (own & late).fill_null(False)
            if calendar == ALWAYS_OPEN or not here.any():
                continue
            if calendar not in self._starts_the_day_before:
                days = batch.cells["date"].filter(here).unique()
                self._starts_the_day_before[calendar] = self._are_starts(days, calendar)
            if self._starts_the_day_before[calendar]:
                self._notes.facts["stamp"] = "each bar's start, on the evening before its day"
                batch.cells = batch.cells.with_columns(date=_moved(date, here, 1))

    def _are_starts(self, days: pl.Series, calendar: str) -> bool:
        weekdays, stamp = days.dt.weekday(), self._options.stamp
        sundays = days.filter(weekdays == _SUNDAY).to_numpy()
        opens, closes = usual_hours(calendar)
        is_early = _FRIDAY not in weekdays and len(shut_days(calendar, sundays)) > 0
        if stamp is not None and (is_early or opens >= closes):
            self._notes.used.add("stamp")
            return stamp == "start"
        if opens >= closes and not is_early and _FRIDAY not in weekdays:
            self._notes.warn(
                f"{calendar} trades around the clock, and its bars were dated as they are stamped. "
                "Give --stamp start if each starts on the evening before its day, or --stamp end"
            )
        return is_early

    def _move_ends(self, batch: Batch) -> None:
        """Under a name such as `end_time`, midnight may be the end of the day before."""
        at_midnight = (batch.cells["wall"] % DAY == 0).fill_null(False)
        if self._header.end is None or not at_midnight.any():
            return
        self._notes.used.add("stamp")
        if self._options.stamp == "end":
            batch.cells = batch.cells.with_columns(date=_moved(pl.col("date"), at_midnight, -1))
        elif self._options.stamp is None:
            self._notes.warn(
                f"its column {self._header.end!r} has midnights, which were taken for the bars' "
                "dates: give --stamp end if each ends the day before, or else --stamp start"
            )

    def _instants(self, stamps: pl.DataFrame, calendar: str) -> pl.Series:
        """Null for a time without any zone, whose day is the one written."""
        at = stamps["at"].clone()
        for name in stamps.filter(at.is_null())["zone"].unique():
            zone = name
            if name is None and (self._options.timezone or self._header.zone):
                zone = self._header.local_zone(self._options, calendar, None, self._notes)
            elif name is None:
                self._header.warn_of_hints(calendar_zone(calendar), self._notes)
            if zone is not None and zone not in ABBREVIATIONS:
                here = stamps["at"].is_null() & stamps["zone"].eq_missing(name)
                at = at.scatter(here.arg_true(), to_utc(stamps["wall"].filter(here), zone, "first"))
        return at


class Weekdays:
    """Bars that are a day early fall on Sundays, and never on Fridays."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._days: dict[str, pl.Series] = {}  # by calendar
        # For the symbols without an exchange's calendar: their bars on Fridays and on Sundays.
        self._counts: list[pl.DataFrame] = []
        self._late_stamps: list[pl.DataFrame] = []

    def watch(self, bars: pl.DataFrame, calendar: str) -> None:
        """Take in the `symbol` and `date` of valid bars."""
        days = bars["date"]
        self._days[calendar] = pl.concat([self._days.get(calendar, days[:0]), days]).unique()
        if calendar == ALWAYS_OPEN:
            weekday = pl.col("date").dt.weekday()
            counts = {"fridays": (weekday == _FRIDAY).sum(), "sundays": (weekday == _SUNDAY).sum()}
            self._counts.append(bars.group_by("symbol").agg(**counts))

    def watch_late_stamps(self, stamps: pl.DataFrame) -> None:
        """Take in the `symbol` and `stamp` of bars that may start a day further east than UTC."""
        self._late_stamps.append(stamps.unique("symbol", keep="first"))

    def note_findings(self) -> None:
        for calendar, days in self._days.items():
            days = days.sort()
            if calendar == ALWAYS_OPEN:
                self._note_early_symbols()
            else:
                self._note_shut_days(calendar, days)
            gaps = days.diff().drop_nulls().dt.total_days()
            if len(gaps) >= 5 and 2 * (gaps >= 7).sum() > len(gaps):
                self._notes.warn("its bars are a week or more apart, and were read as daily bars")

    def _note_early_symbols(self) -> None:
        fridays, sundays = pl.col("fridays"), pl.col("sundays")
        counts = pl.concat(self._counts).group_by("symbol").sum().sort("symbol")
        if self._late_stamps:
            late = counts.join(pl.concat(self._late_stamps), on="symbol", maintain_order="left")
            # Closes in Europe and America are stamped so too, but from Monday to Friday.
            if (doubtful := late.filter((sundays > 0) | (fridays.sum() == 0))).height:
                self._notes.warn(
                    f"the bars of {_some(doubtful['symbol'])} are stamped "
                    f"{doubtful['stamp'][0]:%H:%M} UTC, and were dated as written. If that is "
                    "the next day's start in their market, each is a day early: give --calendar"
                )
                return
        if (early := counts.filter(sundays > 1, fridays == 0)).height:
            self._notes.warn(
                f"it has bars of {_some(early['symbol'])} on Sundays and none on Fridays. Unless "
                "their market keeps such a week, each is a day early: give --calendar to check them"
            )

    def _note_shut_days(self, calendar: str, days: pl.Series) -> None:
        if not len(shut := shut_days(calendar, days.to_numpy())):
            return
        advice, weekdays = "check the calendar and the dates", days.dt.weekday()
        if _SUNDAY in weekdays and _FRIDAY not in weekdays:
            advice = f"no bar falls on a Friday, so each may be a day early; {advice}"
        named = _some(pl.Series(shut).dt.to_string("%a %F"))
        self._notes.warn(
            f"it has bars on {counted(len(shut), 'day')} when {calendar} is shut "
            f"({named}): {advice}"
        )


def _moved(date: pl.Expr, rows: pl.Series, days: int) -> pl.Expr:
    return pl.when(rows).then(date + datetime.timedelta(days)).otherwise(date)


def _some(names: pl.Series) -> str:
    return first_few(names.unique(maintain_order=True), _NAMED)
