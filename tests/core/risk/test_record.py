from dataclasses import replace

import numpy as np
import polars as pl

from tickspill.core.report import table
from tickspill.core.risk.levels import LEVELS
from tickspill.core.risk.record import (
    RECORD_LENGTH,
    Coverage,
    Outcomes,
    coverage_warnings,
    updated,
)

EMPTY = table("forecast_record")


def window(first, last, **changes):
    """The bar at time t has the return -t."""
    times = np.arange(first, last + 1)
    return replace(Outcomes(("A",), "1d", "hash", times, -1.0 * times[:, None]), **changes)


def risks(value):
    return np.full((1, 3), float(value))


def rows(record):
    times = pl.col("made_after", "time").cast(pl.Int64)
    return record.select(times, "realised", "value_at_risk_99").rows()


def test_a_forecast_is_scored_by_the_next_bar_alone():
    record = updated(EMPTY, window(1, 5), risks(1))
    assert rows(record) == [(5, None, None, 1)]
    record = updated(record, window(1, 5), risks(2))
    record = updated(record, window(4, 8), risks(3))
    assert rows(record) == [(5, 6, -6, 2), (8, None, None, 3)]


def test_a_scored_forecast_is_never_replaced_but_its_return_is_corrected():
    record = updated(updated(EMPTY, window(1, 5), risks(1)), window(1, 6), None)
    assert rows(updated(record, window(1, 5), risks(9))) == [(5, 6, -6, 1)]
    assert rows(updated(record, window(1, 6, returns=np.ones((6, 1))), None)) == [(5, 6, 1, 1)]
    assert rows(updated(record, window(7, 9), None)) == [(5, 6, -6, 1)]


def test_a_forecast_whose_bar_was_never_seen_is_not_scored():
    record = updated(EMPTY, window(1, 5), risks(1))
    assert rows(updated(record, window(7, 9), None)) == []
    missing = window(1, 6, returns=np.full((6, 1), np.nan))
    assert rows(updated(record, missing, None)) == [(5, 6, None, 1)]


def test_another_bar_size_neither_scores_nor_erases_a_record():
    record = updated(updated(EMPTY, window(1, 5), risks(1)), window(1, 9, bar="5m"), risks(2))
    assert rows(record) == [(5, None, None, 1), (9, None, None, 2)]


def test_the_record_keeps_the_latest_forecasts():
    size = RECORD_LENGTH + 50
    long = table("forecast_record", symbol=["A"] * size, bar=["1d"] * size, made_after=range(size))
    record = updated(long, window(0, size), risks(1))
    assert [row[1] for row in rows(record)] == [*range(51, size + 1), None]


def warnings_of(ranks):
    chances = np.array([*LEVELS.values()])
    return coverage_warnings(
        {str(k): Coverage.of(r[:, None] < chances) for k, r in enumerate(ranks)}
    )


def test_true_forecasts_are_seldom_warned_of_and_false_ones_are():
    random = np.random.default_rng(0)
    assert sum(bool(warnings_of(random.random((2, 500)))) for _ in range(300)) <= 5
    ranks = np.full((1, 1000), 0.5)
    ranks[0, ::20], ranks[0, :600:20] = 0.04, 0.005
    (warning,) = warnings_of(ranks)
    assert "99% value at risk was exceeded in 30 of 1000 bars, where 10.0 were expected" in warning
    ranks = np.where(np.arange(1000) % 100 < 5, 0.04, 0.5)
    assert "in a row (Christoffersen's test" in warnings_of([ranks])[0]
