"""Dates and times in their usual spellings, and the reasons why a cell is neither.

One spelling of a time, that of a batch's first cell, is tried on all cells at once. What it leaves
goes through a slower pattern that knows the others. Times are nanoseconds.
"""

import datetime
import re
from collections.abc import Callable, Iterable
from decimal import Decimal

import numpy as np
import polars as pl

from tickspill.core.trades import DAY, HOUR, MINUTE, SECOND
from tickspill.ingest.files.options import UnreadableFileError
from tickspill.ingest.files.zone_names import zone_named
from tickspill.ingest.validation import EARLIEST, epoch_time, text_epoch_time

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_PART = r"([0-9]{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_BORDER = r"(?:\b|(?<=\d)(?=\D)|(?<=\D)(?=\d))[-/., 年月]*"
_THREE_PARTS = re.compile(f"{_PART}{_BORDER}{_PART}{_BORDER}{_PART}[.日]?")
CLOCK_UNITS = {"s": SECOND, "ms": 1_000_000, "us": 1000, "ns": 1}

_STAMP = (
    r"(?i)^(?:(?P<date>.+?)(?:[T\s_,D-]+|\s+at\s+))??"
    r"(?P<h>[0-9]{1,2}):(?P<m>[0-9]{1,2})(?::(?P<s>[0-9]{1,2})(?:[.,](?P<f>[0-9]{1,12}))?)?"
    r"\s*(?:(?P<half>[AP])\.?M(?-u:\b)\.?)?\s*(?P<utc>Z|UTC|GMT)?"
    r"(?:(?P<sign>[+-])(?P<oh>[0-9]{1,2})(?::?(?P<om>[0-5][0-9]))?(?: UTC)?)?"
    r"\s*(?:[(\[]?(?P<zone>[A-Z][A-Z_/ -]+)[)\]]?)?$"
)
_COMPACT = r"^((?:19|20)[0-9]{6})[T _-]?([0-9]{2})([0-9]{2})([0-9]{2})([.,Z+-]|$)"
# Rarer spellings, each with the way to rewrite it so that `_STAMP` reads it.
_RESPELLINGS = {
    # 20240314 140000, perhaps followed by the digits of a fraction
    r"^((?:19|20)[0-9]{6}[T _-][0-9]{6})[ :]?([0-9]{3,9})$": "${1}.${2}",
    r"^0(?:D| days? )": "",  # the time since midnight, as kdb+ and pandas write it
    r"(:[0-9]{2}:[0-9]{2}):([0-9]{3,9})$": "${1}.${2}",
    r"(?i)([0-9] +[0-9]{1,2})[ -]?([AP]M)$": "${1}:00 ${2}",  # an hour alone, such as 07-AM
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(?:\.\d+)?(Z|[+-]\d\d:?\d\d)?")
_CLOCK = re.compile(r"\d\d?:\d\d:\d\d(?:\.\d+)?")
_MINUTE_WIDTH = len("2024-01-31T09:30:")
_NOTHING = pl.lit(None, pl.Int64)
_GROUPED_DIGITS = r"^[0-9]{1,3}([,.\s][0-9]{3})+([.,][0-9]+)?$"
_THREE_DIGIT_YEAR = r"^\s*1[0-9]{2}[-/.年][0-9]{1,2}[-/.月][0-9]{1,2}([^0-9]|$)"
_THREE_DIGIT_ADVICE = (
    "has a year of three digits: if 113 is Taiwan's 2024, add 1911 with an expression, as in "
    "--columns 'date=concat(cast(left(COLUMN, 3) as bigint) + 1911, substr(COLUMN, 4))'"
)

DATE_COMPLAINT = (
    pl.when(pl.col("date").cast(pl.String).str.contains(r"^\s*[0-9]{5}([.,][0-9]*)?\s*$"))
    .then(pl.lit("looks like a spreadsheet's day number: format the column as dates and save it"))
    .when(pl.col("date").cast(pl.String).str.contains(_GROUPED_DIGITS))
    .then(pl.lit("has its digits grouped: format the column as a plain number"))
    .when(pl.col("date").cast(pl.String).str.contains(_THREE_DIGIT_YEAR))
    .then(pl.lit(_THREE_DIGIT_ADVICE))
    .otherwise(pl.lit("is not a date in this file's order of day and month"))
)


def _readings(text: str) -> dict[str, datetime.date]:
    """The date that `text` means in each order in which it means one."""
    text = _WEEKDAY.sub("", text.strip().lower())
    if compact := re.fullmatch(r"([0-9]{4})([0-9]{2})([0-9]{2})(?:\.0*)?", text):
        text = "-".join(compact.groups())
    if not (match := _THREE_PARTS.fullmatch(text)):
        return {}
    parts = match.groups()
    found = {
        order: date for order in ORDERS if (date := _date(dict(zip(order, parts, strict=True))))
    }
    if parts[1].isalpha() and len(parts[0]) <= 2:
        found.pop("ymd", None)  # 02-Jan-24, as spreadsheets write it, starts with the day
    if len(parts[0]) == 4 or not all(map(str.isdigit, parts)):
        # A leading year or a month's name leaves no doubt, whatever the file's order is.
        return dict.fromkeys(ORDERS, next(iter(found.values()))) if found else {}
    return found


def _date(parts: dict[str, str]) -> datetime.date | None:
    year, month, day = parts["y"], parts["m"], parts["d"]
    if month.isalpha():
        named = [i for i, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)]
        month = str(named[0]) if named else ""
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    try:
        number = int(year)
        if len(year) == 2:
            number += 2000 if 2000 + number <= datetime.datetime.now(datetime.UTC).year else 1900
        return datetime.date(number, int(month), int(day))
    except ValueError:
        return None


