"""The reversal test: would a link look the same if time ran backwards?

News that reaches several symbols in one bar leaves their lagged covariance symmetric, whatever each
one's loading and noise. So does any filter, if it is the same for all of them. Only an order in
time breaks the symmetry (Nolte and others, 2008). With s the filtered log volumes,

    d[t] = s[t, i] s[t-1, j] - s[t, j] s[t-1, i],    z[i, j] = Σ d / sqrt(Σ d²)

is standard normal when neither symbol leads, and positive when j leads i.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.leads.calendar import remove_calendar
from tickspill.core.leads.links import Links
from tickspill.core.leads.memory import memory

_BLOCK = 256  # symbols that are filtered at a time, which bounds the memory
_SAMPLED_CELLS, _SAMPLED_BARS = 50_000, 500  # the latest, from which the filter is chosen
_OUTLIER = 15.0  # two bars whose squares add up to this many variances count half
_SAME_SERIES = 0.9  # a correlation
_MOST_WITH_AN_ECHO = 40  # symbols; the echo of a lead shrinks as one over their number
_FOR_THE_MARKET = 0.05  # the part of the error rate that is spent on leads over the whole market
_BENT = 0.1  # a correlation; a bent response to the market's news can make an asymmetry this large
_OFTEN_IDLE = 0.01  # of a symbol's bars
_CLEARLY_QUIET = -3.0  # standard errors


class Reversal(NamedTuple):
    p_values: Floats  # (K, K), one-sided, in the direction of each link's estimate
    typical_error: float  # the size of lead that adds one to the median link's z


def reversal_test(
    series: Floats,
    market: Floats | None,
    links: Links,
    widening: Floats,
    roots: Callable[[Bools], Floats],
) -> Reversal:
    """Test every link against its own reversal in time.

    Args:
        series: (T, K) log volumes less their calendar means, with NaN for a gap.
        market: the (T,) market, if it is not just the mean of `series`.
        links: the estimates, whose signs say which way each test looks.
        widening: (K,) factors on each symbol's errors, for the calendar means that it lost.
        roots: given the thin symbols, returns `root_volumes`. It is called only if there are any.
    """
    thin = thin_symbols(series)
    p_values, typical_error = _test(series, market, links, widening, ~thin)
    if thin.any():
        # The log of a few trades is a bent function of the news, and volume rises faster than it
        # falls. Together those make an asymmetry, which square roots do not share.
        second = _test(roots(thin), None, links, widening, ~thin).p_values
        np.maximum(p_values, second, out=p_values, where=thin[:, None] | thin)
    # A link and a reverse of the other sign share one asymmetry, which counts for the stronger.
    for rows in _blocks(len(thin)):
        own, reverse = links.estimates[rows], links.estimates[:, rows].T
        weaker = own**2 * links.variances[:, rows].T < reverse**2 * links.variances[rows]
        np.maximum(p_values[rows], 0.5, out=p_values[rows], where=weaker & (own * reverse < 0))
    return Reversal(p_values, typical_error)


def _test(
    series: Floats, market: Floats | None, links: Links, widening: Floats, busy: Bools
) -> Reversal:
    """The test on one scale of volume. Taking the market out gains power, but has two faults.

    It turns a lead into links of the other sign from all the other symbols, so any such link is
    tested with the market left in too. And it hides a symbol that leads the whole market, which
    therefore gets a test of its own.
    """
    news, known, scales = _filtered(series, market)
    own, present = news[:, :-1], known[:, :-1]
    left_in = _asymmetry(own, present)[0] if len(scales) <= _MOST_WITH_AN_ECHO else None
    common = _take_out_market(news, known, busy)
    ahead = special.ndtr(-_lead_over(common, own) / widening) / _FOR_THE_MARKET
    scores, errors = _asymmetry(own, present)
    for rows in _blocks(len(scales)):
        signs = np.sign(links.estimates[rows]) / np.maximum.outer(widening[rows], widening)
        p_values = np.minimum(special.ndtr(-signs * scores[rows]) / (1 - _FOR_THE_MARKET), 1.0)
        np.minimum(p_values, ahead, out=p_values, where=signs > 0)
        if left_in is not None:
            ratios = np.nan_to_num(links.estimates[rows] / np.sqrt(abs(links.variances[rows])))
            strongest_is_negative = (ratios.min(axis=1) + ratios.max(axis=1) < 0)[:, None]
            second = special.ndtr(-signs * left_in[rows])
            np.maximum(p_values, second, out=p_values, where=(signs < 0) | strongest_is_negative)
        scores[rows] = p_values  # in place, to save a (K, K) array
        errors[rows] *= np.outer(scales[rows], scales) / links.spreads[rows]
    typical_error = np.median(errors[~np.isnan(errors)], overwrite_input=True)
    return Reversal(scores, float(typical_error))


def _lead_over(market: Floats, news: Floats) -> Floats:
    """(K,) z of each symbol's lead over the market, beyond a correlation of `_BENT`."""
    scores = np.empty(news.shape[1])
    for block in _blocks(len(scores)):
        own = news[:, block]
        terms = market[1:, None] * own[:-1] - own[1:] * market[:-1, None]
        margin = _BENT * np.linalg.norm(market) * np.linalg.norm(own, axis=0)
        scores[block] = (terms.sum(axis=0) - margin) / np.maximum(
            np.linalg.norm(terms, axis=0), 1e-300
        )
    return scores


