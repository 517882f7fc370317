"""Lead–lag of more than two symbols, and of chosen sessions."""

import json

import numpy as np
import pytest

from tests.support.bars import add, at
from tests.support.lead_lag import pair_target, trades_of
from tickspill.core.trades import DAY, HOUR, SECOND
from tickspill.service.cli.main import main
from tickspill.service.models.lead_lag.source import LeadLagSource
from tickspill.storage.db.store import Store


def followers(day, **lags):
    """Two hours of symbols that follow one walk, each by its seconds, at times of its own."""
    random = np.random.default_rng(day)
    walk, start = random.normal(0, 1e-4, 7300).cumsum(), at("2024-03-04") + day * DAY + 15 * HOUR
    for name, lag in lags.items():
        times = np.sort(random.integers(0, 2 * HOUR, 3000))
        prices = 100 * np.exp(walk[times // SECOND + 50 - lag])
        yield trades_of((start + times).astype("datetime64[ns]"), prices, name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with Store(tmp_path_factory.mktemp("groups")) as store:
        add(store, *followers(0, A=0, B=10, C=20), *followers(1, A=10, B=0, C=20, NEW=30))
        add(store, *followers(9, LONER=0))
    return store.data_dir


@pytest.fixture
def fit(folder, capsys):
    def fit(line, status=0):
        words = ["fit", "lead-lag", *line.split(), "--max-lag=40", "--step=2", "--json"]
        assert main([*words, "--data-dir", str(folder)]) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return fit


def lags(fit, column="estimate"):
    rows = [row for row in fit["spillovers"] if row["kind"] == "price_lag"]
    return {(row["source"], row["receiver"]): row[column] for row in rows}


def test_every_pair_gets_the_fit_that_it_would_alone_and_a_stranger_costs_only_itself(fit):
    group = fit("A B C NEW LONER")
    assert len(lags(group)) == 6
    assert sum("LONER are not compared" in warning for warning in group["warnings"]) == 4
    for pair in ("A C", "B NEW"):
        for column in ("estimate", "ci_low", "p_value"):
            assert lags(fit(pair), column).items() <= lags(group, column).items()


def test_a_reference_is_set_against_each_symbol_in_the_chosen_sessions(fit):
    first, second = (
        fit(f"B C --reference A {days}") for days in ("--to 2024-03-04", "--from 2024-03-05")
    )
    assert lags(first) == pytest.approx({("A", "B"): 10, ("A", "C"): 20}, abs=2)
    assert lags(second) == pytest.approx({("A", "B"): -10, ("A", "C"): 10}, abs=2)
    assert first["window_end"] < "2024-03-05" < second["window_start"]
    assert first["target"] != fit("B C")["target"]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("A B C D E F G H I J K", 2, "at most 10 symbols, or give a `reference`"),
        ("A --reference A", 2, "beside the reference"),
        ("A B C --reference SPY", 1, "unknown symbol 'SPY'"),
        ("A B C --from 2025-01-01", 1, "A has no trades in that time: they run from 2024-03-04"),
        ("A B --from 2024-03-05 --to 2024-03-04", 2, "after"),
    ],
)
def test_refusals(fit, line, status, message):
    assert message in fit(line, status)


def test_a_dropped_group_leaves_no_file(folder):
    with Store(folder) as store:
        source = LeadLagSource(store)
        source.prepare([pair_target("ABC", max_lag=40, step=2)], 0)
        assert len(list(source.scratch.iterdir())) == 3
        source.retain([])
        assert not list(source.scratch.iterdir())
