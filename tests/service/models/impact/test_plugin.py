"""Price impact from files and from the store, to the published rows, the page and the metrics."""

import json

import numpy as np
import polars as pl
import pytest

from tests.support.browser import PHONE, chromium, fits_the_window, visit
from tests.support.durations import add_trades, messy_market, trade_frame
from tests.support.impact import impact_market
from tests.support.service import Daemon, published
from tests.support.shared import shared
from tickspill.core import fit_impact
from tickspill.core.trades import DAY
from tickspill.service.config.sections import full_config
from tickspill.service.models.impact.job import ImpactSource
from tickspill.service.models.impact.plugin import ImpactOptions
from tickspill.service.plugins.jobs import Target
from tickspill.storage.db.store import Store
from tickspill.storage.retention import archive_days

ODD = "<b>&"
IMPACTS = (
    "SELECT estimate FROM latest_parameters WHERE name IN ('immediate', 'permanent') ORDER BY name"
)


def sided(times, prices, sides, symbol="A", flags=0):
    side = pl.Series(sides, dtype=pl.Int8).replace(0, None)
    return trade_frame(times, prices, symbol, flags).with_columns(side=side)


def prepare(source, **options):
    return source.prepare([Target("impact", "A", ("A",), ImpactOptions(**options))], 0)[0]


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "store") as opened:
        yield opened


@pytest.fixture
def new_source(store, tmp_path_factory):
    return lambda: ImpactSource(store)


@pytest.mark.parametrize(
    ("path", "symbol", "orders", "impacts"),
    [
        ("lobster/AMZN_2012-06-21_34200000_57600000_message_1.csv", "AMZN", 8159, [1.1911, 1.2948]),
        ("tardis/binance-futures_trades_BTCUSDT.csv", "BTCUSDT", 5663, [0.2092, 0.4201]),
    ],
)
def test_the_references_from_the_file_to_the_published_rows(
    tmp_path, path, symbol, orders, impacts
):
    commands = Daemon(tmp_path)
    commands.output("import", "trades", str(shared(f"data/ticks/{path}")))
    flags = "--lags", "5", "--cleaning", "none", "--json"
    for _ in ("from the store", "from the archive"):
        fit = json.loads(commands.output("fit", "impact", symbol, *flags))
        assert (fit["observations"], fit["warnings"]) == (orders, [])
        assert [round(value, 4) for (value,) in published(commands.data_dir, IMPACTS)] == impacts
        with Store(commands.data_dir) as store:
            list(archive_days(store, 20_000 * DAY))


def test_the_store_gives_what_the_arrays_give(store, new_source):
    trades, _ = impact_market(2000)
    add_trades(store, sided(*trades))
    result = prepare(new_source(), window=1500).run(None).result
    assert result.params == pytest.approx(fit_impact(*(part[-1500:] for part in trades)).params)


@pytest.mark.parametrize("calendar", ["24/7", "XNYS"])
def test_what_is_kept_between_fits_never_changes_the_orders(store, new_source, calendar):
    times, prices, flags = messy_market(9000)
    random = np.random.default_rng(0)
    trades = sided(times, prices, random.choice([1, -1, 0], 9000, p=[0.45, 0.45, 0.1]), flags=flags)
    batches = np.minimum(np.arange(9000) // 1500 + (random.random(9000) < 0.02), 5)  # some are late
    source = new_source()
    for batch in range(6):
        add_trades(store, trades.filter(batches == batch), calendar)
        kept, anew = (prepare(one, window=300) for one in (source, new_source()))
        assert (kept.data_hash, kept.counts) == (anew.data_hash, anew.counts)
        assert len(kept.orders) == 300 and kept.counts["dropped_no_side"] > 0


def test_no_return_spans_a_lunch_break_or_a_close(store, new_source):
    (times, prices, sides), _ = impact_market(20_000)  # from 08:00 in Hong Kong to the evening
    add_trades(store, sided(times, prices, sides), "XHKG")
    job = prepare(new_source())
    assert len(np.unique(job.orders["session"])) == 2 and job.counts["dropped_outside_hours"]


def test_trades_without_sides_are_refused_alike_each_time_and_not_read_far_back(store, new_source):
    (times, prices, sides), _ = impact_market(20_000)
    trades, source = sided(times, prices, sides * (np.arange(20_000) < 5000)), new_source()
    refusals = []
    for part in (trades[:15_000], trades[15_000:]):
        add_trades(store, part)
        refusals.append(str(prepare(source, window=300)))
    assert refusals[0] == refusals[1] and refusals[0].startswith("A: missing sides")
    assert "15,000 of the 20,000 trades have no side" in prepare(source).run(None).summary


def test_too_few_orders_are_refused_with_what_became_of_the_trades(store, new_source):
    add_trades(store, sided(*impact_market(500)[0]), "XNYS")
    assert "too few orders: 500 trades (500 outside market hours)" in str(prepare(new_source()))


def test_it_is_planned_only_with_its_section():
    def planned(settings):
        plans = full_config().model_validate(settings).plan(["A", "B"])
        return [plan.target.name for plan in plans if plan.target.model == "impact"]

    assert planned({}) == []
    assert planned({"impact": {}}) == ["A", "B"]
    assert planned({"impact": {"symbols": ["B"]}}) == ["B"]


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """Its scheduler has fitted one symbol with an impact, and one whose sides are another's."""
    folder = tmp_path_factory.mktemp("daemon")
    (times, prices, sides), _ = impact_market(3000, by_wait=-0.15)
    daemon = Daemon(folder, "[durations]\nenabled = false\n[impact]\n[scheduler]\nworkers = 1")
    with Store(daemon.data_dir) as store:
        add_trades(store, sided(times, prices, sides, ODD))
        add_trades(store, sided(times, prices, np.roll(sides, 1000), "NONE"))
    with daemon:
        daemon.wait_for(lambda: len(daemon.published(IMPACTS)) == 4, "both fits")
        yield daemon


def test_the_sentences_and_the_metrics(daemon):
    found, nothing = (" ".join(daemon.output("show", name).split()) for name in (ODD, "NONE"))
    assert "its own way permanently" in found and "permanent impact is smaller" in found
    assert "no significant permanent effect" in nothing and "Orders explain" not in nothing
    labels = {"target": ODD, "kind": "permanent"}
    (low,), (high,) = (
        daemon.metric(f"tickspill_impact_ci_{end}", **labels) for end in ("low", "high")
    )
    assert 0 < low < 0.8 < high


def test_the_page(daemon):
    with chromium() as browser, visit(browser, daemon.port, viewport=PHONE) as page:
        section = page.locator("#impacts")
        assert ODD in section.inner_text() and "its own way permanently" in section.inner_text()
        assert section.locator(".chart .band").count() == 1
        assert section.locator(".whiskers > div").count() == 6
        assert fits_the_window(page)
