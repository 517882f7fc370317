"""The charts of a panel's fit, from its published tables."""

import math

from tickspill.service.charts.network import Cell
from tickspill.service.charts.shapes import (
    LineChart,
    Whisker,
    line_chart,
    points,
    thinned,
    whiskers,
)
from tickspill.service.models.connectedness.findings import is_connected, net_roles
from tickspill.service.presentation.findings import LEVEL, with_interval
from tickspill.storage.published.reader import PublishedFit, Row

_SHADES = 4
_MOST_POINTS = 400
_MOST_PAIRS = 10


def shares(fit: PublishedFit) -> list[list[Cell]]:
    """The table, with each share from another series shaded if its interval is above zero."""
    rows = {(r["receiver"], r["source"]): r for r in fit.rows("connectedness", measure="share")}
    connected = is_connected(fit)
    largest = max(row["estimate"] for (to, source), row in rows.items() if to != source) or 1.0

    def cell(row: Row) -> Cell:
        shaded = row["source"] != row["receiver"] and connected and row["ci_low"]
        return Cell(
            text=f"{row['estimate']:.1f}",
            tip=with_interval(f"{row['source']} → {row['receiver']}:", row),
            tone="positive" if shaded else "faint",
            shade=min(max(math.ceil(_SHADES * row["estimate"] / largest), 1), _SHADES),
        )

    return [[cell(rows[to, source]) for source in fit.symbols] for to in fit.symbols]


def net_shares(fit: PublishedFit) -> list[Whisker]:
    level = LEVEL if is_connected(fit) else 0.0
    return whiskers([(row["source"], row, p_value < level) for row, p_value in net_roles(fit)])


def pairwise(fit: PublishedFit) -> list[Whisker]:
    """The largest of many are picked, so none is marked as significant."""
    rows = sorted(
        fit.rows("connectedness", measure="net_pairwise"), key=lambda r: -abs(r["estimate"])
    )
    return whiskers([(f"{r['source']} → {r['receiver']}", r, False) for r in rows[:_MOST_PAIRS]])


def bands(fit: PublishedFit) -> list[Whisker]:
    rows = fit.rows("band_connectedness", measure="total")
    return whiskers([(f"{row['band']} bars", row, False) for row in rows])


def rolling_total(fit: PublishedFit) -> LineChart | None:
    rows = sorted(fit.rows("rolling_connectedness", measure="total"), key=lambda r: r["last_row"])
    daily = all(row["time"] and not (row["time"].hour or row["time"].minute) for row in rows)
    pattern = "%Y-%m-%d" if daily else "%Y-%m-%d %H:%M"
    labels = [
        f"{row['time']:{pattern}}" if row["time"] else f"row {row['last_row']}" for row in rows
    ]
    series = points(rows, [row["last_row"] for row in rows], labels)
    if not series:
        return None
    marked = dict.fromkeys(series[k] for k in (0, len(series) // 2, -1))
    ticks = [(point.x, point.label) for point in marked]
    return line_chart("Total connectedness", thinned(series, _MOST_POINTS), ticks, unit="%")
