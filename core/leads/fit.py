"""The entry point: sets aside the symbols that cannot be used, and estimates every link."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from tickspill.core.arrays import Bools, Floats
from tickspill.core.errors import FitRefusedError
from tickspill.core.labels import matched, read_labelled
from tickspill.core.leads.calendar import calendar_factors, remove_calendar, variance_inflation
from tickspill.core.leads.links import FEWEST_TERMS, Links, Terms, estimate_links, split_news, twins
from tickspill.core.leads.result import LeadsResult, build_result
from tickspill.core.leads.reversal import reversal_test, root_volumes
from tickspill.core.leads.sample import (
    read_calendar,
    read_market,
    read_times,
    read_volumes,
    unusable,
)
from tickspill.core.sessions import ALWAYS_OPEN

FEWEST_FOR_A_MARKET = 3
NO_MARKET = (
    f"There is no market to take out, as that needs {FEWEST_FOR_A_MARKET} symbols. News that "
    "they share then inflates the estimates, and makes a true lead harder to find."
)
_MOST_NAMED = 10


def fit_leads(
    volumes: ArrayLike,
    *,
    symbols: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    market: ArrayLike | None = "mean",
    calendar: str = ALWAYS_OPEN,
) -> LeadsResult:
    """Estimate how far each symbol's own news moves each other's volume one bar later.

    With x the log volume less its calendar means, and m the market's:

        u[t, k] = residual of x[t, k] on 1, memory(m), memory(x[k])      its surprise
        s[t, k] = residual of x[t, k] on the same and m[t]               its own news
        w       = residual of s[t-1, j] on s[t-1, i]
        lead[i, j] = Σ w u[t, i] / Σ w²

    A busy symbol shows the market's news most clearly, and so predicts the others without leading
    them. A link must therefore pass a second test, that it differs from its own reversal in time.
    Its p-value is the larger of the two.

    A symbol with under 60 bars, a constant one and the shorter of two copies are left out with a
    warning: their rows and columns are NaN.

    Parameters
    ----------
    volumes : (T, K) array or data frame
        Volumes, each divided by its trend. NaN or zero is missing.
    symbols : sequence of str, optional
        The columns' names; a data frame's own, or "1", "2", ... by default.
    times : (T,) array, optional
        The bars' dates or starts, which let the calendar be taken out. A datetime with no zone is
        in UTC, and an integer is nanoseconds.
    market : "mean", None or (T,) array
        The mean of x, which needs three symbols; no market; or the market's log volume.
    calendar : str
        An exchange code such as "XNYS". It gives `times` their half days and zone.

    Returns
    -------
    LeadsResult
        (K, K) `estimates`, `std_errors`, `p_values` and `q_values`. The row receives.

    Raises
    ------
    FitRefusedError
        No link can be estimated, or an argument is wrong. It is a `ValueError`.

    References
    ----------
    Corsi (2009) for the memory, White (1980) for the errors, Nolte and others (2008) for the
    reversal in time, and Benjamini and Hochberg (1995) for the q-values.
    """
    table = read_labelled("volumes", volumes, symbols)
    series, names = read_volumes(table.values, table.columns if symbols is None else symbols)
    rows = replace(table, columns=None)
    common_factor, stamps = matched("market", market, rows), matched("times", times, rows)
    by_mean = isinstance(market, str) and market == "mean"
    given = None if by_mean or market is None else read_market(common_factor.values, len(series))
    left_out = unusable(series)
    _check_enough(names, left_out)
    factors, starts = [], None
    if times is not None:
        starts = read_times(stamps.values, len(series))
        factors = calendar_factors(starts, read_calendar(calendar))
    present = ~np.isnan(series)
    series = remove_calendar(series, factors)
    if given is not None:
        given = remove_calendar(given[:, None], factors)[:, 0]

    while True:  # a copy counts twice in the mean, so finding one costs a second pass
        series[:, list(left_out)] = np.nan
        lacks_market = by_mean and len(names) - len(left_out) < FEWEST_FOR_A_MARKET
        common = mean_of_present(series) if by_mean and not lacks_market else given
        terms = Terms.of(split_news(series, common))
        links = estimate_links(terms)
        if not (copies := _copies(links, terms, names)):
            break
        left_out |= copies
        _check_enough(names, left_out)

    warnings = [
        *dict.fromkeys(common_factor.warnings + stamps.warnings),
        *left_out_warnings({names[k]: problem for k, problem in sorted(left_out.items())}),
        *([NO_MARKET] if lacks_market else []),
        *_untested_warnings(links, terms, names, left_out),
    ]
    if np.isnan(links.estimates).all():
        raise FitRefusedError(" ".join(["No link can be tested.", *warnings]))

    def roots(thin: Bools) -> Floats:
        logs = read_volumes(table.values, names)[0]
        logs[:, list(left_out)] = np.nan
        return root_volumes(logs, thin, factors)

    widening = np.sqrt(variance_inflation(factors, present))
    reversal = reversal_test(series, given, links, widening, roots)
    observations = int(present.any(axis=1).sum())
    return build_result(
        names, terms, links, reversal, widening, starts, observations, tuple(warnings)
    )


def mean_of_present(series: Floats) -> Floats:
    """Each row's mean, without its gaps. NaN for an empty row."""
    present = ~np.isnan(series)
    counts = present.sum(axis=1)
    means: Floats = series.sum(axis=1, where=present) / np.where(counts, counts, np.nan)
    return means


def left_out_warnings(problems: dict[str, str]) -> list[str]:
    """One sentence for each of the first few symbols, and one for all the rest."""
    named, rest = list(problems)[:_MOST_NAMED], list(problems)[_MOST_NAMED:]
    warnings = [f"{name} is left out of the leads: it {problems[name]}." for name in named]
    if rest:
        warnings.append(f"Also left out of the leads, for such reasons: {', '.join(rest)}.")
    return warnings


def _check_enough(names: Sequence[str], left_out: dict[int, str]) -> None:
    if len(names) - len(left_out) < 2:
        problems = [f"{names[k]} {problem}" for k, problem in sorted(left_out.items())[:3]]
        more = f"; and so on for {len(left_out) - 3} more" if len(left_out) > 3 else ""
        raise FitRefusedError(f"a lead needs two usable symbols, but {'; '.join(problems)}{more}")


def _copies(links: Links, terms: Terms, names: Sequence[str]) -> dict[int, str]:
    """Of each two symbols with the same news, the one with fewer bars, or else the later."""
    bars = terms.sending.sum(axis=0)
    copies: dict[int, str] = {}
    for first, second in twins(links).tolist():
        kept, copy = (first, second) if bars[first] >= bars[second] else (second, first)
        copies.setdefault(copy, f"has the same volumes as {names[kept]}, as a copy would")
    return copies


def _untested_warnings(
    links: Links, terms: Terms, names: Sequence[str], left_out: dict[int, str]
) -> Iterator[str]:
    used = np.setdiff1d(np.arange(len(names)), list(left_out))
    newsless = np.flatnonzero(np.logical_not(terms.sent.any(axis=0)))
    silent = [k for k in np.intersect1d(used, newsless) if terms.sending[:, k].any()]
    for k in silent[:_MOST_NAMED]:
        yield f"{names[k]} cannot lead: the market, the calendar and its past leave it no news."
    expected = (len(used) - len(silent)) * (len(used) - 1)
    if (untested := expected - np.count_nonzero(~np.isnan(links.estimates))) > 0:
        yield (
            f"{untested:,} of the links are not tested: the two symbols have under {FEWEST_TERMS} "
            "usable bars in common, or make up the market between them."
        )
