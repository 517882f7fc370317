"""Reading sums from the store: what is kept between fits must never change an answer."""

import numpy as np
import polars as pl
import pytest

from tests.support.durations import add_trades
from tests.support.lead_lag import pair, pair_target, pair_trades, prepare_anew, trades_of
from tickspill import fit_lead_lag
from tickspill.core.errors import FitRefusedError
from tickspill.core.trades import DAY, HOUR, MINUTE, TradeFlag
from tickspill.service.models.lead_lag import cell_cache, snapshot
from tickspill.service.models.lead_lag.source import LeadLagSource
from tickspill.storage.change_log import record_corrections
from tickspill.storage.db.store import Store
from tickspill.storage.retention import archive_days
from tickspill.storage.symbols import remember_symbols
from tickspill.storage.trades.reading import read_prices
from tickspill.storage.trades.writing import store_trades

START = int(np.datetime64("2024-01-02", "ns").astype(np.int64))
SINCE = pl.col("time").cast(pl.Int64) - START


@pytest.fixture
def source(store):
    return LeadLagSource(store)


@pytest.fixture
def reads(monkeypatch):
    """The number of trades in each read."""
    counts = []

    def counting(*args):
        found = read_prices(*args)
        counts.append(sum(frame.height for frame in found.values()))
        return found

    monkeypatch.setattr(snapshot, "read_prices", counting)
    return counts


def cancel(store, trades):
    amendments = trades.with_columns(
        withdraws="trade_id", price=pl.lit(None, pl.Float64), keeps_time=False
    )
    with store.transaction() as cursor:
        assert store_trades(store, cursor, trades.clear(), None, amendments).cancels


def assert_same(job, expected):
    if isinstance(expected, FitRefusedError):
        assert str(job) == str(expected)
        return
    assert (list(job.blocks), job.warnings) == (list(expected.blocks), expected.warnings)
    for names, blocks in job.blocks.items():
        for field in blocks.dtype.names:
            other = expected.blocks[names][field]
            if other.dtype.kind == "f":
                np.testing.assert_allclose(blocks[field], other, rtol=1e-9, atol=1e-16)
            else:
                np.testing.assert_array_equal(blocks[field], other)


def test_the_store_gives_what_the_arrays_do_however_it_is_read(store, monkeypatch):
    design = {"seconds": 6 * 3600, "rates": (0.3, 0.01)}
    add_trades(store, pair_trades(**design))
    expected = fit_lead_lag(*pair(**design))
    monkeypatch.setattr(cell_cache, "_TRADES_PER_READ", 300)
    for _ in ("stored", "archived"):
        result = prepare_anew(store, pair_target(cleaning="none")).run(None).result
        assert result.correlations == pytest.approx(expected.correlations, abs=1e-12)
        list(archive_days(store, START + 2 * DAY))
    with store.reading() as cursor:
        assert cursor.execute("SELECT count(*) FROM trades").fetchall() == [(0,)]


