"""The published levels of risk, and their names. This module is quick to import."""

import hashlib
from collections.abc import Sequence

# Each level's suffix, with the chance that its value at risk is exceeded.
LEVELS = {"95": 0.05, "99": 0.01, "999": 0.001}
PERCENTS = {level: f"{100 - 100 * chance:g}%" for level, chance in LEVELS.items()}
RISKS = [f"value_at_risk_{level}" for level in LEVELS]
SHORTFALLS = [f"expected_shortfall_{level}" for level in LEVELS]
# A symbol's figures above are log returns. These are the same as losses of value, with headings.
LOSSES = {
    **{f"loss_{level}": f"VaR {percent}" for level, percent in PERCENTS.items()},
    **{f"mean_loss_{level}": f"ES {percent}" for level, percent in PERCENTS.items()},
}
SHARE = "risk_share"  # a position's part of the portfolio's 99% value at risk
# Weights whose sizes add up to more than this are taken for amounts of money, not for shares.
MOST_LEVERAGE = 10.0
# The statistics of the record, with their headings.
RECORD_HEADINGS = {
    "scored_forecasts": "forecasts",
    **{f"passes_{level}": f"exceeded {percent}" for level, percent in PERCENTS.items()},
    "coverage_p_value": "adjusted p",
}
CORRELATION = "return_correlation"
MIN_BARS = 100
# The most often that a group whose forecasts are all true is warned of, at any one look.
FALSE_ALARMS = 0.01


def weights_hash(symbols: Sequence[str], weights: Sequence[float] | None) -> str:
    """Tells one portfolio's record from another's. Weights are equal unless given."""
    held = zip(symbols, map(float, weights or [1 / len(symbols)] * len(symbols)), strict=True)
    return hashlib.sha256(repr(sorted(held)).encode()).hexdigest()[:8]


def in_money(weights: Sequence[float] | None) -> bool:
    return weights is not None and sum(map(abs, weights)) > MOST_LEVERAGE


def loss_in_words(percent: float, money: bool = False) -> str:
    """A loss of value. With weights that are amounts of money, it is one too."""
    size = abs(percent / 100 if money else percent)
    digits = f"{size:,.0f}" if size >= 1000 else f"{size:.3g}"
    return ("-" if percent < 0 else "") + digits + ("" if money else "%")
