"""Pooled regressions for the logs of each symbol's volume and realised variance.

    y[t+h] = clock[t+h] c + x[t] b[h] + error,     y = ln(value + floor)

The clock's part is taken out of every series first. x[t] then holds both targets' last values and
recent means, the end of the last bar, the recent trend of the price, and the same for the market.
Each symbol's b is shrunk to that of its pool, after Bollerslev, Hood, Huss and Pedersen (2018).
The baseline is Corsi's (2009) HAR: least squares on the target's own last value and means.

Series are (K, T) in single precision here, because a refit of a whole market is bound by memory.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tickspill.core.activity.bars import Bars, Singles
from tickspill.core.arrays import Bools, Floats, Ints, kernel
from tickspill.core.bars.size import DAILY

MIN_BARS = 30  # of one symbol, since the pool supplies most of what it needs
CHANCES = (0.025, 0.5, 0.975, 0.999)

_SPANS, _DAILY_SPANS = np.array([4, 16, 96]), np.array([5, 22, 66])
FLOOR = 0.02  # of the median
_NOISY_FLOOR = 0.5  # for one squared return, where it stands in for the realised variance
_THIN = 0.05  # a symbol is thin if more of its bars than this are followed by one with no trade
_POOL_BARS = 2000  # the pool counts as this many of a symbol's own bars
_RIDGE, _RIDGE_BARS = 0.01, 300  # a share of each term's variance, and more in a small pool
_CLOCK_DECAY, _CLOCK_RIDGE, _CLOCK_POOL_BARS = 0.6, 1.0, 2000
_LEAST_ERRORS, _AMPLE_ERRORS = 250, 200_000  # for each symbol, and for the pool
_SPREAD_BARS = 20  # the pool's spread of errors counts as this many of a symbol's own
_WILDEST = 5.0  # in spreads: one wrong bar must not set a mean
_OPTIMISM = 80  # about twice the number of terms, as in Akaike's final prediction error
_TRENDS = 5


@dataclass(frozen=True)
class Forecasts:
    """(origins, horizon, 2, K) arrays in the bars' units, with `TARGETS` on the third axis.

    NaN is no forecast: for a symbol that is too new or has stopped, or of variance without minutes.
    """

    mean: Floats
    low: Floats  # this and the next three are the quantiles at `CHANCES`
    median: Floats
    high: Floats
    extreme: Floats
    baseline: Floats  # HAR's
    floor: Floats
    thin: Bools  # (K,): for these symbols, a bar with no trade is a zero and not a gap

    def outcomes(self, bars: Bars, target: int, rows: slice | Ints) -> Floats:
        """What a target's forecasts are of, in these rows of the bars."""
        values = (bars.volumes, *bars.details)[target][rows]
        return np.where(self.thin & np.isnan(bars.volumes[rows]), np.float64(0), values)


def fewest_bars(horizon: int) -> int:
    return 96 + 4 * horizon


def forecast_activity(bars: Bars, known: int | None = None) -> Forecasts:
    """Fit to the first `known` bars, or all, and forecast from the last of them and each later one.

    Floors, patterns, coefficients and intervals are learnt from the known bars alone.
    """
    total, count = bars.volumes.shape
    known = total if known is None else known
    traded = bars.volumes[:known] > 0
    sizes, pauses = traded.sum(axis=0), (traded[:-1] & ~traded[1:]).sum(axis=0)
    thin = (pauses > _THIN * sizes) & (sizes >= MIN_BARS) & (bars.bar != DAILY)
    measured = np.zeros(count, dtype=np.bool_)
    if bars.details:
        measured = (bars.details[0][:known] > 0).sum(axis=0) >= np.maximum(sizes / 2, MIN_BARS)
    # Symbols share a pool only with their like, so a thin one costs the others nothing.
    pools = np.where(sizes >= MIN_BARS, 2 * measured + thin, -1)
    outputs = np.full((7, total - known + 1, len(bars.ahead), 2, count), np.nan)
    for pool in np.unique(pools[pools >= 0]):
        members = np.flatnonzero(pools == pool)
        targets = 2 if measured[members[0]] else 1
        found = _forecast_pool(bars, members, targets, bool(thin[members[0]]), known)
        outputs[..., :targets, members] = found
    mean, low, median, high, extreme, baseline, floor = outputs
    return Forecasts(mean, low, median, high, extreme, baseline, floor, thin)


