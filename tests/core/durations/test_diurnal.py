import numpy as np
import pytest

from tests.support.durations import at
from tickspill.core.durations.diurnal import clock_minutes, fit_curves


def test_the_clock_is_local_across_daylight_saving():
    times = np.array(
        [at(t) for t in ("2024-03-08T14:30", "2024-03-08T20:59:59", "2024-03-11T13:30")]
    )
    minutes = clock_minutes(times, np.array([True, False, True]), "America/New_York")
    assert minutes.tolist() == [570, 959, 570]


def test_a_whole_days_curve_is_recovered_and_joins_at_midnight():
    random = np.random.default_rng(0)
    minutes = random.integers(0, 1440, 100_000)
    planted = np.array(
        [np.sin(minutes / 1440 * 2 * np.pi), 0.5 * np.cos(minutes / 1440 * 4 * np.pi)]
    )
    z = 7 + planted + random.normal(size=planted.shape)
    z[0, ::3] = np.nan
    curves = fit_curves(minutes, z)
    assert abs(curves.at(minutes) - planted).max() < 0.1
    assert curves.at(minutes)[1].mean() == pytest.approx(0, abs=1e-9)
    assert abs(np.diff(curves.at(np.array([1439, 0])))).max() < 0.01
    assert curves.to_table().height == 2 * 96


def test_a_sessions_curve_is_published_for_its_hours_alone():
    random = np.random.default_rng(0)
    minutes = random.integers(570, 960, 50_000)
    z = 1.5 * ((minutes + 0.5 - 765) / 195) ** 2 - 0.5 + random.normal(size=(2, 50_000))
    table = fit_curves(minutes, z).to_table().filter(series="duration")
    clock = table["second_of_day"].to_numpy() / 60
    assert clock.tolist() == list(range(570, 961, 15))
    assert table["effect"].to_numpy() == pytest.approx(
        1.5 * ((clock - 765) / 195) ** 2 - 0.5, abs=0.08
    )


@pytest.mark.parametrize("minutes", [np.full(200, 600), np.arange(0, 1400, 7)])
def test_a_few_events_give_a_modest_curve(minutes):
    z = np.random.default_rng(0).normal(size=(2, 200))
    assert abs(fit_curves(minutes, z).at(minutes)).max() < 0.6
