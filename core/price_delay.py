"""Price delay: how many seconds each symbol's price runs behind the market's.

With z a symbol's standardised returns and m the market's, the cross-covariance at lag l is
c(l) = Σ z[t] m[t-l]. The delay is its centre of mass over the lags -1, 0 and 1:

    delay = (c(1) - c(-1)) / (c(-1) + c(0) + c(1)) bars

A price that is a fraction f of a bar late shows a fraction f of each move in the next bar, so this
resolves delays far shorter than a bar. News that reaches all symbols within one bar, with any
loadings and noise, leaves c symmetric and the delay zero.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from scipy import special

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.columns import column_names, read_matrix
from tickspill.core.errors import FitRefusedError
from tickspill.core.inference import benjamini_hochberg, check_level, student_p_values
from tickspill.core.labels import Labelled, check_returns, matched, read_labelled
from tickspill.core.plotting import MOST_WHISKERS, style, whiskers
from tickspill.core.report import Report, table
from tickspill.core.result import Result
from tickspill.core.summary import SIGNIFICANCE, listing
from tickspill.core.text import counted, first_few

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MIN_BARS = 200  # returns of each symbol: five for each block
MARKET = "market"  # the source of every row of `spillovers`
LEVEL = 0.05

_BLOCKS = 40
_VOLATILITY_BARS = 30
_CUT_OFF = 8.0
_CLEARLY_POSITIVE = 4.0  # standard errors
_LONGEST_DELAY = 0.8  # bars. Any delay of a bar or more would come out as about one
_STALE_SHARE = 0.25
_GAP_SHARE, _GAP_BARS = 0.05, 30
_MOST_LISTED = 40
_BATCH_CELLS = 100_000


@dataclass(frozen=True, eq=False, kw_only=True)
class PriceDelayResult(Result):
    """Each symbol's delay, in (K,) arrays. One that is withheld is NaN, and a warning says why."""

    symbols: tuple[str, ...]
    bar_seconds: float
    unchanged_shares: Floats = field(repr=False)  # of each symbol's returns, those that are zero

    @property
    def delays(self) -> Floats:
        """Seconds behind the market. A negative delay is early."""
        return self.params

    @cached_property
    def p_values(self) -> Floats:
        """Two-sided, for each symbol on its own."""
        return student_p_values(self.params / self.std_errors, _BLOCKS - 1)

    @cached_property
    def q_values(self) -> Floats:
        """False-discovery rates, with all the symbols as one family."""
        return benjamini_hochberg(self.p_values)

    def conf_int(self, level: float = 0.95) -> Floats:
        """(K, 2) intervals, by Student's t."""
        margins = special.stdtrit(_BLOCKS - 1, 0.5 + check_level(level) / 2) * self.std_errors
        return np.column_stack([self.params - margins, self.params + margins])

    def _tables(self) -> dict[str, pl.DataFrame]:
        """The earliest symbol comes first."""
        ranked = np.argsort(self.params, kind="stable")[: np.count_nonzero(~np.isnan(self.params))]
        names, (low, high) = [self.symbols[k] for k in ranked], self.conf_int()[ranked].T
        delays, errors, p_values = (
            self.params[ranked],
            self.std_errors[ranked],
            self.p_values[ranked],
        )
        figures = {"estimate": delays, "std_error": errors, "ci_low": low, "ci_high": high}

        def each(text: str) -> list[str]:
            return [text] * len(names)

        statistics = [
            table("statistics", name=each("delay_seconds"), series=names, **figures),
            table(
                "statistics",
                name=["unchanged_share"] * len(self.symbols),
                series=self.symbols,
                estimate=self.unchanged_shares,
            ),
        ]
        return {
            "spillovers": table(
                "spillovers",
                kind=each("price_delay"),
                source=each(MARKET),
                receiver=names,
                **figures,
                p_value=p_values,
                q_value=self.q_values[ranked],
            ),
            "statistics": pl.concat(statistics),
            "tests": table(
                "tests",
                name=each("no_delay"),
                series=names,
                statistic=delays / errors,
                df=[_BLOCKS - 1] * len(names),
                p_value=p_values,
            ),
        }

    def _sections(self, report: Report) -> Iterable[str]:
        links = report.tables["spillovers"]
        found = links.filter(pl.col("q_value") < LEVEL)["estimate"]
        yield (
            f"Price delay of {counted(links.height, 'symbol')}, from {self.observations:,} bars of "
            f"{self.bar_seconds:g} s: {(found < 0).sum()} early and {(found > 0).sum()} late "
            f"(q < {LEVEL})."
        )
        shares = report.tables["statistics"].filter(name="unchanged_share")
        shares = shares.select(receiver="series", unchanged="estimate")
        rows = extremes(links, _MOST_LISTED).join(shares, on="receiver", maintain_order="left")
        columns = SIGNIFICANCE | {"estimate": "seconds", "unchanged": "unchanged"}
        yield listing("Earliest first", rows, ["receiver"], columns)
        if rows.height < links.height:
            yield f"These are the {rows.height // 2} earliest and the latest. The tables have all."
        yield (
            "A negative delay is early. It is the delay of the traded price, so a symbol that "
            "seldom trades looks late: `unchanged` is its share of bars with no price change. "
            "Lead-lag from trades (`fit lead-lag`) is free of this."
        )

    def _draw(self, figure: "Figure", report: Report) -> None:
        axes, links = figure.subplots(), report.tables["spillovers"]
        whiskers(axes, extremes(links, MOST_WHISKERS), pl.col("receiver"))
        title = "Who moves first"
        if links.height > MOST_WHISKERS:
            title += f": the earliest and the latest of {links.height:,} symbols"
        style(axes, title, "seconds behind the market, with 95% intervals")


