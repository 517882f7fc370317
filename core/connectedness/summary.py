"""A report's connectedness, as plain text and as a picture."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.plotting import MOST_WHISKERS, curve, heat_map, style, whiskers
from tickspill.core.report import Report
from tickspill.core.summary import ESTIMATE, LINK, listing, text_table
from tickspill.core.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVEL = 0.05
_WIDEST_TABLE = 12
_PAIRS = _WINDOWS = 10
_MEASURE = pl.col("measure")


def sections(symbols: Sequence[str], report: Report) -> Iterator[str]:
    """The table, its sums, the largest net pairwise shares, the bands, and a few windows."""
    frame = report.tables["connectedness"]
    if len(symbols) <= _WIDEST_TABLE:
        yield _share_table(symbols, frame)
    sums = pl.concat([frame.filter(measure="total"), frame.filter(measure="net")])
    yield listing("Sums", sums, ["measure", "source"], ESTIMATE, _percent)
    p_value = report.tables["tests"].filter(name="no_connectedness")["p_value"].item()
    yield f"Against the same series rotated apart, the total has a p-value of {p_value:.2f}."
    if roles := net_roles(report).filter(pl.col("q_value") < LEVEL)["source"].to_list():
        yield f"Time order makes a net sender or receiver of {printable(', '.join(roles))}."
    else:
        yield "No net share is found to come from time order: same-bar correlations can give these."
    pairs = frame.filter(measure="net_pairwise")
    title = "Net pairwise"
    if pairs.height > _PAIRS:
        title += f", largest {_PAIRS} of {pairs.height}"
    largest = pairs.sort(pl.col("estimate").abs(), descending=True).head(_PAIRS)
    yield listing(title, largest, [LINK], ESTIMATE, _percent)
    if (bands := report.tables.get("band_connectedness")) is not None:
        bands = bands.filter(_MEASURE.is_in(["total", "within"])).sort(
            "measure", maintain_order=True
        )
        yield listing("Band, in bars", bands, ["measure", "band"], ESTIMATE, _percent)
    if (windows := report.tables.get("rolling_connectedness")) is not None:
        yield _rolling_totals(windows.filter(measure="total"))


def net_roles(report: Report) -> pl.DataFrame:
    """The rows of the net shares, each with its `role_p_value` as `q_value`."""
    tests, nets = report.tables["tests"], report.tables["connectedness"].filter(measure="net")
    is_connected = tests.filter(name="no_connectedness")["p_value"].item() < LEVEL
    lagged = tests.filter(name="zero_lagged_net").iter_rows(named=True)
    adjusted = [
        role_p_value(net, test, nets.height) if is_connected else 1.0
        for net, test in zip(nets["estimate"], lagged, strict=True)
    ]
    return nets.with_columns(q_value=pl.Series(adjusted))


def role_p_value(net: float, test: Mapping[str, Any] | None, size: int) -> float:
    """The p-value of calling a series a net sender or receiver, allowing for all `size` of them.

    `test` is its row of `zero_lagged_net`, which must point the same way as its `net` share.
    """
    if test is None or test["p_value"] is None or test["statistic"] * net <= 0:
        return 1.0
    tests = size if size > 2 else 1  # a pair's two tests are one
    return float(min(tests * test["p_value"], 1.0))


def _share_table(symbols: Sequence[str], frame: pl.DataFrame) -> str:
    """As Diebold and Yilmaz lay it out, with the total in the corner."""
    cells = {
        measure: [_percent(value) for value in frame.filter(measure=measure)["estimate"]]
        for measure in ("share", "to", "from", "total")
    }
    size = len(symbols)
    rows = [
        [name, *cells["share"][k * size : (k + 1) * size], cells["from"][k]]
        for k, name in enumerate(symbols)
    ]
    rows.append(["to others", *cells["to"], *cells["total"]])
    return text_table(["Row receives", *symbols, "from others"], rows)


def _rolling_totals(totals: pl.DataFrame) -> str:
    shown = totals.reverse().gather_every(-(-totals.height // _WINDOWS)).reverse()
    daily = (totals["time"] == totals["time"].dt.truncate("1d")).all()
    time = pl.col("time").dt.strftime("%Y-%m-%d" if daily else "%Y-%m-%d %H:%M:%S")
    end = pl.coalesce(time, pl.format("row {}", "last_row"))
    title = f"Rolling total, {shown.height} of {totals.height} windows"
    return listing(title, shown, [pl.lit("to"), end], ESTIMATE, _percent)


def _percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}"


def draw_connectedness(
    figure: "Figure", report: Report, symbols: Sequence[str], shares: Floats
) -> None:
    """The shares between series, each one's net share, and the rolling total if there is one."""
    rows, tests = report.tables["connectedness"], report.tables["tests"]
    rolling = report.tables.get("rolling_connectedness")
    figure.set_size_inches(11, 5 if rolling is None else 8)
    axes = figure.subplot_mosaic("SN" if rolling is None else "SN;SN;RR")
    heat_map(axes["S"], np.where(np.eye(len(symbols)), np.nan, shares), symbols)
    total = rows.filter(measure="total")["estimate"][0]
    p_value = tests.filter(name="no_connectedness")["p_value"][0]
    style(axes["S"], f"{total:.0f}% of variance is from others (p = {p_value:.2g})", "from", "to")

    nets = net_roles(report).top_k(MOST_WHISKERS, by=pl.col("estimate").abs())
    nets = nets.sort("estimate", descending=True)
    whiskers(axes["N"], nets, pl.col("source"))
    style(axes["N"], "Sent less received", "points, with 95% intervals; grey is not significant")
    if rolling is not None:
        end = "time" if rolling["time"].count() else "last_row"
        curve(axes["R"], rolling.filter(measure="total"), end)
        style(axes["R"], "Rolling total, with its 95% band", "end of the window", "%")
