from datetime import datetime

import pytest

from tickspill.ingest.health import FeedHealth, IngestHealth
from tickspill.service.health import ClusterHealth, Health, StorageHealth, TargetHealth
from tickspill.service.presentation.status_text import market_is_open, problems


def at(text):
    return datetime.fromisoformat(text + "Z").timestamp()


@pytest.mark.parametrize(
    ("time", "is_open"),
    [
        ("2025-03-04T14:29:59", False),
        ("2025-03-04T14:30:00", True),
        ("2025-07-04T15:00:00", False),
        ("2025-11-28T18:30:00", False),
    ],
)
def test_market_hours_know_holidays_and_half_days(time, is_open):
    assert market_is_open("XNYS", at(time)) is is_open
    assert market_is_open("24/7", at(time))


@pytest.mark.parametrize(
    ("now", "cluster", "silent"),
    [
        ("2025-03-04T14:35:00", None, False),
        ("2025-03-04T14:41:00", None, True),
        ("2025-03-04T14:41:00", ClusterHealth(), False),
        ("2025-03-04T22:00:00", None, False),
    ],
)
def test_silence_counts_from_the_open_and_not_in_a_cluster(now, cluster, silent):
    feed = FeedHealth("us", "XNYS", stored=1, last_message_at=at("2025-03-03T21:00:00"))
    health = Health("0", True, ingest=IngestHealth(feeds=[feed]), cluster=cluster)
    assert any("silent" in problem for problem in problems(health, at(now))) is silent


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"alive": False}, "hangs"),
        ({"config_problem": "unknown key x"}, "unknown key x"),
        ({"storage": StorageHealth(problem="no space")}, "no space"),
        ({"storage": StorageHealth(disk_free_bytes=4, disk_total_bytes=100)}, "nearly full"),
        ({"ingest": IngestHealth(problem="no broker")}, "no broker"),
        ({"ingest": IngestHealth(warnings=["no such topic"])}, "no such topic"),
        ({"ingest": IngestHealth(lost_messages=1200)}, "1,200 unread messages"),
        ({"ingest": IngestHealth(feeds=[FeedHealth("us", "24/7", dead_letters=9)])}, "feed us"),
        ({"cluster": ClusterHealth(problem="no topic")}, "no topic"),
        ({"cluster": ClusterHealth(misplaced_symbols=["KO"])}, "KO"),
        ({"cluster": ClusterHealth(truncated_partitions=2)}, "2 partitions"),
        ({"targets": [TargetHealth("mdh", "G", "failed", failures=1)]}, "failed for G"),
        ({"targets": [TargetHealth("mdh", "G", "ok", overdue_seconds=901)]}, "fit of G"),
    ],
)
def test_each_trouble_is_one_problem(fields, words):
    [problem] = problems(Health("0", True, **fields), 0)
    assert words in problem


def test_a_symbol_with_too_few_trades_is_no_problem():
    assert problems(Health("0", True, targets=[TargetHealth("durations", "A", "refused")]), 0) == []


def test_a_calendar_whose_holidays_have_run_out_is_a_problem():
    health = Health("0", True, ingest=IngestHealth(feeds=[FeedHealth("cn", "XSHG")]))
    assert problems(health, at("2025-03-04T22:00:00")) == []
    (problem,) = problems(health, at("2046-03-04T22:00:00"))
    assert "The holidays of XSHG are unknown after" in problem