def extremes(ranked: pl.DataFrame, most: int) -> pl.DataFrame:
    """All the rows, or as many of the first as of the last."""
    if ranked.height <= most:
        return ranked
    return pl.concat([ranked.head(most // 2), ranked.tail(most // 2)])


def fit_price_delay(
    returns: ArrayLike,
    *,
    bar_seconds: float,
    symbols: Sequence[str] | None = None,
    market: str | Sequence[str] | ArrayLike | None = None,
) -> PriceDelayResult:
    """Estimate how many seconds each symbol's price runs behind the market's.

    Each symbol's returns are scaled to unit variance. Each bar is divided by an exponential mean,
    over 30 earlier bars, of the symbols' mean absolute return, and cut off at ±8. With that as z,
    m as the mean z of the other symbols, and c(l) = Σ z[t] m[t-l]:

        delay = bar_seconds (c(1) - c(-1)) / (c(-1) + c(0) + c(1))

    The error is that of a ratio over 40 blocks of the symbol's bars. This is the delay of the
    traded price, so a symbol that seldom trades looks late for that reason alone.

    Parameters
    ----------
    returns : (T, K) array or data frame
        Log returns of consecutive bars, in any unit. NaN is missing. Put a row of NaN where the
        market was shut, so that no pair of bars spans the close.
    bar_seconds : float
        The length of a bar.
    symbols : sequence of str, optional
        The columns' names: a data frame's own, or "1", "2", ... by default.
    market : str, sequence of str or (T,) array, optional
        The symbols that make up the market, or the market's own returns. By default it is all the
        symbols. None is ever part of the market that it is measured against.

    Returns
    -------
    PriceDelayResult
        With `delays`, `std_errors` and `q_values`. A delay is withheld, with a warning, if the
        symbol has under 200 returns, does not clearly move with the market, or is most of a bar
        early or late.

    Raises
    ------
    FitRefusedError
        If there is too little data, or an argument is wrong. It is a `ValueError`.

    References
    ----------
    Hou and Moskowitz (2005), "Market frictions, price delay, and the cross-section of expected
    returns", measure delay by a regression on the market's lags. The q-values are those of
    Benjamini and Hochberg (1995).
    """
    if not (isinstance(bar_seconds, Real) and 0 < float(bar_seconds) < math.inf):
        raise FitRefusedError(f"bar_seconds is {bar_seconds!r}: give a bar's length, such as 60")
    given = read_labelled("returns", returns, symbols)
    series = read_matrix("returns", given.values)
    names = column_names(given.columns if symbols is None else symbols, series.shape[1])
    series, in_market, notes = _with_market(series.T, names, market, given)
    series = np.ascontiguousarray(series)
    _check_returns(series, (*names, "the market"))

    present = ~np.isnan(series)
    counts = np.count_nonzero(present, axis=1)
    moves = counts - np.count_nonzero(series == 0, axis=1)
    usable = (counts >= MIN_BARS) & (moves > 0)
    _check_enough(names, counts, usable, in_market, named=market is not None)
    present[~usable] = False
    _standardise(series, present)
    delays, errors, evidence, paired = _estimate(series, present, in_market)

    alone = in_market & (np.count_nonzero(in_market & usable) == 1) & usable
    reasons = {
        f"under {MIN_BARS} returns in bars that the market has too": (counts < MIN_BARS)
        | (usable & ~alone & (paired < MIN_BARS)),
        "a price that never moves": (counts >= MIN_BARS) & (moves == 0),
        "no clear link to the market's moves": (paired >= MIN_BARS)
        & ~(evidence > _CLEARLY_POSITIVE),
        "a delay of most of a bar or more, which needs longer bars": (evidence > _CLEARLY_POSITIVE)
        & (np.abs(delays) > _LONGEST_DELAY),
    }
    withheld = np.logical_or.reduce(list(reasons.values()))
    delays[withheld] = errors[withheld] = np.nan
    unchanged = 1 - moves / np.where(counts > 0, counts, np.nan)
    own = slice(len(names))
    stale, gappy = (unchanged > _STALE_SHARE) & (delays > 0), _has_gaps(present) & ~withheld
    return PriceDelayResult(
        params=delays[own] * bar_seconds,
        std_errors=errors[own] * bar_seconds,
        observations=int(np.count_nonzero(present.any(axis=0))),
        warnings=(*notes, *_warnings(names, reasons, stale[own], gappy[own])),
        symbols=names,
        bar_seconds=float(bar_seconds),
        unchanged_shares=unchanged[own],
    )


def _standardise(returns: Floats, present: Bools) -> None:
    """Turn (K, T) returns into z, with 0 where one is missing.

    Wild hours and single prints would otherwise decide the sums.
    """
    returns[~present] = 0
    sizes = np.zeros(returns.shape[1])
    for rows in _batches(returns):
        z = returns[rows]
        z /= np.maximum(np.abs(z).max(axis=1, keepdims=True), 1e-300)  # no unit may overflow
        variances = np.einsum("kt,kt->k", z, z) / np.maximum(present[rows].sum(axis=1), 1)
        z /= np.sqrt(np.where(variances > 0, variances, 1))[:, None]
        sizes += np.abs(z).sum(axis=0)
    counts = present.sum(axis=0)
    sizes = sizes[counts > 0] / counts[counts > 0]
    # The first bars lean on the mean of the whole sample, as they have too few before them.
    earlier = pl.Series(np.append(sizes.mean(), sizes[:-1]))
    volatility = np.ones(len(counts))
    volatility[counts > 0] = earlier.ewm_mean(alpha=1 / _VOLATILITY_BARS, adjust=False).to_numpy()
    returns /= np.maximum(volatility, 1e-12)
    np.clip(returns, -_CUT_OFF, _CUT_OFF, out=returns)


def _estimate(z: Floats, present: Bools, in_market: Bools) -> Floats:
    """(4, K): each delay in bars, its error, its denominator's t-ratio, and its number of bars."""
    total = z.sum(axis=0, where=in_market[:, None])
    members = present[in_market].sum(axis=0)
    figures = np.full((4, len(z)), np.nan)
    for batch in _batches(z):
        inside = in_market[batch, None]
        others = members - (present[batch] & inside)
        paired = present[batch] & (others > 0)
        figures[3, batch] = sizes = paired.sum(axis=1)
        if not len(rows := np.flatnonzero(sizes >= MIN_BARS)):
            continue
        own, sizes = z[batch][rows], sizes[rows]
        market = np.zeros((len(rows), z.shape[1] + 2))
        market[:, 1:-1] = (total - own * inside[rows]) / np.maximum(others[rows], 1)
        before, during, after = market[:, :-2], market[:, 1:-1], market[:, 2:]
        # Each symbol has blocks of its own bars, so a late listing or a halt leaves none empty.
        ranks = (np.cumsum(sizes) - sizes)[:, None] + sizes[:, None] * np.arange(_BLOCKS) // _BLOCKS
        starts = np.flatnonzero(paired[rows])[ranks]
        starts[:, 0] = np.arange(len(rows)) * z.shape[1]
        tilts, sums = (
            np.add.reduceat((own * weights).ravel(), starts.ravel()).reshape(starts.shape)
            for weights in (before - after, before + during + after)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            delays = tilts.sum(axis=1) / sums.sum(axis=1)
            spread = (tilts - delays[:, None] * sums).std(axis=1, ddof=1) / _BLOCKS**0.5
            errors = np.maximum(spread / np.abs(sums.mean(axis=1)), 1e-12)
            evidence = sums.mean(axis=1) / sums.std(axis=1, ddof=1) * _BLOCKS**0.5
        figures[:3, batch.start + rows] = delays, errors, evidence
    return figures


def _batches(series: Floats) -> Iterator[slice]:
    """A few rows at a time, so that the work stays in the cache and takes little memory."""
    step = max(_BATCH_CELLS // max(series.shape[1], 1), 1)
    return (slice(start, start + step) for start in range(0, len(series), step))


def _has_gaps(present: Bools) -> Bools:
    """Whether each row lacks a good share of the bars that any has, or many in a row."""
    lacking = ~present.compress(present.any(axis=0), axis=1)
    counts = lacking.sum(axis=1)
    gappy: Bools = counts > _GAP_SHARE * lacking.shape[1]
    for k in np.flatnonzero(~gappy & (counts >= _GAP_BARS)):
        places = np.flatnonzero(lacking[k])
        gappy[k] = (places[_GAP_BARS - 1 :] - places[: 1 - _GAP_BARS] < _GAP_BARS).any()
    return gappy


def _with_market(
    series: Floats, names: Sequence[str], market: Any, given: Labelled
) -> tuple[Floats, Bools, tuple[str, ...]]:
    """The (K, T) returns and which rows make the market, with any warnings on their labels.

    A market that is given as a series becomes a last row.
    """
    if market is None:
        return series, np.ones(len(names), dtype=np.bool_), given.warnings
    members = [market] if isinstance(market, str) else market
    if isinstance(members, list | tuple) and all(isinstance(name, str) for name in members):
        if unknown := [name for name in members if name not in names]:
            raise FitRefusedError(
                f"the market names {unknown[0]}, which is not among {first_few(names, 10)}"
            )
        if not members:
            raise FitRefusedError("the market is empty: name its symbols, or give None for all")
        return series, np.isin(names, members), given.warnings
    labelled = check_returns(matched("market", market, replace(given, columns=None)))
    returns = read_matrix("market", labelled.values)
    if returns.shape != (series.shape[1], 1):
        raise FitRefusedError(
            f"market has shape {np.shape(labelled.values)}: give one return for each of the "
            f"{series.shape[1]:,} bars, or name the market's symbols"
        )
    in_market = np.arange(len(names) + 1) == len(names)
    return np.vstack([series, returns.T]), in_market, labelled.warnings


def _check_returns(series: Floats, names: Sequence[str]) -> None:
    if np.isinf(series).any():
        k, row = np.argwhere(np.isinf(series))[0]
        raise FitRefusedError(
            f"the return of {names[k]} in row {row} is infinite, as from a price of 0: give NaN"
        )
    prices = (series > 0).any(axis=1) & ~(series <= 0).any(axis=1)
    if len(found := np.flatnonzero(prices & (np.sum(series > 0, axis=1) >= MIN_BARS))):
        raise FitRefusedError(
            f"every value of {names[found[0]]} is positive, as prices are: give log returns"
        )


def _check_enough(
    names: Sequence[str], counts: Ints, usable: Bools, in_market: Bools, *, named: bool
) -> None:
    needs = f"at least {MIN_BARS} returns, not all zero"
    if named and not (usable & in_market).any():
        raise FitRefusedError(
            f"the market has {counts[in_market].max():,} returns, and needs {needs}"
        )
    if np.count_nonzero(usable) < 2:
        fullest = np.argsort(-counts[: len(names)], kind="stable")[:3]
        have = ", ".join(f"{names[k]} has {counts[k]:,}" for k in fullest)
        raise FitRefusedError(f"price delay needs two symbols with {needs}: {have}")


def _warnings(
    names: Sequence[str], reasons: dict[str, Bools], stale: Bools, gappy: Bools
) -> Iterator[str]:
    def those(chosen: Bools) -> str:
        return first_few([names[k] for k in np.flatnonzero(chosen[: len(names)]).tolist()], 10)

    for reason, chosen in reasons.items():
        if chosen[: len(names)].any():
            yield f"No delay is given for {those(chosen)}: {reason}."
    if gappy.any():
        yield (
            f"Bars are missing for {those(gappy)}, as after a late listing, in a halt or in thin "
            "trading. Their delays rest on the other bars."
        )
    if stale.any():
        yield (
            f"The price of {those(stale)} is unchanged in over {_STALE_SHARE:.0%} of bars. Thin "
            "trading or a coarse tick can make a symbol look late: check it with `fit lead-lag`."
        )