def read_dates(cells: pl.Series, order: Callable[[], str]) -> pl.Series:
    """Dates, with null for each cell that is none. `order` is asked only when it matters."""
    if cells.str.contains("^[12][0-9]{3}-[0-9]{2}-[0-9]{2}$").all():
        return cells.str.to_date("%Y-%m-%d", strict=False)
    dates = {}
    for text in cells.drop_nulls().unique():
        found = _readings(text)
        certain = len(found) == len(ORDERS) and len(set(found.values())) == 1
        dates[text] = found.get("ymd" if certain or not found else order())
    if not dates:
        return pl.repeat(None, len(cells), dtype=pl.Date, eager=True)
    return cells.replace_strict(dates, default=None, return_dtype=pl.Date)


def find_date_order(texts: Iterable[str], usual: str | None) -> str:
    """The one order that fits every date in a file. `usual` is its vendor's, if it has one."""
    fitting = set(ORDERS)
    seen: dict[str, dict[str, datetime.date]] = {}
    for text in texts:
        if text not in seen and (found := _readings(text)):
            if not fitting & set(found):
                other = next(key for key, orders in seen.items() if set(found) - set(orders))
                raise UnreadableFileError(
                    f"the dates {other!r} and {text!r} have day and month in different orders: "
                    "mend the file, or give --date-order to read one kind and reject the other"
                )
            seen[text] = found
            fitting &= set(found)
    doubtful = [text for text, found in seen.items() if len({found[o] for o in fitting}) > 1]
    if not doubtful:
        return min(fitting)
    if all(re.fullmatch(r"\d\d?\. ?\d\d?\. ?\d{4}\.?", text) for text in doubtful):
        usual = "dmy"  # nobody puts the month first with points
    if usual in fitting:
        return usual
    choices = " or ".join(f"--date-order {order}" for order in sorted(fitting))
    raise UnreadableFileError(
        f"the date {doubtful[0]!r} can be read in more than one order, and no other date "
        f"settles it: give {choices}"
    )


