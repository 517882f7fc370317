import re
import subprocess

import pytest

from tests.support.estimates import group, owning, publish_fits, samples, symbol
from tests.support.records import fit_record
from tests.support.shared import ROOT, program
from tickspill.ingest.health import FeedHealth, IngestHealth
from tickspill.service.health import ClusterHealth, TargetHealth
from tickspill.service.metrics.exporter import Metrics

AWKWARD = 'a"b\\n\n} 1 é'
GROUP = group(["A", "B"], {("A", "B"): (0.25, 0.01)})
SYMBOLS = [symbol("A"), symbol("B"), symbol(AWKWARD)]


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    return publish_fits(tmp_path_factory.mktemp("data"), GROUP, *SYMBOLS)


def render(published, health, max_series=10_000):
    return Metrics(lambda: health, published, max_series).render()


def targets(text, name):
    return {sample.labels["target"] for sample in samples(text, name)}


def values(text, name, **labels):
    return [s.value for s in samples(text, name) if labels.items() <= s.labels.items()]


def everything(published):
    feed = FeedHealth(AWKWARD, "24/7", stored=7, dead_letters=2)
    ingest = IngestHealth(feeds=[feed], lag={("trades", 3): 11})
    cluster = ClusterHealth(misplaced_symbols=["A"])
    return render(published, owning(GROUP, *SYMBOLS, ingest=ingest, cluster=cluster))


def test_values_reach_their_series(published):
    text = everything(published)
    link = {"model": "mdh", "target": "A,B", "kind": "lagged", "source": "A", "receiver": "B"}
    parts = ("", "_ci_low", "_ci_high", "_q_value")
    assert [values(text, f"spillover{part}", **link) for part in parts] == [
        [0.25],
        [0.21],
        [0.29],
        [0.01],
    ]
    assert values(text, "connectedness", measure="net", symbol="B") == [-6]
    assert values(text, "trades_ingested_total", feed=AWKWARD) == [7]
    assert values(text, "dead_letters_total") == [2]
    assert values(text, "consumer_lag", topic="trades", partition="3") == [11]
    assert values(text, "feed_market_open") == values(text, "cluster_misplaced_symbols") == [1]
    assert values(text, "feed_last_message_timestamp_seconds") == []
    assert AWKWARD in targets(text, "spillover")


def test_a_control_character_in_a_name_becomes_text(published):
    health = owning(fit_record(1, "X\x1b[2J"))
    assert targets(render(published, health), "fit_stale_seconds") == {r"X\x1b[2J"}


def test_promtool_finds_nothing_wrong(published):
    command = [program("promtool"), "check", "metrics"]
    done = subprocess.run(command, input=everything(published), capture_output=True)
    assert (done.returncode, done.stdout + done.stderr) == (0, b"")


def test_the_manual_lists_every_metric(published):
    manual = (ROOT / "docs/monitoring.md").read_text()
    names = re.findall(r"^# TYPE tickspill_(?!process_)(\w+)", everything(published).decode(), re.M)
    stems = {re.sub("_ci_(low|high)$", "", name) for name in names}
    assert {stem for stem in stems if f"`{stem}`" not in manual} == set()


def test_only_owned_targets_are_exported_and_a_dropped_one_disappears(published):
    health = owning(GROUP, SYMBOLS[0])
    metrics = Metrics(lambda: health, published, 10_000)
    assert targets(metrics.render(), "spillover") == {"A,B", "A"}
    health.targets.pop()
    assert b'target="A"' not in metrics.render()


@pytest.mark.parametrize("bound", [0, 7, 40, 70])
def test_the_bound_holds_and_what_is_left_out_is_counted(published, bound):
    health = owning(GROUP, *SYMBOLS)
    whole, cut = render(published, health), render(published, health, bound)
    assert cut.count(b',target="') <= bound
    assert values(cut, "omitted_series") == [whole.count(b',target="') - cut.count(b',target="')]
    assert targets(cut, "spillover") == targets(cut, "spillover_ci_high")


def test_a_failing_target_outlasts_the_bound(published):
    health = owning(GROUP, *SYMBOLS)
    health.targets.append(TargetHealth("durations", "Z", "failed", failures=4))
    assert values(render(published, health, 3), "fit_consecutive_failures", target="Z") == [4]


def test_fits_are_counted_from_zero_and_refusals_are_not_timed(published):
    metrics = Metrics(owning, published, 0)
    fitted = fit_record(1, warm_start=True, seconds=0.5)
    metrics.observe_fits([fitted, fit_record(2, status="refused", seconds=9)])
    text = metrics.render()
    assert values(text, "fits_total", model="mdh", status="refused") == [1]
    assert values(text, "fits_total", model="mdh", status="failed") == [0]
    assert values(text, "fit_duration_seconds_sum", model="mdh") == [0, 0.5]


def test_a_damaged_file_does_not_take_the_other_metrics_with_it(tmp_path):
    (tmp_path / "estimates.duckdb").write_text("not a database")
    text = render(tmp_path / "estimates.duckdb", owning(GROUP))
    assert values(text, "published_readable") == [0]
    assert values(text, "fit_consecutive_failures") == [0]
