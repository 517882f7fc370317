"""A result as plain text, and as a picture."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import polars as pl

from tickspill.core.leads.summary import draw_links
from tickspill.core.mdh.parameters import layout_of
from tickspill.core.plotting import curve, style
from tickspill.core.report import Report
from tickspill.core.summary import (
    ESTIMATE,
    LINK,
    SIGNIFICANCE,
    TEST,
    format_number,
    listing,
    parameter_listing,
    text_table,
)
from tickspill.core.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALL_PAIRS_UP_TO, _MOST_LINKS = 40, 20
_SHORTENED = (
    f"Of the pairs, only the {_MOST_LINKS} clearest links of each kind are listed. "
    "The tables hold them all."
)
_MOST_FLOWS = 5


def sections(symbols: Sequence[str], report: Report) -> list[str]:
    """The paragraphs of a summary. The figures for each bar are left out."""
    tables = report.tables if len(symbols) <= _ALL_PAIRS_UP_TO else _shortened(symbols, report)
    pair = pl.concat_str("source", pl.lit(" and "), "receiver")
    who = pl.coalesce(LINK, "source", "receiver")
    spillovers, tests, statistics = tables["spillovers"], tables["tests"], tables["statistics"]
    lagged, of_fit = pl.col("kind") == "lagged", pl.col("series").is_null()
    of_symbol = pl.col("series").is_in(symbols)
    with_errors = pl.col("name").is_in(["persistence", "half_life", "return_volume_correlation"])
    return [
        _heading(symbols, report),
        _SHORTENED if len(symbols) > _ALL_PAIRS_UP_TO else "",
        parameter_listing(tables["parameters"]),
        _floor_note(symbols, report),
        listing("Lagged spillover", spillovers.filter(lagged), [LINK], SIGNIFICANCE),
        listing("Shock correlation", spillovers.filter(~lagged), [pair], SIGNIFICANCE),
        listing("Joint Wald tests", tests.filter(of_fit), ["name"], TEST),
        listing("Connectedness, in percent", tables["connectedness"], ["measure", who], ESTIMATE),
        listing("Next bar", tables["forecasts"], ["symbol", "name"], ESTIMATE),
        listing("Dynamics", statistics.filter(with_errors), ["name", "series"], ESTIMATE),
        _grid("By symbol", statistics.filter(of_symbol & ~with_errors), "estimate"),
        _grid("Moments", statistics.filter(~of_symbol), "estimate"),
        _grid("Diagnostics, as p-values", tests.filter(~of_fit), "p_value"),
    ]


def _shortened(symbols: Sequence[str], report: Report) -> dict[str, pl.DataFrame]:
    tables, layout = dict(report.tables), layout_of(len(symbols))
    diagonal = range(layout.b.start, layout.b.stop, layout.symbols + 1)
    tables["parameters"] = tables["parameters"][
        [*range(layout.own.stop), *diagonal, *layout.variances.tolist()]
    ]
    clearness = (pl.col("estimate") / pl.col("std_error")).abs()
    links = tables["spillovers"].sort(clearness, descending=True, nulls_last=True)
    tables["spillovers"] = links.filter(pl.int_range(pl.len()).over("kind") < _MOST_LINKS)
    tables["connectedness"] = tables["connectedness"].filter(pl.col("measure") != "share")
    return tables


def _heading(symbols: Sequence[str], report: Report) -> str:
    rows = report.tables["statistics"].filter(pl.col("series").is_null())
    fit = dict(zip(rows["name"], rows["estimate"].to_numpy(), strict=True))
    error = fit["mc_error"]
    return (
        f"MDH fit of {printable(', '.join(symbols))}: {report.observations} bars, "
        f"{'warm' if report.warm_start else 'cold'} start, "
        f"{'converged' if report.converged else 'NOT CONVERGED'}\n"
        f"Log-likelihood {report.loglik:.2f}, AIC {fit['aic']:.2f}, BIC {fit['bic']:.2f}\n"
        f"{fit['steps']:.0f} steps, {fit['draws']:.0f} draws "
        f"({fit['effective_draws']:.0f} effective), {fit['acceptance_rate']:.1%} accepted"
        + ("" if math.isnan(error) else f"; Monte Carlo error at most {error:.2g} standard errors")
    )


def _floor_note(symbols: Sequence[str], report: Report) -> str:
    bound = report.tables["parameters"]["at_bound"]
    capped = set(report.tables["statistics"].filter(name="volume_noise_ceiling")["series"])
    floored = [name for k, name in enumerate(symbols) if bound[5 * k + 4] and name not in capped]
    if not floored:
        return ""
    return (
        f"The volume noise of {printable(', '.join(floored))} is on its floor, as is usual with "
        "real data.\nInformation flow is then read almost directly off volume, and sigma_vv has "
        "no standard error.\nreturn_volume_correlation would depend on the floor, and is withheld."
    )


def _grid(title: str, frame: pl.DataFrame, column: str) -> str:
    """A line for each series, and a column for each name."""
    cells = {
        (series, name): value
        for series, name, value in frame.select("series", "name", column).rows()
    }
    lines, names = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    rows = [[line, *(format_number(cells.get((line, name))) for name in names)] for line in lines]
    return text_table([title, *names], rows)


def draw_group(figure: "Figure", report: Report) -> None:
    """Draw the information flow, and any leads. B is left out, since it does not show who leads."""
    flows = report.tables["information_flow"].partition_by("symbol")
    shown, has_leads = flows[:_MOST_FLOWS], "lead" in report.tables["spillovers"]["kind"]
    figure.set_size_inches(12 if has_leads else 10, 5.5)
    grid = figure.add_gridspec(len(shown), 5)
    if has_leads:
        draw_links(figure.add_subplot(grid[:, :2]), report)
    title = "Information flow, with its 95% band"
    if len(shown) < len(flows):
        title += f": the first {len(shown)} of {len(flows)} symbols"
    first_column = 2 if has_leads else 0
    for k, flow in enumerate(shown):
        axes = figure.add_subplot(grid[k, first_column:])
        # Nights and weekends would take up most of an axis of intraday times.
        dated = flow["time"].count() and flow["time"].dt.date().is_unique().all()
        curve(axes, flow.with_columns(bar=pl.int_range(pl.len())), "time" if dated else "bar")
        last = k == len(shown) - 1
        style(axes, title if k == 0 else "", "bar" if last and not dated else "", flow["symbol"][0])
        axes.tick_params(labelbottom=last)