def parse_times(
    cells: pl.Series, days: pl.Series | None, clock: str | None, order: Callable[[], str]
) -> pl.DataFrame:
    """`at`, null for a cell that is no time, and `local`, true where it gave no offset.

    Where any cell has a zone's name after its time, there is also `zone`, as `zone_named` has it.

    `days` holds each row's midnight, for cells that give only the time of day. `clock` says how
    such a time is counted when it is a bare number.
    """
    frame = cells.to_frame("cell").with_columns(day=_NOTHING if days is None else days)
    cell = pl.col("cell")
    if isinstance(cells.dtype, pl.Datetime):
        # Years that nanoseconds cannot hold would wrap around to ones that they can.
        fits = cell.dt.epoch("s").abs() < 9 * 10**9
        at = pl.when(fits).then(cell).dt.epoch("ns")
        return frame.select(at=at, local=cells.dtype.time_zone is None)
    if cells.dtype == pl.Time:
        return frame.select(at=pl.col("day") + cell.cast(pl.Int64), local=True)
    if not cells.dtype.is_integer():
        frame = frame.with_columns(cell.cast(pl.String))
    times = _read_like_the_first(frame, clock)
    if times["at"].has_nulls():
        rest = times["at"].is_null().arg_true()
        others = _read_any(frame[rest].with_columns(cell.cast(pl.String)), clock, order)
        if others["zone"].count():
            times = times.with_columns(zone=pl.lit(None, pl.String))
        times = pl.DataFrame([column.scatter(rest, others[column.name]) for column in times])
    return times


