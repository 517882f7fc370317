"""From a table's columns of dates and times to times in UTC, for trades and intraday bars."""

import datetime
from collections.abc import Mapping
from zoneinfo import ZoneInfo

import polars as pl

from tickspill.core.sessions import ALWAYS_OPEN, calendar_zone, usual_hours
from tickspill.core.trades import DAY, MINUTE, TIME
from tickspill.ingest.files.cells.dialect import Dialect, code
from tickspill.ingest.files.cells.times import midnights, parse_times, time_complaint
from tickspill.ingest.files.chunks import Notes
from tickspill.ingest.files.options import ReadOptions, UnreadableFileError
from tickspill.ingest.files.tables.base import Batch, Table, complain, is_given
from tickspill.ingest.files.zone_names import ABBREVIATIONS, names_an_end, split_zone, zone_hint

_PARTS = {"date": ("year", "month", "day"), "time": ("hour", "minute", "second")}
_FRACTIONS = {"millisecond": 1_000_000, "nanosecond": 1}
_FEWEST_TO_JUDGE = 20
_ZONE_COLUMNS = "timezone tz zone tzoffset utcoffset gmtoffset gmtoff"
_YEAR_2001 = 10**18  # an earlier epoch time may well be the digits of a time of day


def without_spare_parts(columns: dict[str, int]) -> dict[str, int]:
    """Parts such as `day` or `hour` count only where they make up what is otherwise absent."""
    for name, parts in _PARTS.items():
        needed = parts if name == "date" else parts[:2]
        if name in columns or not all(part in columns for part in needed):
            columns = {field: at for field, at in columns.items() if field not in parts}
    return columns


def join_parts(cells: pl.DataFrame) -> pl.DataFrame:
    """Make `date` and `time` from such columns as `year` and `hour`, where there are any."""
    for (name, parts), mark in zip(_PARTS.items(), "-:", strict=True):
        if present := [_whole(part) for part in parts if part in cells.columns]:
            cells = cells.with_columns(pl.concat_str(present, separator=mark).alias(name))
    return cells


class TimeHeader:
    """What the header says of the times. The name of the time's column comes before the date's."""

    def __init__(self, table: Table, columns: Mapping[str, int]) -> None:
        places = table.behind(columns[name] for name in ("time", "date") if name in columns)
        self._names = [table.names[at] for at in places]
        self._zone_column = table.find_columns({"zone": _ZONE_COLUMNS}).get("zone")
        self._table = table
        self.zone = next(filter(None, (split_zone(name)[1] for name in self._names)), None)
        self.end = next(filter(names_an_end, self._names[:1]), None)  # the name that says so

    def local_zone(
        self, options: ReadOptions, calendar: str, usual: str | None, notes: Notes
    ) -> str:
        """The zone of times without an offset. `usual` is the format's, if it has one."""
        zone, in_header = usual or calendar_zone(calendar), self.zone
        origin = "the format" if usual else f"the calendar {calendar}"
        if options.timezone:
            zone, origin = options.timezone, "--timezone"
            notes.used.add("timezone")
            if in_header not in (None, zone, *abbreviations_of(zone)):
                notes.warn(f"--timezone {zone} overrides the zone {in_header} of its header")
        elif in_header not in (None, *ABBREVIATIONS):
            zone, origin = str(in_header), "the header"
        elif in_header and in_header not in abbreviations_of(zone):
            raise UnreadableFileError(
                f"its header gives the zone {in_header}, which may mean several: give the zone's "
                "full name with --timezone, or the market's --calendar"
            )
        notes.facts.setdefault("zone", f"{zone}, from {origin}")
        return zone

    def warn_of_hints(self, zone: str, notes: Notes) -> None:
        """Call this where times were read in `zone` only because nothing else gave one."""
        hints = [
            f"its header {name!r} seems to name a zone, {hint}, that is not known"
            for name in self._names
            if (hint := zone_hint(name)) and (zone == "UTC" or hint.lower() not in ("l", "local"))
        ]
        if self._zone_column is not None:
            name = self._table.flag_name(self._zone_column)
            hints.append(f"its column {name} may give the zone, and was not read")
        for hint in hints[:1]:
            notes.warn(f"{hint}. The times were read in {zone}: give --timezone with their zone")


