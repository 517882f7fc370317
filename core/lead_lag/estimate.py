"""From sums by block to the lag, its interval and the tests behind a lead."""

from collections.abc import Iterator

import numpy as np

from tickspill.core.arrays import Floats, Ints
from tickspill.core.inference import student_p_values
from tickspill.core.lead_lag.cells import Sums, clock_steps
from tickspill.core.lead_lag.result import LeadLagResult
from tickspill.core.lead_lag.wording import CLOCK_OFFSET, LEVEL, clocks_may_differ, span_text
from tickspill.core.trades import SECOND

_DRAWS = 1999
_LAGS_IN_SPAN = 10


def estimate_lag(
    blocks: Sums, lags: Ints, names: tuple[str, str], *, narrow: bool, one_venue: bool = False
) -> LeadLagResult:
    """With `narrow`, leave out the lags that are too fine for the clocks or long for the data.

    `one_venue` says that one venue stamped both series, so that their clocks can hardly differ.
    """
    clocks = clock_steps(blocks)
    tick, cross = int(clocks.max()), blocks["cross"]
    if narrow:
        span = (blocks["last"].max(axis=1) - blocks["first"].min(axis=1)).sum()
        usable = (lags % tick == 0) & (np.abs(lags) <= span // _LAGS_IN_SPAN)
        lags, cross = lags[usable], cross[:, usable]
    squares = blocks["squares"].sum(axis=0)
    terms = cross / np.sqrt(squares.prod())
    curve = terms.sum(axis=0)
    shares = (blocks["squares"] / squares).mean(axis=1, keepdims=True)
    errors = np.sqrt(len(terms)) * (terms - shares * curve).std(axis=0, ddof=1)

    random = np.random.default_rng(0)
    peak = int(_peaks(curve, lags))
    correlation_p = _correlation_p(terms, random)
    weights = random.multinomial(len(terms), np.full(len(terms), 1 / len(terms)), _DRAWS)
    drawn = np.sort(_peaks(weights @ terms, lags))
    # The last price of a tick of the clock is later in the busier series, which then seems to
    # lead by up to one tick.
    against = np.count_nonzero(np.sign(lags[peak]) * lags[drawn] <= tick)
    side_p = 2 * (against + 1) / (_DRAWS + 1)
    lead_p = min(max(correlation_p, side_p, _rise_p(terms, peak, lags)), 1.0)

    low, high = float(lags[0]), float(lags[-1])
    warnings: tuple[str, ...] = ()
    if correlation_p < LEVEL:
        first, last = drawn[[int(LEVEL / 2 * _DRAWS), -1 - int(LEVEL / 2 * _DRAWS)]]
        # Each lag stands for all those that are nearer to it than to another.
        edges = np.concatenate([[low], (lags[1:] + lags[:-1]) / 2, [high]])
        # Times that are cut to a coarser clock are early by up to the difference.
        low = edges[first] - max(clocks[0] - clocks[1], 0)
        high = edges[last + 1] + max(clocks[1] - clocks[0], 0)
        at_end = first == 0 or last == len(lags) - 1
        doubted = lead_p < LEVEL and clocks_may_differ(lags[peak] / SECOND, one_venue)
        warnings = tuple(_warnings(int(lags[peak]), tick, doubted, at_end))
    if lead_p >= LEVEL:
        low, high = min(low, 0.0), max(high, 0.0)
    spread = lags[drawn].std() / SECOND if correlation_p < LEVEL else np.nan
    return LeadLagResult(
        params=np.array([lags[peak] / SECOND, curve[peak]]),
        std_errors=np.array([spread, errors[peak]]),
        observations=int(blocks["moves"].sum()),
        warnings=warnings,
        symbols=names,
        lag_interval=(float(low / SECOND), float(high / SECOND)),
        lags=lags / SECOND,
        correlations=curve,
        correlation_errors=errors,
        p_value=lead_p,
        correlation_p_value=correlation_p,
        _moves=tuple(blocks["moves"].sum(axis=0).tolist()),
        _clocks=tuple((clocks / SECOND).tolist()),
    )


def _peaks(curves: Floats, lags: Ints) -> Ints:
    """Where each curve is furthest from zero. Of equal values, the shortest lag's is taken."""
    handicap = 1e-12 * np.abs(lags).argsort(kind="stable").argsort()
    peaks: Ints = (np.abs(curves) - handicap).argmax(axis=-1)
    return peaks


def _correlation_p(terms: Floats, random: np.random.Generator) -> float:
    """How often the peak is as high when each block's sign is drawn at random.

    Unrelated prices have a peak too, and this allows for its being the highest of many lags.
    """
    signs = random.choice([-1.0, 1.0], (_DRAWS, len(terms)))
    peaks = np.abs(signs @ terms).max(axis=1)
    return float(np.count_nonzero(peaks >= np.abs(terms.sum(axis=0)).max()) + 1) / (_DRAWS + 1)


def _rise_p(terms: Floats, peak: int, lags: Ints) -> float:
    """A t-test of the curve at its peak against the curve at zero."""
    rises = np.sign(terms[:, peak].sum()) * (terms[:, peak] - terms[:, np.abs(lags).argmin()])
    error = np.sqrt(len(rises)) * rises.std(ddof=1)
    return float(student_p_values(rises.sum() / error, len(rises) - 1)) if error > 1e-12 else 1.0


def _warnings(lag: int, tick: int, doubted: bool, at_end: bool) -> Iterator[str]:
    if doubted:
        yield CLOCK_OFFSET
    if abs(lag) == tick:
        yield (
            f"Times are rounded to {span_text(tick / SECOND)}, and rounding alone can make a lag "
            "of that length, so it is not called a lead."
        )
    if at_end:
        yield "The interval reaches the end of the lags searched, so the lag may lie beyond them."
