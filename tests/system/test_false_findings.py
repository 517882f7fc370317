"""A small, seeded part of `benchmarks/truth`: one null for each cure."""

import pytest

from tests.support.false_findings import outcomes

UNCURED = {"(Lead)", "(Permanent)", "(Wait to next move)"}


@pytest.mark.parametrize(
    ("model", "null", "runs"),
    [
        ("leads", "Factor: 5 symbols, a month of minutes", 12),
        ("leads", "Thin trading: 2 symbols, a month of minutes", 12),
        ("leads", "Simulated common news: a pair with no market, 755 days", 40),
        ("mdh", "Same clock: 5 symbols, 755 days", 40),
        ("connectedness", "No time order: 5 symbols, 755 days, returns", 20),
        ("connectedness", "Factor: 5 symbols, 10,000 minutes, volume", 12),
        ("connectedness", "Same clock: 5 symbols, 755 days, volume", 20),
        ("lead_lag", "Dirty clock: but for one stamp", 6),
        ("lead_lag", "Dirty clock: ties broken by microseconds", 6),
        ("impact", "Passing impact: a half-life of 14 orders", 12),
        ("impact", "Sides guessed from the tick", 6),
        ("durations", "A random walk, seen at real times", 20),
    ],
)
def test_a_null_market_gives_few_findings(model, null, runs):
    rates, fitted = outcomes((model, null), runs)
    assert fitted == runs
    # So few runs catch only a cure that has broken. The benchmark measures the rates.
    assert all(rate <= 0.2 for name, rate in rates.items() if not name.startswith("(")), rates
    assert all(rate > 0.3 for name, rate in rates.items() if name in UNCURED), rates
