"""Fitting price impact, to a caller's trades or to orders."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tickspill.core.arrays import Floats, Ints
from tickspill.core.errors import FitRefusedError
from tickspill.core.events import Records
from tickspill.core.impact.autoregression import jackknife, p_values, regress
from tickspill.core.impact.orders import join_orders
from tickspill.core.impact.result import LATER_ORDERS, ImpactResult
from tickspill.core.impact.sample import Sample, make_sample
from tickspill.core.impact.settling import LEVEL, MAX_LAGS, Settling, settle
from tickspill.core.labels import matched, read_labelled
from tickspill.core.trades import BUY, SELL, SIDES

NO_SIDES = (
    "missing sides: price impact needs to know whether the buyer or the seller took liquidity, "
    "and a guess from the price's tick would overstate it"
)
_WORTH_A_WARNING = 0.1  # a share of the trades or orders
_FEW_SWEEPS = 10
_GUESSED = 0.99  # of the changes of price; true sides agree with 74% to 97% of them


def fit_impact(
    times: ArrayLike, prices: ArrayLike, sides: ArrayLike, *, lags: int | None = None
) -> ImpactResult:
    """Estimate how far an order moves one symbol's price, at once and permanently.

    Consecutive trades of one time and side are one order, at the last price. No return spans a
    wait of over 30 minutes.

    Parameters
    ----------
    times
        Each trade's time, in the order of execution, as datetime64 or whole nanoseconds.
    prices
        Each trade's price.
    sides
        1 or "buy" where the buyer took liquidity, -1 or "sell" where the seller did, and 0, NaN or
        None where that is unknown.
    lags
        How many earlier orders count, up to 50. By default, enough for the response to settle.

    Returns
    -------
    ImpactResult
        The `immediate` and `permanent` impacts in basis points, and what a longer wait adds to
        each.

    Raises
    ------
    FitRefusedError
        The trades cannot support a fit. It is a `ValueError`.

    References
    ----------
    Hasbrouck (1991) for the autoregression, and Dufour and Engle (2000) for the waits.
    """
    if lags is not None:
        if isinstance(lags, bool) or not isinstance(lags, Integral) or not 0 < lags <= MAX_LAGS:
            raise ValueError(f"lags is {lags!r}: give a whole number from 1 to {MAX_LAGS}")
        lags = int(lags)
    timed = read_labelled("times", times)
    priced = matched("prices", prices, timed)
    sided = matched("sides", sides, priced if timed.index is None else timed)
    stamps, values, signs = _times(times), _prices(priced.values), _sides(sided.values)
    if not stamps.shape == values.shape == signs.shape or stamps.ndim != 1:
        raise FitRefusedError(
            f"times, prices and sides have shapes {stamps.shape}, {values.shape} and "
            f"{signs.shape}: give one entry of each for every trade"
        )
    if len(backwards := np.flatnonzero(np.diff(stamps) < 0)):
        raise FitRefusedError(
            f"times go backwards at position {backwards[0] + 1}: give one symbol's trades, in the "
            "order of their execution"
        )
    doubts = list(dict.fromkeys(priced.warnings + sided.warnings))
    counts = {"trades": len(signs), "dropped_no_side": int(np.count_nonzero(signs == 0))}
    return fit_orders(join_orders(stamps, values, signs)[0], lags, counts, doubts)


def fit_orders(
    records: Records, lags: int | None, counts: Mapping[str, int], warnings: Sequence[str] = ()
) -> ImpactResult:
    """`records` are `ORDER`s. `counts` has at least their `trades` and `dropped_no_side`."""
    orders = records[records["side"] != 0]
    if len(records) and not len(orders):
        raise FitRefusedError(f"{NO_SIDES}. None of the trades has one")
    lacking = f"{counts['dropped_no_side']:,} of the {counts['trades']:,} trades have no side"
    lacks_many = counts["dropped_no_side"] > _WORTH_A_WARNING * counts["trades"]
    settling = settle(orders) if lags is None else Settling(lags, 0.0)
    try:
        sample = make_sample(orders, settling.lags)
    except FitRefusedError as error:
        raise FitRefusedError(f"{error} ({lacking})" if lacks_many else str(error)) from None
    doubts = [*warnings, f"{lacking}, and were left out."] if lacks_many else [*warnings]
    result = _estimate(sample, len(orders), counts, doubts + _sweep_warning(orders))
    if guessed := _guess_warning(orders):
        unknown = np.full_like(result.params, np.nan)
        return replace(result, warnings=result.warnings + guessed, _p_values=unknown)
    # What a wait adds to the permanent impact is no surer than that there is one.
    least = np.array([0.0, settling.p_value, 0.0, settling.p_value])
    return replace(
        result,
        warnings=result.warnings + settling.warnings,
        _p_values=np.maximum(result._p_values, least),
        _may_fade=least >= LEVEL,
    )


def _estimate(
    sample: Sample, orders: int, counts: Mapping[str, int], warnings: list[str]
) -> ImpactResult:
    plain = regress(sample.products, sample.columns, by_wait=False)
    if plain is None:
        raise FitRefusedError(
            "the orders are too regular: the sides repeat a fixed pattern, or the price only "
            "bounces between two levels, or it moves in just one short stretch"
        )
    if not plain.is_stable():
        raise FitRefusedError(
            "unstable fit: a surprise never dies out in it, so there is no permanent impact; add "
            "more trades, or look for a bad price"
        )
    impacts = np.stack([plain.immediate, plain.long_run[:, 1]], axis=1)
    slopes = typical = np.full_like(impacts, np.nan)
    by_wait = None
    if sample.waits["short_wait"] < sample.waits["long_wait"]:
        by_wait = regress(sample.products, sample.columns, by_wait=True)
    if by_wait is None or not by_wait.is_stable():
        warnings.append("The waits between orders vary too little to tell what they change.")
    else:
        slopes = by_wait.slopes
        typical = np.stack([by_wait.immediate, by_wait.long_run[:, 1]], axis=1)
    params, errors = jackknife(np.concatenate([impacts, slopes], axis=1))
    if params[0] < -3 * errors[0]:
        warnings.append(
            "Buys lower the price at once. The sides are probably those of the resting orders, "
            "and should be the takers'."
        )
    logs = np.log([wait / sample.waits["typical_wait"] for wait in sample.waits.values()])
    return ImpactResult(
        params=params,
        std_errors=errors,
        observations=orders,
        warnings=tuple(warnings),
        lags=len(sample.columns.sides) - 1,
        _p_values=p_values(params, errors),
        _may_fade=np.zeros(len(params), dtype=np.bool_),
        _share=jackknife(plain.trade_share),
        _path=jackknife(plain.path(LATER_ORDERS[-1])[:, LATER_ORDERS]),
        _by_wait=jackknife(typical[:, :, None] + slopes[:, :, None] * logs),
        _waits=sample.waits,
        _counts=counts,
    )


def _guess_warning(orders: Records) -> tuple[str, ...]:
    """Sides that are guessed from the tick give a permanent impact even to a random walk."""
    moves = np.sign(np.diff(orders["price"]))
    agreeing = float(np.mean((moves == orders["side"][1:])[moves != 0]))
    if agreeing < _GUESSED:
        return ()
    return (
        f"{agreeing:.1%} of the changes of price go their order's way, as when sides are guessed "
        "from the tick. Such sides show an impact where there is none, so nothing is tested.",
    )


def _sweep_warning(orders: Records) -> list[str]:
    """An order takes the best price first, so it cannot end at a better one."""
    sweeps, backwards = np.count_nonzero(orders["sweep"]), np.count_nonzero(orders["sweep"] < 0)
    if backwards < max(_WORTH_A_WARNING * sweeps, _FEW_SWEEPS):
        return []
    return [
        f"{backwards:,} of the {sweeps:,} orders with several prices end at a better price than "
        "they began. Unless the clock is too coarse to tell orders apart, the trades of a "
        "timestamp are not in their order of execution, as in a file with the newest first, and "
        "the immediate impact is understated."
    ]


def _times(times: ArrayLike) -> Ints:
    given = np.asarray(times)
    try:
        if given.size and given.dtype.kind not in "iuMO":
            raise TypeError(f"they are {given.dtype}")
        stamps = np.asarray(times, dtype="datetime64[ns]")
    except (TypeError, ValueError) as error:
        raise FitRefusedError(f"times must be datetime64 or whole nanoseconds: {error}") from None
    if len(missing := np.flatnonzero(np.isnat(stamps))):
        raise FitRefusedError(f"the time at position {missing[0]} is missing")
    return stamps.astype(np.int64)


def _prices(prices: ArrayLike) -> Floats:
    try:
        values: Floats = np.ma.asarray(prices, dtype=float).filled(np.nan)
    except (TypeError, ValueError) as error:
        raise FitRefusedError(f"prices must be an array of numbers: {error}") from None
    if len(bad := np.flatnonzero(~(np.isfinite(values) & (values > 0)))):
        raise FitRefusedError(
            f"the price at position {bad[0]} is {values.flat[bad[0]]}: give positive prices"
        )
    return values


def _sides(sides: ArrayLike | None) -> NDArray[np.int8]:
    if sides is None:
        raise FitRefusedError(NO_SIDES)
    given = np.asarray(sides)
    labels = given if given.dtype.kind in "iuf" else given.astype(str)
    distinct, places = np.unique(labels, return_inverse=True)
    meanings = {**SIDES, "1": BUY, "-1": SELL, **dict.fromkeys(("0", "", "nan", "none", "<na>"), 0)}
    words = [str(label).lower().removesuffix(".0") for label in distinct]
    if unknown := [word for word in words if word not in meanings]:
        raise FitRefusedError(
            f'a side is {unknown[0][:40]!r}: give 1 or "buy" where the buyer took liquidity, and '
            '-1 or "sell" where the seller did'
        )
    return np.array([meanings[word] for word in words], np.int8)[places].reshape(given.shape)