def _read_like_the_first(frame: pl.DataFrame, clock: str | None) -> pl.DataFrame:
    cell, day = pl.col("cell"), pl.col("day")
    first = str(next(iter(frame["cell"].head(100).drop_nulls()), ""))
    at: pl.Expr | pl.Series = _NOTHING
    local = True
    if first.isdecimal() and clock != "hhmmss":
        frame = frame.with_columns(cell.cast(pl.Int64, strict=False))
        if clock is not None:
            unit = CLOCK_UNITS[clock]
            at = day + pl.when(cell.is_between(0, DAY // unit - 1)).then(cell * unit)
        elif len(first) != 14:
            at, local = _whole_epochs(frame), False
    elif iso := _ISO.fullmatch(first):
        at, local = _read_iso(frame["cell"], iso[1], iso[2] or ""), iso[2] is None
    elif _CLOCK.fullmatch(first):
        at = day + cell.str.to_time("%H:%M:%S%.f", strict=False, cache=False).cast(pl.Int64)
    return frame.with_columns(at=at.cast(pl.Int64), local=local).select("at", "local")


def _read_iso(cells: pl.Series, joint: str, offset: str) -> pl.Series:
    """Parse each run of rows within one minute only once, and then add each row's seconds."""
    runs = cells.str.head(_MINUTE_WIDTH).rle().struct.unnest()
    start = pl.col("value")
    spelling = f"%Y-%m-%d{joint}%H:%M:%S%#z" if offset else f"%Y-%m-%d{joint}%H:%M:%S"
    minutes = (start + f"00{offset}").str.to_datetime(
        spelling, time_unit="ns", strict=False, cache=False
    )
    # Polars wraps far years around to near ones.
    near = start.str.starts_with("20") | start.str.starts_with("19")
    starts = runs.select(pl.when(near).then(minutes).cast(pl.Int64)).to_series()
    run_of_row = np.repeat(np.arange(runs.height, dtype=np.uint32), runs["len"].to_numpy())
    cell = pl.col("cell")
    rest = cell.str.slice(_MINUTE_WIDTH).str.strip_suffix(offset)
    seconds = pl.col("seconds")  # a float holds 60 s to far better than a nanosecond
    sound = cell.str.ends_with(offset) & (seconds >= 0) & (seconds < 61)
    return (
        cells.to_frame()
        .with_columns(seconds=rest.cast(pl.Float64, strict=False), start=starts.gather(run_of_row))
        .select(
            pl.when(sound).then("start") + (seconds * SECOND + 0.5).cast(pl.Int64, strict=False)
        )
        .to_series()
    )


def _whole_epochs(frame: pl.DataFrame) -> pl.Expr:
    cell = pl.col("cell")
    low, high = frame.select(low=cell.min(), high=cell.max()).row(0)
    for unit in CLOCK_UNITS.values():
        # Times of one unit, the usual case, need no choice for each value.
        if low is not None and low * unit >= EARLIEST and high * unit < 9 * 10**18:
            return _on_its_day(cell * unit) if frame["day"].count() else cell * unit
    return _on_its_day(epoch_time(cell).cast(pl.Int64))


def _on_its_day(epoch: pl.Expr) -> pl.Expr:
    """Beside a date, a number is an epoch time only if it agrees: it may be a time of day."""
    day = pl.col("day")
    agrees = day.is_null() | ((epoch - day).abs() < 5 * DAY)
    return pl.when(agrees & (epoch >= EARLIEST)).then(epoch)


def _read_any(frame: pl.DataFrame, clock: str | None, order: Callable[[], str]) -> pl.DataFrame:
    frame = frame.with_columns(_tidy(pl.col("cell")))
    stamps = _read_stamps(frame, order)
    if not stamps["at"].has_nulls():
        return stamps
    respelled = pl.col("cell")
    for spelling, usual in _RESPELLINGS.items():
        respelled = respelled.str.replace(spelling, usual)
    if not (again := frame.with_columns(_tidy(respelled))).equals(frame):
        stamps = _read_stamps(again, order)
    digits = _plain_digits(frame["cell"])
    counted = frame.with_columns(cell=digits).select(at=_read_number(clock))["at"]
    return stamps.select(
        "zone",
        at=pl.col("at").fill_null(counted),
        local=pl.when(pl.col("at").is_null()).then(clock is not None).otherwise("local"),
    )


def _tidy(cell: pl.Expr) -> pl.Expr:
    text = cell.str.normalize("NFKC").str.strip_chars()
    return text.str.replace(_COMPACT, "${1} ${2}:${3}:${4}${5}")


def parse_stamps(cells: pl.Series, order: Callable[[], str]) -> pl.DataFrame:
    """As `parse_times`, for text with both date and time, and with each cell's `offset` too."""
    return _read_stamps(cells.to_frame("cell").select(_tidy(pl.col("cell")), day=_NOTHING), order)


def _read_stamps(frame: pl.DataFrame, order: Callable[[], str]) -> pl.DataFrame:
    parts = frame.select(pl.col("cell").str.extract_groups(_STAMP).struct.unnest(), "day")
    hour, minute, second, offset_hours, offset_minutes = (
        pl.col(name).cast(pl.Int64).fill_null(0) for name in ("h", "m", "s", "oh", "om")
    )
    half = pl.col("half").str.to_uppercase()
    valid = (minute < 60) & (second <= 60) & (offset_hours <= 14) & pl.col("h").is_not_null()
    valid &= pl.when(half.is_null()).then(hour < 24).otherwise(hour.is_between(1, 12))
    afternoon = pl.when(half == "P").then(12).otherwise(0)
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + afternoon)
    offset = offset_hours * HOUR + offset_minutes * MINUTE
    offset = pl.when(pl.col("sign") == "-").then(-offset).otherwise(offset)
    own_day = midnights(read_dates(parts["date"], order))
    day = pl.when(pl.col("date").is_null()).then("day").otherwise(own_day)
    at = day + hour * HOUR + minute * MINUTE + second * SECOND + _billionths(pl.col("f")) - offset
    local = pl.col("utc").is_null() & pl.col("sign").is_null()
    names = {text: zone_named(text) for text in parts["zone"].drop_nulls().unique()}
    zone = pl.col("zone").replace_strict(names, default=None, return_dtype=pl.String)
    # After an offset, a zone's name only repeats it.
    repeats = pl.col("sign").is_not_null() & (
        zone.is_not_null() | pl.col("zone").str.ends_with("Time")
    )
    valid &= pl.col("zone").is_null() | repeats | (zone == "UTC") | (local & zone.is_not_null())
    return parts.select(
        at=pl.when(valid).then(at), local=local, zone=pl.when(local).then(zone), offset=offset
    )


def midnights(dates: pl.Series) -> pl.Series:
    days = dates.cast(pl.Int64)
    return pl.select(pl.when(days.abs() < 100_000).then(days * DAY)).to_series()


def _billionths(fraction: pl.Expr) -> pl.Expr:
    return fraction.str.head(9).str.pad_end(9, "0").cast(pl.Int64).fill_null(0)


def _plain_digits(cells: pl.Series) -> pl.Series:
    """Numbers without grouping or exponent, and null for all else."""
    grouped = cells.str.contains(r"^[0-9]{1,3}([,. '][0-9]{3}){2,}$")
    text = pl.when(grouped).then(cells.str.replace_all("[^0-9]", "")).otherwise(cells)
    cells = pl.select(text.str.replace(",", ".", literal=True)).to_series()
    scientific = cells.filter(cells.str.contains(r"^[0-9]\.[0-9]+[eE]\+?[01]?[0-9]$")).unique()
    # A spreadsheet's 1.58233E+12 has lost the time of day, so it stays unread.
    written_out = {
        text: f"{number:f}"
        for text in scientific
        if len((number := Decimal(text)).as_tuple().digits) >= min(number.adjusted() + 1, 10)
    }
    if written_out:
        cells = cells.replace(written_out)
    return cells.str.extract(r"^([0-9]+(?:\.[0-9]*)?)$")


def _read_number(clock: str | None) -> pl.Expr:
    cell = pl.col("cell")
    if clock is None:
        return _on_its_day(text_epoch_time(cell).cast(pl.Int64))
    digits, fraction = cell.str.extract("^([0-9]+)"), cell.str.extract(r"\.([0-9]+)")
    whole = digits.cast(pl.Int64, strict=False)
    if clock != "hhmmss":
        unit = CLOCK_UNITS[clock]
        since = whole * unit + _billionths(fraction) * unit // SECOND
        return pl.col("day") + pl.when(whole < DAY // unit).then(since)
    # Three, six or nine further digits are parts of a second, and the hour may have lost its 0.
    length = digits.str.len_bytes().cast(pl.Int64)
    scale = pl.lit(10, pl.Int64).pow(((length - 4) // 3 * 3).clip(0, 9))
    hour, minute, second = (
        whole // scale // 10_000,
        whole // scale // 100 % 100,
        whole // scale % 100,
    )
    since = hour * HOUR + minute * MINUTE + second * SECOND + whole % scale * (SECOND // scale)
    valid = (hour < 24) & (minute < 60) & (second < 60) & ((length <= 6) | (length % 3 != 1))
    return pl.col("day") + pl.when(valid).then(since + _billionths(fraction))


def written_dates(cells: pl.Series) -> pl.Series:
    """The date within each cell, without the time of day that may follow it."""
    text = cells.cast(pl.String).str.normalize("NFKC").str.strip_chars()
    return text.str.extract(_STAMP, 1).fill_null(text)


def time_complaint(has_date: bool) -> pl.Expr:
    """Why `parse_times` gave null for the cell in `time`."""
    cell = pl.col("time").cast(pl.String).str.strip_chars()
    undated = "has no date: add a date column, or give --date"
    counted = "is no time of day: give --clock hhmmss, or its unit if it counts from midnight"
    serial = (
        "is a spreadsheet's day number (format the column as date and time) or counts from "
        "midnight (give --date and --clock)"
    )
    causes = {
        r"^[0-9][.,][0-9]{1,8}[eE]\+?[0-9]+$": "has lost digits in a spreadsheet: export it again",
        r"^[0-9]{1,2}:[0-9]{2}[.,][0-9]+$": "has lost its hour in a spreadsheet: export it again",
        _THREE_DIGIT_YEAR: _THREE_DIGIT_ADVICE,
        _GROUPED_DIGITS: "has its digits grouped: format the column as a plain number",
        r"^[2-5][0-9]{4}([.,][0-9]+)?$": counted if has_date else serial,
        r"^((19|20)[0-9]{6}|[0-9]{1,4}[-/. ]\w{1,9}[-/. ][0-9]{1,4})$": "has no time of day",
        r"^[0-9]+([.,][0-9]+)?$": counted if has_date else "is no plausible epoch time",
        r"^[0-9]{1,2}:[0-9:.,]+\s*([AP]M)?$": "is no time of day" if has_date else undated,
        r":[0-9]{2}.* ([A-Z]{2,4}T|\w+/\w+)$": "has an unknown zone: remove it and give --timezone",
    }
    return pl.coalesce(
        *(pl.when(cell.str.contains(shape)).then(pl.lit(why)) for shape, why in causes.items()),
        pl.lit(
            "is not a date and time: write it like 2024-01-31 09:30:00, or give --columns time= "
            "an expression, such as strptime(COLUMN, '%d%m%Y %H.%M')"
        ),
    )
