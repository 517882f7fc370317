"""A report's connectedness as a picture."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.connectedness.summary import net_roles
from tickspill.core.plotting import MOST_WHISKERS, curve, heat_map, style, whiskers
from tickspill.core.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
