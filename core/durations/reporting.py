"""A fit as the tables that every model publishes, as text and as a picture."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.durations import effects
from tickspill.core.durations.diagnostics import Identification, residual_tests
from tickspill.core.durations.estimate import Estimate
from tickspill.core.durations.forecasts import SecondStage
from tickspill.core.durations.link_tests import Links
from tickspill.core.durations.model import DURATION, MAGNITUDE, SERIES, Model
from tickspill.core.inference import (
    benjamini_hochberg,
    estimate_columns,
    normal_interval,
    normal_p_values,
)
from tickspill.core.plotting import MUTED, curve, style, whiskers
from tickspill.core.report import Report, Row, table, table_of_rows
from tickspill.core.summary import ESTIMATE, LINK, TEST, format_number, listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESPONSE_LAGS = np.array([1, 2, 3, 4, 5, 7, 10, 15, 20, 30, 50, 75, 100])


@dataclass(frozen=True)
class Context:
    """What is known of a fit beyond its prepared series."""

    symbol: str | None = None
    diurnal: Floats = field(default_factory=lambda: np.zeros(2))  # the curves at the last event
    statistics: Mapping[str, float] = field(default_factory=dict)
    alternatives: Sequence[Row] = ()
    curves: pl.DataFrame | None = None
    warnings: tuple[str, ...] = ()


def derived_tables(
    fit: Estimate,
    identified: Identification,
    links: Links,
    candidates: Sequence[Estimate],
    second: SecondStage,
    context: Context,
) -> dict[str, pl.DataFrame]:
    """The tables of what the estimates imply. `candidates` are the fits of all orders tried."""
    tables = {
        "spillovers": spillover_table(fit, identified, links),
        "tests": _tests(fit, links),
        "forecasts": _forecasts(second, context),
        "statistics": _statistics(fit, identified, context),
        "impulse_responses": _impulse_responses(fit, identified),
    }
    alternatives = [
        (f"order({other.model.p},{other.model.q})", name, value, np.nan)
        for other in (candidates if len(candidates) > 1 else ())
        if other.converged
        for name, value in (("loglik", other.loglik), ("aic", other.aic), ("bic", other.bic))
    ] + list(context.alternatives)
    if alternatives:
        tables["alternatives"] = table_of_rows("alternatives", _with_intervals(alternatives))
    if context.curves is not None:
        tables["diurnal_curves"] = context.curves
    return tables


def sections(model: Model, report: Report) -> Iterator[str]:
    """Everything in the report but the curves, as plain text."""
    yield (
        f"Duration-magnitude model, order ({model.p}, {model.q}), {model.dynamics} dynamics"
        f"{'' if model.cross_terms else ', no cross terms'}\n"
        f"{report.observations:,} events, log-likelihood {report.loglik:,.2f}, "
        f"{'converged' if report.converged else 'NOT converged'} "
        f"from a {'warm' if report.warm_start else 'cold'} start; robust errors"
    )
    figures = ("estimate", "std_error")
    layout: list[tuple[str, list[str | pl.Expr], Iterable[str]]] = [
        ("parameters", ["name"], (*ESTIMATE, "p_value")),
        ("spillovers", ["kind", LINK], (*ESTIMATE, "p_value", "q_value")),
        ("impulse_responses", [pl.format("{}, lag {}", LINK, "lag")], figures),
        ("tests", ["name", "series"], TEST),
        ("forecasts", ["name"], ("estimate", "ci_low", "ci_high")),
        ("statistics", ["name", "series"], figures),
        ("alternatives", ["candidate", "name"], figures),
    ]
    for name, label, columns in layout:
        frame = report.tables.get(name, table(name))
        if name == "impulse_responses":
            frame = frame.filter(pl.col("lag").is_in([1, 5, 20]))
        yield listing(name.replace("_", " "), frame, label, {key: key for key in columns}, _format)


def _format(value: float | None) -> str:
    if value is not None and 1e4 <= abs(value) < 1e12:
        return f"{value:.0f}" if value == int(value) else f"{value:.1f}"
    return format_number(value)


def _with_intervals(rows: Iterable[Row]) -> list[Row]:
    """Extend rows that end in an estimate and its standard error."""
    return [(*row, *normal_interval(*row[-2:])) for row in rows]


def _tests(fit: Estimate, links: Links) -> pl.DataFrame:
    of_links = links.tests if fit.model.cross_terms else {}
    rows: list[Row] = [(name, None, *test) for name, test in of_links.items()]
    rows += [(*key, *test) for key, test in residual_tests(fit).items()]
    return table_of_rows("tests", rows)


def _forecasts(second: SecondStage, context: Context) -> pl.DataFrame:
    forecasts = second.next_event(context.diurnal).items()
    rows = [(context.symbol, name, mean, np.nan, *ends) for name, (mean, *ends) in forecasts]
    return table_of_rows("forecasts", rows)


def _statistics(fit: Estimate, identified: Identification, context: Context) -> pl.DataFrame:
    withheld = effects.Derived(np.array(np.nan), np.array(np.nan))
    rate = effects.persistence(fit) if identified.memory else withheld
    half_life = effects.half_life(rate) if identified.half_life else withheld
    # The fitted durations are net of the curve, so the context knows the clock's mean better.
    plain = {"mean_duration": fit.mean_duration, **context.statistics}
    sizes = {"aic": fit.aic, "bic": fit.bic, "order_p": fit.model.p, "order_q": fit.model.q}
    rows: list[Row] = [(name, None, value, np.nan) for name, value in sizes.items()]
    rows += [("persistence", None, *rate), ("half_life", None, *half_life)]
    rows += [("half_life_seconds", None, *np.multiply(half_life, plain["mean_duration"]))]
    own = zip(
        SERIES, np.where(identified.own_memory, effects.own_half_lives(fit), np.nan), strict=True
    )
    rows += [("own_half_life", series, value, np.nan) for series, value in own]
    rows += [(name, None, value, np.nan) for name, value in plain.items()]
    return table_of_rows("statistics", _with_intervals(rows))


def _impulse_responses(fit: Estimate, identified: Identification) -> pl.DataFrame:
    if not identified.coefficients:
        return table("impulse_responses")
    estimate, error = effects.impulse_responses(fit, int(_RESPONSE_LAGS[-1]))
    rows = [
        (SERIES[source], SERIES[to], lag, estimate[lag - 1, to, source], error[lag - 1, to, source])
        for source, to in np.ndindex(2, 2)
        if fit.model.cross_terms or source == to
        for lag in _RESPONSE_LAGS.tolist()
    ]
    return table_of_rows("impulse_responses", _with_intervals(rows))


def spillover_table(fit: Estimate, identified: Identification, links: Links) -> pl.DataFrame:
    """The errors' correlation, and each direction's effect on the next event and in the long run.

    A link's p-value is the larger of its own Wald test's and its direction's score test's. Either
    null follows from there being no link, so the larger holds its size if either test does. A
    link from the wait must also go beyond what a random walk gives.
    """
    correlation = effects.shock_correlation(fit)
    rows = [("contemporaneous", *SERIES, *correlation, links.same_event.p_value)]
    if fit.model.cross_terms:
        long_run = effects.long_run(fit) if identified.long_run else np.full((2, 2, 2), np.nan)
        lagged = _next_event_effects(fit, identified, links)
        for kind, (estimate, error) in (("lagged", lagged), ("long_run", long_run)):
            for source, to in ((DURATION, MAGNITUDE), (MAGNITUDE, DURATION)):
                p_value = links.tests[f"{SERIES[source]}_to_{SERIES[to]}"].p_value
                if source == DURATION:
                    beyond, sign = links.beyond_own_wait
                    is_opposed = kind == "lagged" and sign * estimate[to, source] < 0
                    p_value = np.maximum(p_value, 1.0 if is_opposed else beyond.p_value)
                figures = estimate[to, source], error[to, source], p_value
                rows.append((kind, SERIES[source], SERIES[to], *figures))
    kinds, sources, receivers, estimates, errors, scores = zip(*rows, strict=True)
    p_values = np.maximum(normal_p_values(estimates, errors), scores)
    return table(
        "spillovers",
        kind=kinds,
        source=sources,
        receiver=receivers,
        **estimate_columns(estimates, errors),
        p_value=p_values,
        q_value=benjamini_hochberg(p_values),
    )


def _next_event_effects(fit: Estimate, identified: Identification, links: Links) -> effects.Derived:
    """gamma1, or the regressions' estimate of it if pi is not identified and could bias it."""
    if identified.coefficients:
        errors = np.sqrt(fit.cov.diagonal())
        return effects.Derived(*(fit.model.matrices(each)[0] for each in (fit.params, errors)))
    return effects.Derived(links.effects / fit.driver_slopes, links.std_errors / fit.driver_slopes)


def draw_durations(figure: "Figure", report: Report) -> None:
    """The short-run links, and each series' response to the other where that is identified."""
    links = report.tables["spillovers"].filter(pl.col("kind") != "long_run")
    responses = report.tables["impulse_responses"].filter(pl.col("source") != pl.col("receiver"))
    axes = figure.subplot_mosaic("LR" if responses.height else "L")
    figure.set_size_inches(11, 4)
    label = pl.when(kind="lagged").then(LINK).otherwise(pl.lit("within an event"))
    whiskers(axes["L"], links, label)
    style(axes["L"], "Short-run links", "with 95% intervals; grey is not significant")
    if responses.height:
        axes["R"].axhline(0, color=MUTED, linewidth=0.8)
        for rows in responses.partition_by("source"):
            curve(axes["R"], rows, "lag", rows.select(LINK).item(0, 0))
        axes["R"].legend(frameon=False)
        style(axes["R"], "Response to a shock, with its 95% band", "events later", "in logs")