class TimeColumns:
    def __init__(
        self,
        table: Table,
        columns: Mapping[str, int],
        dialect: Dialect,
        options: ReadOptions,
        notes: Notes,
        *,
        date: datetime.date | None = None,
        clock: str | None = None,
        zone: str | None = None,
    ) -> None:
        """`date`, `clock` and `zone` are the format's, which the options override."""
        self._columns, self._dialect, self._options, self._notes = columns, dialect, options, notes
        self._date, self._clock = options.date or date, options.clock or clock
        self.header = TimeHeader(table, columns)
        self._format_zone = zone
        self._needs_date = "date" in columns and not self._times_are_whole(table)
        self._judged: set[str] = set()

    def convert(self, batch: Batch) -> None:
        """Make `time` a time in UTC, and reject the rows that have none. Needs `symbol`."""
        self.read_as_written(batch)
        if batch.cells["local"].any():
            self._convert_zones(batch)
        elif self.header.zone not in (None, "UTC"):
            self._doubt_utc(batch.cells["time"].head(1).cast(pl.String))
        batch.cells = batch.cells.with_columns(time=pl.col("at").cast(TIME))

    def read_as_written(self, batch: Batch) -> None:
        """Add the columns of `parse_times`, whose `at` is still in each row's own zone."""
        batch.cells = join_parts(batch.cells)
        if "time" not in batch.cells.columns:
            batch.cells = batch.cells.rename({"date": "time"})
        days = None
        if "date" in batch.cells.columns:
            self._dialect.convert_dates(batch, needed=self._needs_date or "year" in self._columns)
            days = midnights(batch.cells["date"])
        elif self._date is not None:
            days = midnights(pl.Series([self._date])).new_from_index(0, batch.cells.height)
        self._note_use(batch)
        times = parse_times(batch.cells["time"], days, self._clock, self._dialect.date_order)
        at = times["at"]
        for name, unit in _FRACTIONS.items():
            if name in self._columns:
                part = pl.when(code(name).is_between(0, 999)).then(
                    code(name).cast(pl.Int64, strict=False)
                )
                # A time that has these digits already does not get them twice.
                added = (
                    pl.when(is_given(name), at % (1000 * unit) == 0).then(part * unit).otherwise(0)
                )
                at += batch.cells.select(added).to_series()
        batch.cells = batch.cells.with_columns(times.with_columns(at=at))
        batch.reject(pl.col("at").is_null(), complain("time", time_complaint(days is not None)))

    def _times_are_whole(self, table: Table) -> bool:
        """Whether the times have their own dates, so that a column of dates is only a check."""
        if "time" not in self._columns or self._clock is not None:
            return False
        cells = table.first_cells(self._columns["time"])
        times = parse_times(cells, None, None, lambda: "dmy")["at"]
        return 2 * (times >= _YEAR_2001).sum() > len(times)

    def _note_use(self, batch: Batch) -> None:
        cells = batch.cells["time"].head(100).cast(pl.String)
        is_counted = self._clock is not None and not cells.str.contains(":").all()
        if is_counted:
            self._notes.used.add("clock")
        if "date" not in batch.cells.columns and (
            is_counted or cells.str.contains(r"^\s*\d\d?:").any()
        ):
            self._notes.used.add("date")

    def _doubt_utc(self, first: pl.Series) -> None:
        if first.str.contains(r"^[0-9.]+$|Z$|\+00:?00$").any():
            self._notes.warn(
                f"its header gives the zone {self.header.zone}, but its times are written as UTC "
                "and were read so. If they are local times, write them without an offset"
            )

    def _convert_zones(self, batch: Batch) -> None:
        cells = batch.cells
        wall, local = cells["at"], cells["local"]
        at, reasons = wall.clone(), None
        names = cells["zone"].unique().to_list() if "zone" in cells.columns else [None]
        for calendar, members in calendars_of(cells["symbol"], self._options, None).items():
            for name in names:
                here = local & members
                if "zone" in cells.columns:
                    here &= cells["zone"].eq_missing(name)
                if not here.any():
                    continue
                own = wall if here.all() else wall.filter(here)
                moved, why = self._moved(own, name, calendar)
                at = moved if own is wall else at.scatter(here.arg_true(), moved)
                if why is not None:
                    if reasons is None:
                        reasons = pl.repeat(None, len(wall), dtype=pl.String, eager=True)
                    reasons = reasons.scatter(here.arg_true().filter(moved.is_null()), why)
        batch.cells = cells.with_columns(at=at)
        if reasons is not None:
            batch.cells = batch.cells.with_columns(why=reasons)
            batch.reject(pl.col("at").is_null(), pl.col("why"))

    def _moved(
        self, wall: pl.Series, name: str | None, calendar: str
    ) -> tuple[pl.Series, pl.Series | None]:
        """Local times in UTC, and the reason for each null. `name` is the zone after them."""
        if name is None or name in ABBREVIATIONS:
            zone = self.header.local_zone(self._options, calendar, self._format_zone, self._notes)
        else:
            zone = name
        if name in ABBREVIATIONS:
            at = abbreviated_to_utc(wall, name, zone)
            why = (
                f"local time %F %T has the zone {name}, which {zone} does not use on that date: "
                "give --timezone with a zone that does, or remove the abbreviation"
            )
            lost = wall.filter(at.is_null()).cast(TIME).dt.to_string(why)
            return at, lost if len(lost) else None
        at = to_utc(wall, zone, None)
        if at.has_nulls() and self._options.repeated_hour:
            nulls, at = at.null_count(), to_utc(wall, zone, self._options.repeated_hour)
            if at.null_count() < nulls:
                self._notes.used.add("repeated_hour")
        if not (name or self._options.timezone or self.header.zone or self._format_zone):
            self.header.warn_of_hints(zone, self._notes)
            self._judge_hours(wall, calendar)
        return at, zone_complaint(wall.filter(at.is_null()), zone) if at.has_nulls() else None

    def _judge_hours(self, wall: pl.Series, calendar: str) -> None:
        """Warn if local times mostly miss the market's hours, and would fit them as UTC."""
        if calendar in (ALWAYS_OPEN, *self._judged) or len(wall) < _FEWEST_TO_JUDGE:
            return
        self._judged.add(calendar)
        zone, (opens, closes) = calendar_zone(calendar), usual_hours(calendar)
        some = wall.gather_every(len(wall) // 2000 + 1)
        as_local, as_utc = (
            ((times - opens) % DAY <= (closes - opens) % DAY + 10 * MINUTE).sum() / len(some)
            for times in (some, to_wall(some, zone))
        )
        if as_local < 0.6 and as_utc > 0.8:
            self._notes.warn(
                f"its times have no zone and were read in {zone}, where {1 - as_local:.0%} of "
                f"them miss the hours of {calendar}. In UTC they would fit: give --timezone UTC, "
                f"or --timezone {zone} if they are right"
            )


def _whole(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.String).str.strip_chars().str.replace(r"\.0*$", "")


def calendars_of(
    symbols: pl.Series, options: ReadOptions, usual: str | None
) -> Mapping[str, pl.Series]:
    """The calendars of some rows, each with a mask of its rows. `usual` is the format's."""
    known = options.known_calendars
    calendar = options.calendar or usual
    if calendar is None and options.symbol:
        calendar = known.get(options.symbol, ALWAYS_OPEN)
    members: dict[str, list[str]] = {}
    if calendar is None and known:
        for symbol in symbols.unique().drop_nulls():
            members.setdefault(known.get(symbol, ALWAYS_OPEN), []).append(symbol)
    if len(members) > 1:
        return {name: symbols.is_in(own).fill_null(False) for name, own in members.items()}
    everyone = pl.repeat(True, len(symbols), eager=True)
    return {calendar or next(iter(members), ALWAYS_OPEN): everyone}


def abbreviations_of(zone: str) -> set[str | None]:
    """What a zone calls its winter and its summer time."""
    return {datetime.datetime(2020, month, 15, tzinfo=ZoneInfo(zone)).tzname() for month in (1, 7)}


def to_utc(wall: pl.Series, zone: str, repeated_hour: str | None) -> pl.Series:
    """Local times in UTC. One that the clocks skipped is null, as is a repeated one by default."""
    if zone == "UTC" or wall.is_empty():
        return wall
    if zone[0] in "+-":
        return wall - _offset(zone)
    choice = {"first": "earliest", "second": "latest", None: "null"}[repeated_hour]

    def convert(times: pl.Series) -> pl.Series:
        zoned = times.cast(TIME).dt.replace_time_zone(
            zone, ambiguous=pl.Series([choice]), non_existent="null"
        )
        return zoned.cast(pl.Int64)

    # Most batches lie within one offset, which a look at each quarter of an hour shows.
    low, high = wall.to_frame("at").select(low=pl.min("at"), high=pl.max("at")).row(0)
    if high - low < 40 * DAY:
        probes = pl.int_range(low, high, 15 * MINUTE, eager=True).append(pl.Series([high]))
        offsets = (convert(probes) - probes).unique()
        if len(offsets) == 1 and not offsets.has_nulls():
            return wall + int(offsets.item())
    return convert(wall)


def abbreviated_to_utc(wall: pl.Series, abbreviation: str, zone: str) -> pl.Series:
    """Times such as `09:30 EDT` in UTC. Null where `zone` had another name at that time."""
    at = pl.repeat(None, len(wall), dtype=pl.Int64, eager=True)
    for choice in ("first", "second") if zone[0] not in "+-" else ():
        reading = to_utc(wall, zone, choice)
        fits = _zoned(reading, zone).dt.to_string("%Z") == abbreviation
        at = reading.zip_with(fits.fill_null(False), at)
    return at


def to_wall(at: pl.Series, zone: str) -> pl.Series:
    """What the clocks of an IANA zone show at these times."""
    return _zoned(at, zone).dt.replace_time_zone(None).cast(pl.Int64)


def zone_complaint(wall: pl.Series, zone: str) -> pl.Series:
    """Why `to_utc` gave null for these times."""
    skipped = f"does not exist in {zone}, where the clocks went forward: check --timezone"
    repeated = f"occurs twice in {zone}: give --repeated-hour first or second"
    why = pl.when(to_utc(wall, zone, "first").is_null()).then(pl.lit(skipped))
    spelled = wall.cast(TIME).dt.to_string("local time %F %T ")
    return pl.select(pl.concat_str(spelled, why.otherwise(pl.lit(repeated)))).to_series()


def _zoned(at: pl.Series, zone: str) -> pl.Series:
    return at.cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(zone)


def _offset(zone: str) -> int:
    minutes = 60 * int(zone[1:3]) + int(zone[4:6])
    return minutes * MINUTE * (-1 if zone[0] == "-" else 1)