@pytest.mark.parametrize("symbols", ["AB", "BA", "A"])
def test_new_late_and_cancelled_trades_give_what_a_fresh_read_does(store, source, symbols):
    random = np.random.default_rng(len(symbols))
    trades = pair_trades(
        (symbols * 2)[:2], "XY", seconds=10 * 3600, rates=(0.2, 0.01), correlation=0.95
    )
    silent = SINCE.is_between(5 * HOUR, 5 * HOUR + 25 * MINUTE) & (pl.col("venue") == "Y")
    trades = trades.filter(~silent, ~SINCE.is_between(7 * HOUR, 8 * HOUR))
    spikes = np.where(random.random(trades.height) < 0.01, 1.05, 1.0)
    trades = trades.with_columns(pl.col("price") * spikes)
    due = trades.select(SINCE).to_series().to_numpy() // (40 * MINUTE)
    due = due + (random.random(trades.height) < 0.004) * random.integers(1, 6, trades.height)
    target, fitted = pair_target(sorted(symbols), window="6h", max_lag="30s"), 0
    for turn in np.unique(due):
        add_trades(store, trades.filter(due == turn))
        if turn % 3 == 2 and (sparse := trades.filter(due == turn - 2, venue="Y")).height:
            cancel(store, sparse[sparse.height // 2])
        (job,) = source.prepare([target], 0)
        assert_same(job, prepare_anew(store, target))
        fitted += not isinstance(job, FitRefusedError)
    assert fitted > 12


def test_a_refit_reads_only_the_trades_near_those_that_changed(store, source, reads):
    trades, target = pair_trades(seconds=86400, rates=(0.5, 0.1)), pair_target()
    new, late = SINCE > DAY - MINUTE, SINCE.is_between(3 * HOUR, 3 * HOUR + MINUTE // 6)
    add_trades(store, trades.filter(~new & ~late))
    hashes = [source.prepare([target], 0)[0].data_hash]
    for change in (
        lambda: add_trades(store, trades.filter(new)),
        lambda: add_trades(store, trades.filter(late)),
        lambda: cancel(store, trades[20_000]),
    ):
        reads.clear()
        change()
        hashes.append(source.prepare([target], 0)[0].data_hash)
        assert 0 < sum(reads) < trades.height / 24
    reads.clear()
    assert source.prepare([target], 0)[0].data_hash == hashes[-1] and not reads
    assert len(set(hashes)) == 4 and prepare_anew(store, target).data_hash == hashes[-1]


def test_a_batch_of_pairs_shares_one_read(store, source, reads):
    symbols = ["AB", "CD", "EF"]
    trades = pl.concat(pair_trades(two, seed=n, seconds=9000) for n, two in enumerate(symbols))
    targets = [pair_target(two) for two in symbols]
    for part in (trades.filter(SINCE < 149 * MINUTE), trades.filter(SINCE >= 149 * MINUTE)):
        reads.clear()
        add_trades(store, part)
        jobs = source.prepare(targets, 0)
    assert len(reads) == 1
    for job, target in zip(jobs, targets, strict=True):
        assert_same(job, prepare_anew(store, target))


def test_corrections_calendars_and_options_start_afresh_and_leave_one_file(store, source, scratch):
    add_trades(store, pair_trades(seconds=86400, rates=(0.1, 0.05)))

    def check(target):
        (job,) = source.prepare([target], 0)
        assert_same(job, prepare_anew(store, target))
        assert len(list(scratch.iterdir())) == 1
        return job.run(None)

    check(pair_target())
    with store.transaction() as cursor:
        cursor.execute("UPDATE trades SET price = 1 / price WHERE symbol = 'B'")
        record_corrections(cursor, ["B"])
    assert check(pair_target()).result.correlation < 0
    with store.transaction() as cursor:
        remember_symbols(cursor, ["B"], "XNYS")
    fitted = check(pair_target())
    assert START + 13.9 * HOUR < fitted.window_start < fitted.window_end < START + 21.6 * HOUR
    assert len(check(pair_target(max_lag=10, step=1)).result.lags) == 21
    source.retain([pair_target("BA")])
    check(pair_target("BA"))


def test_odd_prints_are_left_out_and_the_last_of_a_timestamp_counts(store):
    trades = pair_trades()
    expected = fit_lead_lag(*pair()).correlations
    unnamed = trades.with_columns(trade_id=pl.lit(None, pl.String))
    add_trades(store, unnamed.with_columns(pl.col("price") * 1.0001))
    add_trades(store, trades)
    irregular = pl.lit(TradeFlag.IRREGULAR.value, pl.UInt8)
    add_trades(store, unnamed.with_columns(pl.col("price") * 0.9999, flags=irregular))
    add_trades(store, unnamed[100::500].with_columns(pl.col("price") * 2))
    result = prepare_anew(store, pair_target()).run(None).result
    assert result.correlations == pytest.approx(expected, abs=1e-9)


def test_the_busiest_venues_are_compared_and_a_new_one_joins(store, source):
    add_trades(store, pair_trades("AA", ("fast", "slow"), lag=4))
    assert list(source.prepare([pair_target("A")], 0)[0].blocks) == [("A@fast", "A@slow")]
    for seed, (venue, rate) in enumerate({"p": 0.2, "q": 0.2, "r": 0.005, "s": 0.001}.items(), 1):
        add_trades(store, trades_of(*pair(seed=seed, rates=(rate, 1))[:2], "A", venue))
    report = source.prepare([pair_target("A")], 0)[0].run(None).report
    lags = report.tables["spillovers"].filter(kind="price_lag")
    assert lags.height == 6
    assert lags.filter(pl.col("q_value") < 0.05).select("source", "receiver").rows() == [
        ("A@fast", "A@slow")
    ]
    assert report.warnings[0] == "Only the busiest venues are compared. Use `venues` for s."
    assert report.warnings[1].startswith("A@fast and A@r are not compared: A@r has too few")


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (pair_target("AZ"), "unknown symbol 'Z'"),
        (pair_target(["A", "BARS"]), "BARS has no trades, and bars are too coarse"),
        (pair_target(["A", "LATER"]), "the trades of A end at 2024-01-02T01:59:5"),
        (pair_target(["A", "AROUND"]), "neither trades while the other does"),
        (pair_target(["A", "FEW"]), "FEW has too few trades: its price changes 9 times"),
        (pair_target("A"), "are all from X, so there are no venues to compare"),
        (pair_target(["FEW"]), "name no venue"),
        (pair_target("B", venues=["X", "Z"]), "no trades from Z in the window: its venues"),
    ],
)
def test_a_refusal_names_the_cause(refusing, target, message):
    assert message in str(prepare_anew(refusing, target))


@pytest.fixture(scope="module")
def refusing(tmp_path_factory):
    times, prices = pair()[:2]
    day = np.timedelta64(1, "D")
    frames = [
        trades_of(times, prices, "A", "X"),
        pair_trades("BB", "XY"),
        trades_of(times + day, prices, "LATER"),
        trades_of(times + day * np.where(times > times[3600], 1, -1), prices, "AROUND"),
        trades_of(times[::720], prices[::720], "FEW"),
    ]
    with Store(tmp_path_factory.mktemp("refusing")) as store:
        add_trades(store, pl.concat(frames))
        with store.transaction() as cursor:
            remember_symbols(cursor, ["BARS"], None)
        yield store


def test_a_pair_is_read_on_the_busiest_exchange_that_it_shares(store, source):
    """Each venue has a lag of its own. D, the busiest, is off the exchanges."""
    for seed, (venue, lag, rate) in enumerate([("D", -8, 0.5), ("N", 5, 0.3), ("Q", -3, 0.2)]):
        design = {"lag": lag, "seed": seed, "rates": (rate, rate), "seconds": 3600}
        add_trades(store, pair_trades(venues=(venue, venue), **design))

    def fitted(**options):
        (job,) = source.prepare([pair_target(cleaning="none", **options)], 0)
        assert_same(job, prepare_anew(store, pair_target(cleaning="none", **options)))
        return job if isinstance(job, FitRefusedError) else job.run(None)

    for options, venue, lag in [({}, "N", 5), ({}, "N", 5), ({"venue": "Q"}, "Q", -3)]:
        fit = fitted(**options)
        assert fit.result.lag == pytest.approx(lag, abs=1.5)
        assert fit.report.tables["statistics"].filter(name="shared_venue")["series"].item() == venue
        assert [text[:24] for text in fit.report.warnings] == (
            [] if options else ["Only the trades on N are"]
        )
    assert "shared_venue" not in fitted(venue="all").report.tables["statistics"]["name"]
    assert "their venues are D, N and Q" in str(fitted(venue="X"))