def reversal_of(receivers: Floats, senders: Floats) -> Floats:
    """z of each column of `senders` as a leader of the same column of `receivers`."""
    terms = receivers[1:] * senders[:-1] - senders[1:] * receivers[:-1]
    return np.asarray(terms.sum(axis=0) / np.maximum(np.linalg.norm(terms, axis=0), 1e-300))


def thin_symbols(series: Floats) -> Bools:
    """The symbols that often have no trade in a bar: their gaps follow quiet bars."""
    present = ~np.isnan(series)
    before_gap = present[:-1] & ~present[1:] & present[1:].any(axis=1, keepdims=True)
    gaps, thin = before_gap.sum(axis=0), np.zeros(series.shape[1], dtype=np.bool_)
    for k in np.flatnonzero(gaps > _OFTEN_IDLE * present.sum(axis=0)):
        own = series[present[:, k], k]
        shortfall = series[:-1, k][before_gap[:, k]].mean() - own.mean()
        thin[k] = shortfall * np.sqrt(gaps[k]) < _CLEARLY_QUIET * own.std()
    return thin


def root_volumes(logs: Floats, thin: Bools, factors: list[Ints]) -> Floats:
    """Square roots of volume, less their calendar means. A thin symbol's gaps count as zero."""
    roots, present = np.exp(logs / 2), ~np.isnan(logs)
    listed = np.logical_or.accumulate(present) & np.logical_or.accumulate(present[::-1])[::-1]
    roots[listed & ~present & thin & present.any(axis=1, keepdims=True)] = 0.0
    return remove_calendar(roots, factors)


def _blocks(size: int) -> Iterator[slice]:
    return (slice(start, start + _BLOCK) for start in range(0, size, _BLOCK))


def _filtered(series: Floats, market: Floats | None) -> tuple[Floats, Bools, Floats]:
    """What one filter for all leaves of each symbol, and of the market in a last column.

    Returns (T, K + 1) residuals of unit variance, which are zero where they are not known; where
    they are known; and each symbol's standard deviation before that scaling.
    """
    bars, size = series.shape
    slopes = _common_filter(series)

    def residuals(columns: Floats) -> Floats:
        centred = _centred(columns)
        return np.asarray(centred - np.tensordot(slopes, memory(centred), 1)[:-1])

    news = np.full((bars, size + 1), np.nan)
    for block in _blocks(size):
        news[:, :-1][:, block] = residuals(series[:, block])
    if market is not None:
        news[:, -1:] = residuals(market[:, None])
    known = ~np.isnan(news)
    news[~known] = 0.0
    scales = np.sqrt(np.einsum("tk,tk->k", news, news) / np.maximum(known.sum(axis=0), 1))
    news /= np.where(scales > 0, scales, 1.0)
    return news, known, scales[:-1]


