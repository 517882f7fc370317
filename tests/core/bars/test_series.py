import json
from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.support.bars import at, daily, daily_series, real_daily
from tests.support.shared import shared
from tickspill.core.bars.breaks import level_warnings
from tickspill.core.bars.warnings import _may_step
from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import DAY

ROW = pl.int_range(pl.len())


def missing(series):
    return [np.flatnonzero(np.isnan(column)).tolist() for column in series.returns.T]


def changed(bars, row, close=1.0, volume=1.0):
    """The bars with their level changed from a row on."""
    return bars.with_columns(
        pl.when(row <= ROW).then(pl.col(name) * factor).otherwise(name).alias(name)
        for name, factor in (("close", close), ("volume", volume))
    )


@pytest.mark.parametrize(
    ("detrend", "behind", "ahead"), [("trailing", 251, 0), ("centred", 252, 252)]
)
def test_the_series_match_their_definition(detrend, behind, ahead):
    bars = daily("A", 700)
    closes, volumes = bars["close"].to_numpy(), bars["volume"].to_numpy()
    series = daily_series(
        bars, ["A"], detrend=detrend, first=bars["date"][100], last=bars["date"][600]
    )
    rows = range(100, 601)
    trend = [volumes[max(t - behind, 0) : t + ahead + 1].mean() for t in rows]
    assert series.returns[:, 0] == pytest.approx(
        [100 * np.log(closes[t] / closes[t - 1]) for t in rows]
    )
    assert series.volumes[:, 0] == pytest.approx(volumes[rows] / trend)
    assert series.trend == pytest.approx([trend[-1]])


def test_a_trailing_series_is_never_revised_by_later_bars():
    bars = daily("A")
    early, late = daily_series(bars.head(300), ["A"]), daily_series(bars, ["A"])
    assert np.array_equal(early.volumes, late.volumes[:299])


def test_real_series_give_the_references_count_and_volume_floor():
    bars = real_daily()
    for fit in json.loads(shared("reference/mdh_real.json").read_text()):
        first, last = date.fromisoformat(fit["from"]), date.fromisoformat(fit["to"])
        series = daily_series(bars, fit["symbols"], detrend=fit["detrend"], first=first, last=last)
        assert np.isfinite(series.returns).sum(axis=0).tolist() == [754] * len(fit["symbols"])
        for name in fit["at_floor"]:
            rr, rv, vv = (fit["parameters"][f"sigma_{p}[{name}]"][0] for p in ("rr", "rv", "vv"))
            mean = series.volumes[:, fit["symbols"].index(name)].mean()
            assert vv - rv**2 / rr == pytest.approx(1e-4 * mean**2, abs=2e-5 * vv)


def test_a_missing_day_and_the_next_are_missing_for_that_symbol_alone():
    halted = daily("B", seed=1).with_columns(pl.col("volume") * (ROW != 200)).filter(ROW != 100)
    late = daily("C", seed=2).slice(3)
    series = daily_series(pl.concat([daily("A"), halted, late]), ["A", "B", "C"])
    assert missing(series) == [[], [99, 100, 199, 200], [0, 1, 2]]
    assert np.array_equal(np.isnan(series.returns), np.isnan(series.volumes))


def test_without_a_calendar_a_holiday_is_no_gap_but_a_lost_month_is():
    series = daily_series(daily("A").filter(ROW != 50, ~ROW.is_between(100, 129)), ["A"])
    assert missing(series) == [list(range(98, 109))]


def test_a_market_with_saturdays_misses_a_single_day():
    bars = daily("A").with_columns(date=pl.lit(date(2020, 1, 1)) + pl.duration(days=ROW))
    assert missing(daily_series(bars.filter(ROW != 50), ["A"])) == [[49, 50]]


@pytest.mark.parametrize(
    ("factor", "words"),
    [(2, "2-for-1"), (7, "7-for-1"), (1.5, "3-for-2"), (1.25, "5-for-4"), (0.1, "1-for-10")],
)
def test_an_unadjusted_split_is_named_by_symbol_and_date(factor, words):
    bars = pl.concat([daily("A"), changed(daily("B", seed=1), 300, 1 / factor, factor)])
    warnings = daily_series(bars, ["A", "B"]).warnings
    assert all(warning.startswith("B: ") for warning in warnings)
    assert sum("2021-03-01" in warning and words in warning for warning in warnings) == 1


@pytest.mark.parametrize(
    ("row", "factor", "day"), [(300, 0.2, "2021-03-01"), (392, 0.05, "2021-07-07")]
)
def test_a_break_in_the_level_of_volume_is_named_by_symbol_and_date(row, factor, day):
    (warning,) = daily_series(changed(daily("A"), row, volume=factor), ["A"]).warnings
    assert warning.startswith("A: volume went to")
    assert day in warning


def test_five_years_of_fifty_real_securities_raise_few_alarms():
    bars = real_daily()
    warnings = daily_series(bars, bars["symbol"].unique().sort()).warnings
    # No crash is taken for a split. These volumes did stay near three times their level for weeks.
    assert [text.partition(" went")[0] for text in warnings] == [
        "FOXA: volume",
        *["PFE: volume"] * 2,
    ]


def test_a_symbol_with_nothing_in_the_window_is_named():
    bars = pl.concat([daily("A"), daily("B", 100)])
    with pytest.raises(FitRefusedError, match="B has no usable 1d bar from 2021-01-04 to"):
        daily_series(bars, ["A", "B"], first=date(2021, 1, 4))


def test_a_dead_symbol_is_reported_and_holds_nobody_back():
    series = daily_series(pl.concat([daily("A"), daily("B", 390, seed=1)]), ["A", "B"])
    assert series.end == at("2021-07-16")
    assert [text[:36] for text in series.warnings] == ["B has no usable bar after 2021-07-02"]


def test_the_search_for_breaks_misses_no_symbol_that_a_close_look_would_name():
    random, count, days = np.random.default_rng(0), 400, np.arange(150) * DAY
    logs = random.normal(0, random.uniform(0.02, 0.3, (count, 1)), (count, len(days)))
    logs += random.uniform(-1.8, 1.8, (count, 1)) * (days > random.choice(days, (count, 1)))
    volumes = np.where(
        random.random(logs.shape) < random.random((count, 1)) ** 4, np.nan, np.exp(logs)
    )
    named = {k for k, own in enumerate(volumes) if level_warnings("", days[own > 0], own[own > 0])}
    suspects = set(_may_step(volumes, days))
    assert len(named) > 100 and named <= suspects and len(suspects) < 0.85 * count
