"""How many lags the response to an order needs before its permanent part can be read.

An impact that fades over dozens of orders looks permanent to a fit with five lags. So the default
fit looks 50 orders ahead, and reports the fewest lags that tell the same story.
"""

from typing import NamedTuple

import numpy as np

from tickspill.core.events import Records
from tickspill.core.impact.autoregression import jackknife, p_values, regress
from tickspill.core.impact.sample import fewest_orders, long_sample

FEWEST_LAGS, MAX_LAGS = 5, 50
_TRIED = (FEWEST_LAGS, 10, MAX_LAGS // 2, MAX_LAGS)
_SAME = 1.5  # standard errors of a difference
LEVEL = 0.05


class Settling(NamedTuple):
    lags: int
    p_value: float  # of no permanent impact; NaN where that cannot be told
    warnings: tuple[str, ...] = ()


def settle(orders: Records) -> Settling:
    """Choose the lags by Lepski's rule, and test the permanent impact at the longest."""
    fits = []
    if sample := long_sample(orders, MAX_LAGS):
        products, columns = sample
        fits = [regress(products, columns.first(lags), by_wait=False) for lags in _TRIED]
    if (
        not (found := [fit for fit in fits if fit])
        or len(found) < len(_TRIED)
        or not found[-1].is_stable()
    ):
        warning = (
            f"Whether the impact is permanent is not tested: that needs {MAX_LAGS} lags, and so "
            f"{fewest_orders(MAX_LAGS):,} varied orders in long runs. The figure is of the next "
            f"{FEWEST_LAGS} orders or so."
        )
        return Settling(FEWEST_LAGS, np.nan, (warning,))
    levels = np.stack([fit.long_run[:, 1] for fit in found], axis=1)
    gaps, errors = jackknife(levels[:, :, None] - levels[:, None, :])
    agrees = ~np.triu(np.abs(gaps) > _SAME * errors).any(axis=1)
    lags = _TRIED[int(np.argmax(agrees))]

    # A fading impact must outlast one more fall like that from half the lags to all of them.
    halfway, last = levels[:, -2], levels[:, -1]
    fall, is_fading = halfway - last, (halfway[0] - last[0]) * last[0] > 0
    tested = np.stack([last, last - fall if is_fading else last, fall], axis=1)
    p_last, p_carried_on, p_fall = p_values(*jackknife(tested))
    p_value = max(p_last, p_carried_on) if tested[0, 0] * tested[0, 1] > 0 else 1.0
    if p_fall >= LEVEL:
        return Settling(lags, p_value)
    warning = (
        f"The response has not settled: it is {halfway[0]:.3g} bp with {_TRIED[-2]} lags and "
        f"{last[0]:.3g} with {MAX_LAGS}, so the permanent impact may be "
        f"{'smaller, or nothing' if is_fading else 'larger'}."
    )
    return Settling(MAX_LAGS, 1.0 if is_fading else p_value, (warning,))
