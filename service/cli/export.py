"""`tickspill export`: one symbol's trades or bars as CSV."""

import argparse
import logging
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from tickspill.core.bars.size import DAILY
from tickspill.service.cli.arguments import Commands, add_command, add_dates, add_group, bar_size

if TYPE_CHECKING:
    import polars as pl

log = logging.getLogger(__name__)

_TRADE_EXAMPLES = """
tickspill export trades IBM > ibm.csv
tickspill export trades IBM --from 2013-10-08 --to 2013-10-08 --details
"""
_BAR_EXAMPLES = """
tickspill export bars KO > ko.csv
tickspill export bars IBM --bar 5m --details
"""


def register(commands: Commands) -> None:
    group = add_group(commands, "export", "write trades or bars as CSV")
    summary = "write a symbol's trades as symbol,time,price,size, in time order and UTC"
    trades = add_command(group, "trades", _export_trades, summary, _TRADE_EXAMPLES)
    summary = "write a symbol's finished bars as symbol,date,close,volume"
    bars = add_command(group, "bars", _export_bars, summary, _BAR_EXAMPLES)
    for parser, day, details in (
        (trades, "UTC date", "venue, id, conditions, flags and side"),
        (bars, "session", "source and partial"),
    ):
        parser.add_argument("symbol", metavar="SYMBOL")
        add_dates(parser, day)
        parser.add_argument("--details", action="store_true", help=f"add the columns {details}")
    bars.add_argument(
        "--bar",
        type=bar_size,
        default=DAILY,
        help="1d (default), or such as 5m or 1h: then `date` holds the time at which a bar starts",
    )


def _export_trades(args: argparse.Namespace) -> None:
    from tickspill.core.trades import SIDE_IN_WORDS
    from tickspill.service.access.session import open_session
    from tickspill.storage.export import export_trades

    columns = ["symbol", "time", "price", "size"]
    if args.details:
        columns += ["venue", "id", "conditions", "flags", "side"]
    with open_session(args) as session:
        pieces = session.call(export_trades, args.symbol, args.first, args.last)
        named = (piece.with_columns(SIDE_IN_WORDS, id="trade_id") for piece in pieces)
        _write(named, columns, "%.9f")


def _export_bars(args: argparse.Namespace) -> None:
    import polars as pl

    from tickspill.service.access.session import open_session
    from tickspill.service.access.store_owner import StoreOwner
    from tickspill.storage.export import export_bars

    partial_days: set[str] = set()
    lacking: set[str] = set()

    def dated(piece: pl.DataFrame) -> pl.DataFrame:
        partial = piece.filter("partial")
        partial_days.update(partial["time"].dt.to_string("%F"))
        lacking.update(partial["source"])
        time = pl.col("time")
        return piece.with_columns(date=time.dt.date() if args.bar == DAILY else time)

    columns = ["symbol", "date", "close", "volume"]
    if args.details:
        columns += ["source", "partial"]
    with open_session(args) as session:
        limits = args.first, args.last, session.ask(StoreOwner.watermark)
        _write(map(dated, session.call(export_bars, args.symbol, args.bar, *limits)), columns, "")
    if partial_days and not args.details:
        log.warning(
            "%s are missing for part of %s%s: --details marks the partial bars",
            "trades" if "trades" in lacking else "imported bars",
            ", ".join(sorted(partial_days)[-3:]),
            f" and {len(partial_days) - 3} earlier days" if len(partial_days) > 3 else "",
        )


def _write(pieces: Iterable["pl.DataFrame"], columns: Sequence[str], fraction: str) -> None:
    """The header waits for the first piece, so that a refusal leaves the output empty."""
    import polars as pl

    from tickspill.service.presentation.csv_output import spreadsheet_safe

    header = ",".join(columns) + "\n"
    for whole in pieces:
        piece = whole.select(columns)
        for name in piece.select(pl.col(pl.String)).columns:
            texts = piece[name].unique().drop_nulls()
            risky = {text: safe for text in texts if (safe := spreadsheet_safe(text)) != text}
            if risky:
                piece = piece.with_columns(pl.col(name).replace(risky))
        rows = piece.write_csv(include_header=False, datetime_format=f"%FT%T{fraction}Z")
        sys.stdout.write(header + rows)
        header = ""
    sys.stdout.write(header)
