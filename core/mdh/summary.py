"""A result as plain text."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import polars as pl

from tickspill.core.inference import format_number, parameter_table, printable, text_table

if TYPE_CHECKING:
    from tickspill.core.mdh.result import MdhResult

_ESTIMATE = {
    "estimate": "estimate",
    "std_error": "std error",
    "ci_low": "95% from",
    "ci_high": "95% to",
}
_TEST = {"statistic": "statistic", "df": "df", "p_value": "p-value"}


def summarise(result: "MdhResult", tables: Mapping[str, pl.DataFrame]) -> str:
    link = pl.concat_str("source", pl.lit(" -> "), "receiver")
    pair = pl.concat_str("source", pl.lit(" and "), "receiver")
    who = pl.coalesce(link, "source", "receiver")
    spillovers, tests, statistics = tables["spillovers"], tables["tests"], tables["statistics"]
    lagged, of_fit = pl.col("kind") == "lagged", pl.col("series").is_null()
    of_symbol = pl.col("series").is_in(result.symbols)
    significance = _ESTIMATE | {"p_value": "p-value", "q_value": "q-value"}
    with_errors = pl.col("name").is_in(["persistence", "half_life", "return_volume_correlation"])
    notes = ["at bound" if bound else "" for bound in result.at_bound]
    sections = [
        _heading(result, statistics),
        parameter_table(result.names, result.params, result.std_errors, notes),
        _floor_note(result),
        _listing("Lagged spillover", spillovers.filter(lagged), [link], significance),
        _listing("Shock correlation", spillovers.filter(~lagged), [pair], significance),
        _listing("Joint Wald tests", tests.filter(of_fit), ["name"], _TEST),
        _listing("Connectedness, in percent", tables["connectedness"], ["measure", who], _ESTIMATE),
        _listing("Next bar", tables["forecasts"], ["symbol", "name"], _ESTIMATE),
        _listing("Dynamics", statistics.filter(with_errors), ["name", "series"], _ESTIMATE),
        _grid("By symbol", statistics.filter(of_symbol & ~with_errors), "estimate"),
        _grid("Moments", statistics.filter(~of_symbol), "estimate"),
        _grid("Diagnostics, as p-values", tests.filter(~of_fit), "p_value"),
        "\n".join(f"Warning: {printable(warning)}" for warning in result.warnings),
    ]
    return "\n\n".join(filter(None, sections))


def _heading(result: "MdhResult", statistics: pl.DataFrame) -> str:
    error = statistics.filter(name="mc_error")["estimate"].item()
    return (
        f"MDH fit of {printable(', '.join(result.symbols))}: {result.observations} bars, "
        f"{'warm' if result.warm_start else 'cold'} start, "
        f"{'converged' if result.converged else 'NOT CONVERGED'}\n"
        f"Log-likelihood {result.loglik:.2f}, AIC {result.aic:.2f}, BIC {result.bic:.2f}\n"
        f"{result.steps} steps, {result.draws} draws ({result.effective_draws:.0f} effective), "
        f"{result.acceptance_rate:.1%} accepted"
        + ("" if error is None else f"; Monte Carlo error at most {error:.2g} standard errors")
    )


def _floor_note(result: "MdhResult") -> str:
    floored = [name for k, name in enumerate(result.symbols) if result.at_bound[5 * k + 4]]
    if not floored:
        return ""
    return (
        f"The volume noise of {printable(', '.join(floored))} is on its floor, as is usual with "
        "real data.\nInformation flow is then read almost directly off volume, and sigma_vv has "
        "no standard error."
    )


def _listing(
    title: str, frame: pl.DataFrame, label: Sequence[str | pl.Expr], columns: Mapping[str, str]
) -> str:
    """A line for each row of `frame`."""
    name = pl.concat_str(label, separator=" ", ignore_nulls=True).alias("label")
    rows = [[first, *map(_cell, rest)] for first, *rest in frame.select(name, *columns).iter_rows()]
    return text_table([title, *columns.values()], rows) if rows else ""


def _grid(title: str, frame: pl.DataFrame, column: str) -> str:
    """A line for each series, and a column for each name."""
    cells = {
        (series, name): value
        for series, name, value in frame.select("series", "name", column).rows()
    }
    lines, names = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    rows = [[line, *(_cell(cells.get((line, name))) for name in names)] for line in lines]
    return text_table([title, *names], rows)


def _cell(value: float | None) -> str:
    return "-" if value is None else format_number(value)
