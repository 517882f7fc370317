"""What a panel's fit found, as sentences and as charts."""

import json
import math
from collections.abc import Iterator

from tickspill.service.charts.network import Cell
from tickspill.service.charts.shapes import (
    LineChart,
    Whisker,
    line_chart,
    points,
    thinned,
    whiskers,
)
from tickspill.service.plugins.interface import Finding
from tickspill.service.presentation.findings import LEVEL, test_result, with_interval
from tickspill.service.presentation.formatting import counted, listed
from tickspill.storage.published.reader import PublishedFit, Row

_SUBJECTS = {
    "volatility": "a symbol's volatility",
    "returns": "a symbol's return",
    "volume": "a symbol's volume",
}
_SHADES = 4
_MOST_POINTS = 400
_MOST_PAIRS = 10


def findings(fit: PublishedFit) -> list[Finding]:
    total, test = fit.row("connectedness", measure="total"), fit.row("tests", series=None)
    if total is None or test is None:
        return []
    evidence = f"{with_interval('total connectedness', total)}, {test_result('p', test['p_value'])}"
    if not is_connected(fit):
        sentence = "These series are not found to be connected: noise alone could give this total."
        return [Finding(sentence, evidence, False)]
    settings = json.loads(fit.about["settings"])
    sentence = (
        f"On average, {total['estimate']:.0f}% of the {settings['horizon']}-bar forecast variance "
        f"of {_SUBJECTS.get(settings.get('series'), 'a series')} comes from the others."
    )
    return [Finding(sentence, evidence, True), *_net_roles(fit), *_bands(fit)]


def is_connected(fit: PublishedFit) -> bool:
    """Unless this holds, no part of the total is called significant."""
    test = fit.row("tests", name="no_connectedness")
    return test is not None and test["p_value"] < LEVEL


def net_roles(fit: PublishedFit) -> list[tuple[Row, float]]:
    """Each series' net share, largest first, with the p-value of its role."""
    from tickspill.core.connectedness.summary import role_p_value  # slow to load

    tests = {row["series"]: row for row in fit.rows("tests", name="zero_lagged_net")}
    rows = sorted(fit.rows("connectedness", measure="net"), key=lambda row: -row["estimate"])
    return [
        (row, role_p_value(row["estimate"], tests.get(row["source"]), len(rows))) for row in rows
    ]


def _net_roles(fit: PublishedFit) -> Iterator[Finding]:
    roles = net_roles(fit)
    found = [(row, p_value) for row, p_value in roles if p_value < LEVEL]
    senders = [role for role in found if role[0]["estimate"] > 0]
    receivers = [role for role in reversed(found) if role[0]["estimate"] < 0]
    for side, one, many in (
        (senders, "sends more than it receives", "send more than they receive"),
        (receivers, "receives more than it sends", "receive more than they send"),
    ):
        if side:
            names, (top, p_value) = [row["source"] for row, _ in side], side[0]
            evidence = f"{with_interval(f'net of {names[0]}', top)}, {_adjusted(p_value)}"
            yield Finding(
                f"{listed(names)} {many if names[1:] else one}, from one bar to the next.",
                evidence,
                True,
            )
    if not found:
        least = _adjusted(min(p_value for _, p_value in roles))
        evidence = f"{counted(len(roles), 'net share')} tested, smallest {least}"
        sentence = "None is found to send more than it receives, or less, from one bar to the next."
        yield Finding(sentence, evidence, False)


def _adjusted(p_value: float) -> str:
    return f"adjusted {test_result('p', p_value)}"


def _bands(fit: PublishedFit) -> Iterator[Finding]:
    if bands := fit.rows("band_connectedness", measure="total"):
        parts = [f"{band['estimate']:.1f} at {band['band']} bars" for band in bands]
        evidence = "; ".join(with_interval(f"{band['band']}:", band) for band in bands)
        yield Finding(f"By frequency, that total is {listed(parts)}.", evidence)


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