def _common_filter(series: Floats) -> Floats:
    """Least-squares slopes on `memory`. Any would keep the test valid, so a sample is enough."""
    usable = np.flatnonzero(~np.isnan(series).all(axis=0))
    chosen = usable[:: -(-len(usable) // _BLOCK)]
    sample = _centred(series[-max(_SAMPLED_CELLS // len(chosen), _SAMPLED_BARS) :, chosen])
    counts = np.maximum((~np.isnan(sample)).sum(axis=0), 1)
    sample /= np.maximum(np.sqrt(np.nansum(sample**2, axis=0) / counts), 1e-9)
    lags = memory(sample)[:, :-1]
    complete = ~np.isnan(sample + lags[0])
    regressors = lags[:, complete]
    return np.asarray(np.linalg.lstsq(regressors @ regressors.T, regressors @ sample[complete])[0])


def _centred(series: Floats) -> Floats:
    counts = np.maximum((~np.isnan(series)).sum(axis=0), 1)
    return np.asarray(series - np.nansum(series, axis=0) / counts)


def _take_out_market(news: Floats, known: Bools, busy: Bools) -> Floats:
    """Subtract from the symbols' `news` its regression on the market's, and return the market's.

    The mean of the `busy` ones stands in for a market that is absent, or is made of little but
    these symbols. A mean holds a part of each lead, so only as much of it is taken out as their
    correlation repays.
    """
    own, market, present = news[:, :-1], news[:, -1].copy(), known[:, :-1]
    counts = present.sum(axis=1, where=busy)
    mean = own @ busy / np.maximum(counts, 1)
    lengths = np.sqrt(np.append(present.sum(axis=0), mean @ mean) * (market @ market))
    is_distinct = np.abs(np.append(market @ own, market @ mean)) <= _SAME_SERIES * lengths
    common, share = market, 1.0
    if not (market.any() and is_distinct.all()):
        if (size := np.count_nonzero(busy & present.any(axis=0))) < 2:
            return np.zeros(len(own))
        variance = np.mean(mean[counts > 0] ** 2)
        correlation = max((size * variance - 1) / (size - 1), 0.0)
        common, share = mean, correlation * size / (1 + (size - 1) * correlation)
    for block in _blocks(own.shape[1]):
        squares = np.maximum(common**2 @ present[:, block], 1e-300)
        own[:, block] -= np.outer(common, share * (common @ own[:, block]) / squares)
    return common


def _asymmetry(news: Floats, known: Bools) -> tuple[Floats, Floats]:
    """z, and the error of Σ d. A term needs both bars of both symbols.

    A burst, such as an earnings day, is given less weight. The weight is the same for the two
    halves of d, so that shared news still cancels between them.
    """
    both = known[1:] & known[:-1]
    later, earlier = news[1:] * both, news[:-1] * both
    unweighted = np.einsum("tk,tk->k", later, later)
    variances = unweighted / np.maximum(both.sum(axis=0), 1)
    for block in _blocks(news.shape[1]):
        sizes = later[:, block] ** 2 + earlier[:, block] ** 2
        weights = 1 / np.sqrt(1 + sizes / np.maximum(_OUTLIER * variances[block], 1e-300))
        later[:, block] *= weights
        earlier[:, block] *= weights
    sums: Floats = later.T @ earlier
    sums -= sums.T.copy()
    products = later * earlier
    squares: Floats = np.square(later, out=later).T @ np.square(earlier, out=earlier)
    squares -= products.T @ products
    squares += squares.T.copy()
    errors = np.sqrt(np.maximum(squares, 1e-300, out=squares), out=squares)
    sums /= errors
    # The weights shrink a lead as much as they shrink its error.
    shrinkage = np.sqrt(np.maximum(later.sum(axis=0), 1e-300) / np.maximum(unweighted, 1e-300))
    errors /= shrinkage[:, None]
    errors /= shrinkage
    return sums, errors