def _forecast_pool(bars: Bars, members: Ints, targets: int, thin: bool, known: int) -> Floats:
    """The arrays of `Forecasts`, stacked, for the symbols of one pool."""
    spans, horizon = _DAILY_SPANS if bars.bar == DAILY else _SPANS, len(bars.ahead)
    returns, traded = bars.returns.T[members], bars.volumes.T[members] > 0
    series, floors = _logs(bars, members, returns, targets, thin, known)
    present: Bools = np.isfinite(series[0]) & np.isfinite(series[targets - 1])
    centres = np.array([_centre_and_fill(one, known) for one in series])
    weights = _pool_weights(series[0, :, :known], present[:, :known])
    past = max(_LEAST_ERRORS + horizon, _AMPLE_ERRORS // len(members))
    first, listings = max(known - past, 0), present.argmax(axis=1)

    def har(target: int) -> Singles:
        own = series[target : target + 1]
        terms = np.ones((5, series.shape[2]), dtype=np.float32)

        def terms_of(k: int, start: int) -> Singles:
            listed = max(start, listings[k])
            _fill_means(own[0, k, listed:], spans, terms[1:, listed:])
            return terms[:, start:]

        return _regress(terms_of, own, present, None, horizon, known, known - 1)

    baseline = np.concatenate([har(target) for target in range(targets)])
    patterns = _remove_clock(series, present, weights, bars.clock, known)[:targets]
    terms_of = _terms(series, returns, present, weights, spans)
    paths = _regress(terms_of, series[:targets], present, weights, horizon, known, first)
    shifts = _shifts(paths, series[:targets, :, first:known], present[:, first:known], known)

    # From here on, arrays are (origins, horizon, targets, K).
    ahead = np.arange(known, series.shape[2] + 1)[:, None] + np.arange(horizon)
    logs = np.tensordot(bars.clock[ahead], patterns, (2, 2))
    logs += paths[..., known - 1 - first :].transpose(3, 2, 0, 1)
    logs = np.array([*(logs + shifts[:, None]), baseline.transpose(3, 2, 0, 1)])
    levels = np.maximum(np.exp(logs + centres[:targets]) - floors, 0)
    # A symbol without a trade in the longest span has nothing recent to go on.
    recent = np.lib.stride_tricks.sliding_window_view(traded, spans[-1], axis=1)
    stopped = np.asarray(~recent[:, -len(ahead) :].any(axis=2)).T
    levels = np.where(stopped[:, None, None], np.nan, levels)
    return np.concatenate([levels, np.broadcast_to(floors, levels[:1].shape)])


def _logs(
    bars: Bars, members: Ints, returns: Singles, targets: int, thin: bool, known: int
) -> tuple[Singles, Floats]:
    """(S, K, T) logs of volume, variance and any other details, and the targets' floors."""
    details = bars.details if targets == 2 else ()
    series = np.empty((max(2, 1 + len(details)), *returns.shape), dtype=np.float32)
    for values, own in zip((bars.volumes, *details), series, strict=False):
        np.take(values.T, members, axis=0, out=own, mode="clip")
    if targets == 1:
        np.square(returns, out=series[1])
    if thin:
        missing = np.isnan(series[0])
        series[:, missing & np.logical_or.accumulate(~missing, axis=1)] = 0
    floors = np.array([_positive_medians(own, known) for own in series])
    floors[:targets] *= FLOOR
    floors[targets:] *= FLOOR if targets == 2 else _NOISY_FLOOR
    series += floors[:, :, None].astype(np.float32)
    return np.log(series, out=series), floors[:targets]


def _pool_weights(volumes: Singles, present: Bools) -> Floats:
    """(K,): an erratic symbol counts for less, and none for more than twice a typical one."""
    noise = _mean_squared_changes(volumes, present) + 1e-6
    weights: Floats = np.minimum(np.median(noise) / noise, 2.0)
    return weights


def _remove_clock(
    series: Singles, present: Bools, weights: Floats, clock: Floats, known: int
) -> Floats:
    """Take the clock's part out of each series, and return its (S, K, C) coefficients.

    Both sides of the regression are measured from their own exponential means. Otherwise a few
    busy days would pass for a pattern.
    """
    clock = clock[: series.shape[2]]
    design = _innovations(clock[:known].T.copy())
    # The filter is linear, so it can be applied twice to the clock instead of to every series.
    both_ways = _innovations_adjoint(design).T.astype(np.float32)
    sizes = np.count_nonzero(present[:, :known], axis=1)[:, None]
    solver = np.linalg.inv(design @ design.T + _CLOCK_RIDGE * np.eye(len(design)))
    own = (series[:, :, :known] @ both_ways) @ solver * known  # times the symbol's own bars
    pooled = (weights @ own / (weights @ sizes))[:, None]
    coefficients: Floats = (own + _CLOCK_POOL_BARS * pooled) / (sizes + _CLOCK_POOL_BARS)
    columns = clock.T.astype(np.float32)
    for one, pattern in zip(series, coefficients.astype(np.float32), strict=True):
        for start in range(0, len(one), 32):  # in blocks that stay in the processor's cache
            one[start : start + 32] -= pattern[start : start + 32] @ columns
    return coefficients


def _innovations(rows: Floats) -> Floats:
    """Each value less the exponential mean of those before it in its row."""
    rows = rows - rows.mean(axis=1, keepdims=True)
    return np.asarray(rows - _earlier_means(rows))


def _innovations_adjoint(rows: Floats) -> Floats:
    return rows - _earlier_means(rows[:, ::-1].copy())[:, ::-1]


def _terms(
    series: Singles, returns: Singles, present: Bools, weights: Floats, spans: Ints
) -> Callable[[int, int], Singles]:
    """What gives a symbol's (P, T - start) terms, in a buffer that the next call overwrites."""
    size = 8 + len(series) - 2 + _TRENDS

    def fill(own: Singles, own_returns: Singles, out: Singles) -> None:
        _fill_means(own[0], spans, out[:4])
        _fill_means(own[1], spans, out[4:8])
        out[8:-_TRENDS] = own[2:]
        _fill_trends(own_returns, spans, out[-_TRENDS:])

    market = np.empty((size, series.shape[2]), dtype=np.float32)
    means = np.array([_market_mean(one, present, weights) for one in (*series, returns)])
    fill(means[:-1], means[-1], market)
    shared = np.delete(market, [1, 3, 5, 7], axis=0)  # half of its means are enough
    terms = np.ones((1 + size + len(shared), series.shape[2]), dtype=np.float32)
    terms[1 + size :], listings = shared, present.argmax(axis=1)

    def terms_of(k: int, start: int) -> Singles:
        listed = max(start, listings[k])
        fill(series[:, k, listed:], returns[k, listed:], terms[1 : 1 + size, listed:])
        return terms[:, start:]

    return terms_of


def _regress(
    terms_of: Callable[[int, int], Singles],
    targets: Singles,
    present: Bools,
    weights: Floats | None,
    horizon: int,
    known: int,
    first: int,
) -> Singles:
    """(targets, K, horizon, T - first) forecasts from each bar on from `first`.

    The first term is the constant. Without `weights` each symbol is fitted alone. Every horizon
    uses the same bars as origins, so one X'X serves them all.
    """
    size, count, total = targets.shape
    usable = present[:, : known - horizon] & present[:, 1 : known - horizon + 1]
    later = np.lib.stride_tricks.sliding_window_view(targets[..., 1:known], horizon, axis=2)
    grams, moments = [], []
    for k in range(count):
        x = terms_of(k, 0)[:, : known - horizon]
        y = later[:, k].transpose(0, 2, 1).reshape(size * horizon, -1)
        if not usable[k].all():
            x = x * usable[k]
        grams.append(x @ x.T)
        moments.append(x @ y.T)
    coefficients = _solve(np.array(grams, dtype=float), np.array(moments, dtype=float), weights)

    start = max(first - int(_SPANS[-1]), 0)
    paths = np.empty((size, count, horizon, total - first), dtype=np.float32)
    for k, own in enumerate(coefficients.astype(np.float32)):
        paths[:, k] = (own.T @ terms_of(k, start)[:, first - start :]).reshape(size, horizon, -1)
    return paths


def _solve(grams: Floats, moments: Floats, weights: Floats | None) -> Floats:
    """(K, P, Y) coefficients from each symbol's X'X and X'y. Its constant stays its own."""
    sizes = np.maximum(grams[:, :1, :1], 1)
    x_means, y_means = grams[:, 1:, :1] / sizes, moments[:, :1] / sizes
    gram = grams[:, 1:, 1:] - x_means * grams[:, :1, 1:]
    moment = moments[:, 1:] - x_means * moments[:, :1]
    ridge = 0.0
    if weights is not None:
        pooled = weights @ sizes.ravel()
        gram += np.tensordot(weights, gram, 1) * _POOL_BARS / pooled
        moment += np.tensordot(weights, moment, 1) * _POOL_BARS / pooled
        ridge = _RIDGE + _RIDGE_BARS / sizes.sum()
    diagonal = np.arange(gram.shape[1])
    gram[:, diagonal, diagonal] = gram[:, diagonal, diagonal] * (1 + ridge) + 1e-3
    slopes = np.linalg.solve(gram, moment)
    return np.concatenate([y_means - x_means.swapaxes(1, 2) @ slopes, slopes], axis=1)


def _shifts(paths: Singles, targets: Singles, present: Bools, known: int) -> Floats:
    """What to add to a forecast of the log for the mean, and for each quantile.

    The result is (5, horizon, targets, K). Each symbol has its own spread of past errors, and the
    shape of their distribution is the pool's.
    """
    size, count, horizon, _ = paths.shape
    shifts = np.full((1 + len(CHANCES), horizon, size, count), np.nan)
    for target, step in np.ndindex(size, horizon):
        seen = present[:, step + 1 :] & present[:, : -step - 1]
        errors = (targets[target, :, step + 1 :] - paths[target, :, step, : seen.shape[1]]) * seen
        sizes, sums = seen.sum(axis=1), np.abs(errors).sum(axis=1, dtype=float)
        if not sizes.any():
            continue
        typical = np.median(sums[sizes > 0] / sizes[sizes > 0]) + 1e-6
        spreads = (sums + _SPREAD_BARS * typical) / (sizes + _SPREAD_BARS)
        growth = (np.expm1(np.minimum(errors, 1.25 * _WILDEST * spreads[:, None]))).sum(axis=1)
        pooled = np.median(growth[sizes > 0] / sizes[sizes > 0])
        shifts[0, step, target] = np.log1p(
            (growth + _SPREAD_BARS * pooled) / (sizes + _SPREAD_BARS)
        )
        standard = errors / spreads[:, None].astype(np.float32)
        quantiles = np.quantile(standard[seen], CHANCES)
        # Errors in the window flatter the fit. A pool dilutes that, but not for the part of
        # the error that its symbols share.
        common = (standard.sum(axis=0) ** 2 / np.maximum(seen.sum(axis=0), 1)).sum()
        optimism = (
            _OPTIMISM * common / (np.square(standard).sum() + 1e-6) * (step + 1) ** 0.3 / known
        )
        quantiles += (quantiles - quantiles[1]) * min(optimism, 1.0)
        shifts[1:, step, target] = np.outer(quantiles, spreads)
    return shifts


def _positive_medians(values: Singles, known: int) -> Floats:
    """Of about 100 bars, evenly spread by the golden ratio so that no time of day is favoured."""
    rows = np.unique((np.arange(100) * 0.6180339887 % 1 * known).astype(np.int64))
    sample = values[:, rows]
    sample = np.sort(np.where(sample > 0, sample, np.inf), axis=1)
    sizes = np.count_nonzero(sample < np.inf, axis=1)
    medians = sample[np.arange(len(sample)), sizes // 2].astype(float)
    for k in np.flatnonzero(sizes < len(rows) // 2):
        own = values[k, :known]
        medians[k] = np.median(own[own > 0]) if (own > 0).any() else 1.0
    return np.asarray(medians)


@kernel
def _centre_and_fill(series: Singles, known: int) -> Floats:
    """Subtract each row's known mean, and return those. A missing value repeats the one before."""
    centres = np.zeros(len(series))
    for k in range(len(series)):
        row, total, count, last = series[k], 0.0, 0, 0.0
        for t in range(known):
            if np.isfinite(row[t]):
                total += row[t]
                count += 1
        centres[k] = centre = total / max(count, 1)
        for t in range(len(row)):
            if np.isfinite(row[t]):
                last = row[t] - centre
            row[t] = last
    return centres


@kernel
def _mean_squared_changes(series: Singles, present: Bools) -> Floats:
    means = np.zeros(len(series))
    for k in range(len(series)):
        total = 0.0
        for t in range(1, series.shape[1]):
            total += (series[k, t] - series[k, t - 1]) ** 2
        means[k] = total / present[k].sum()
    return means


@kernel
def _earlier_means(rows: Floats) -> Floats:
    means = np.zeros_like(rows)
    for n in range(len(rows)):
        for t in range(1, rows.shape[1]):
            means[n, t] = _CLOCK_DECAY * means[n, t - 1] + (1 - _CLOCK_DECAY) * rows[n, t - 1]
    return means


@kernel
def _market_mean(series: Singles, present: Bools, weights: Floats) -> Singles:
    """(T,): the weighted mean over the symbols that have each bar. It is 0 if none does."""
    sums, totals = np.zeros(series.shape[1]), np.full(series.shape[1], 1e-9)
    for k in range(len(series)):
        row, seen, weight = series[k], present[k], weights[k]
        for t in range(len(row)):
            counts = seen[t] & np.isfinite(row[t])
            sums[t] += weight * row[t] if counts else 0.0
            totals[t] += weight if counts else 0.0
    return np.asarray(sums / totals, dtype=np.float32)


@kernel
def _fill_means(values: Singles, spans: Ints, out: Singles) -> None:
    """Fill four rows: the values, and their means over each span, or over as many as there are."""
    sums = _running_sums(values, spans[-1])
    out[0] = values
    for n in range(3):
        now, before, row = sums[spans[-1] :], sums[spans[-1] - spans[n] :], out[n + 1]
        share = 1 / spans[n]
        for t in range(len(values)):
            row[t] = (now[t] - before[t]) * share
        for t in range(min(spans[n], len(values))):
            row[t] = now[t] / (t + 1)


@kernel
def _fill_trends(returns: Singles, spans: Ints, out: Singles) -> None:
    """Fill five rows: z-scores of the last return and of two sums, and the sizes of those two."""
    clean, lead = np.where(np.isfinite(returns), returns, np.float32(0)), spans[-1]
    sums, squares = _running_sums(clean, lead), _running_sums(clean * clean, lead)
    now, scales = sums[lead:], np.empty(len(clean), dtype=np.float32)
    for t in range(len(clean)):
        scales[t] = 1 / np.sqrt(
            np.float32((squares[lead + t] - squares[t]) / min(t + 1, lead) + 1e-10)
        )
    for row, span in ((0, 1), (1, spans[0]), (2, spans[1])):
        before, scores, share = sums[lead - span :], out[row], span**-0.5
        for t in range(len(clean)):
            scores[t] = min(max((now[t] - before[t]) * share * scales[t], -4.0), 4.0)
    for t in range(len(clean)):
        out[3, t], out[4, t] = abs(out[1, t]), abs(out[2, t])


@kernel
def _running_sums(values: Singles, lead: int) -> Floats:
    """The sum through each value, after `lead` zeros."""
    sums, total = np.zeros(lead + len(values)), 0.0
    for t in range(len(values)):
        total += values[t]
        sums[lead + t] = total
    return sums
