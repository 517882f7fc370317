import json
import re
import subprocess
from contextlib import suppress

import numpy as np
import pytest
import yaml

from tests.deploy.test_prometheus import query
from tests.support.bars import add, at, daily, market, trades_at
from tests.support.estimates import samples, serving
from tests.support.records import fit_record
from tests.support.service import free_port, wait_for
from tests.support.shared import ROOT, program
from tickspill.core.trades import DAY, HOUR
from tickspill.service.access.session import Session
from tickspill.service.access.staleness import stale_estimates
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.cli.main import main
from tickspill.service.config.sections import full_config
from tickspill.service.health import Health, TargetHealth
from tickspill.service.metrics.families import target_metrics
from tickspill.service.presentation.status_text import problems
from tickspill.storage.bars.daily import store_daily_bars
from tickspill.storage.db.store import Store
from tickspill.storage.fits.tables import record_fits

CLOSE = at("2024-03-28T20:00")  # the day before Good Friday


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "data") as opened:
        add(opened, *(market(name, "2024-03-27", "2024-03-28", seed=ord(name)) for name in "AH"))
        yield opened


def fitted(store, model="risk", symbols="AH", observations=780, end=CLOSE, **settings):
    about = {"symbols": tuple(symbols), "observations": observations, "model": model}
    window = {"window_start": end - 30 * HOUR - HOUR // 2, "window_end": end}
    record = fit_record(1, ",".join(symbols), settings=json.dumps(settings), **about, **window)
    record_fits(store, [record])


def stale(store, now="2024-05-01", **sections):
    with store.reading() as cursor:
        return stale_estimates(cursor, full_config()(**sections), at(now))


def test_a_halted_member_that_freezes_the_value_at_risk_is_told(store, capsys):
    config = full_config()(risk=[{"symbols": ["A", "H"], "bar": "1m", "window": 700}])
    owner = StoreOwner(store, config)
    session = Session(config, store.data_dir, owner)
    (target,) = (plan.target for plan in config.plan([]))
    session.record([session.fit(target)[0]])
    assert problems(owner.health(), 0) == []

    add(store, market("A", "2024-04-01", "2024-04-02"))
    (problem,) = problems(owner.health(), 0)
    assert "A,H are stale: their data goes on for 13 h of market time" in problem
    (sample,) = samples(target_metrics(owner.health().targets, [], 100), "fit_stale_seconds")
    assert sample.value == pytest.approx(13 * 3600, abs=60)
    store.close()
    assert main(["show", "--data-dir", str(store.data_dir)]) == 0
    assert capsys.readouterr().out.startswith(problem)


def test_the_alert_fires_in_prometheus_but_not_over_a_holiday_or_a_weekend(store, tmp_path):
    """Each target is one fit as it is judged at another time. Only the rules' waits are cut."""
    fitted(store, bar="1m")
    add(store, trades_at("A", CLOSE + HOUR * np.arange(1, 89)))  # all outside market hours
    add(store, market("A", "2024-04-01", "2024-04-01"))
    times = {
        "Good Friday": "2024-03-29T19:00",
        "Sunday": "2024-03-31T19:00",
        "just after Monday's open": "2024-04-01T14:00",
        "Monday noon": "2024-04-01T16:00",
    }
    targets = [
        TargetHealth("risk", name, stale_seconds=sum(stale(store, now).values()))
        for name, now in times.items()
    ]
    rules = (ROOT / "deploy/prometheus/alerts.yml").read_text()
    (tmp_path / "alerts.yml").write_text(re.sub(r"for: \w+", "for: 1s", rules))
    port, health = free_port(), Health("0", True, targets=targets)

    def firing():
        alert = 'ALERTS{alertname="TickspillEstimateStale", alertstate="firing"}'
        with suppress(OSError):
            return [labels["target"] for labels, _ in query(port, alert)]

    with serving(tmp_path / "none.duckdb", health) as server:
        daemons = [{"targets": [f"127.0.0.1:{server.port}"]}]
        scrape = {"job_name": "tickspill", "static_configs": daemons}
        config = {"global": {"scrape_interval": "1s", "evaluation_interval": "1s"}}
        config |= {"rule_files": ["alerts.yml"], "scrape_configs": [scrape]}
        (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
        command = [program("prometheus"), f"--web.listen-address=127.0.0.1:{port}"]
        command += ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
        with subprocess.Popen(command, cwd=tmp_path) as process:
            try:
                assert wait_for(firing, "the alert") == ["Monday noon"]
            finally:
                process.terminate()


@pytest.mark.parametrize("model", ["durations", "impact", "lead_lag", "mdh"])
def test_any_models_estimate_can_be_stale(store, model):
    fitted(store, model, "A")
    add(store, trades_at("A", ["2024-04-01T15:00"]))  # one trade after a long silence
    assert stale(store) == {}
    add(store, trades_at("A", ["2024-04-01T17:00"]))
    assert stale(store) == {(model, "A"): 7200}
    assert stale(store, now="2024-04-01T15:10") == {}


def test_a_slow_pace_and_a_fixed_end_are_not_stale(store):
    add(store, market("A", "2024-04-01", "2024-04-01"))
    fitted(store, "mdh", bar="1m")
    assert stale(store) and not stale(store, mdh=[{"symbols": ["A", "H"], "every": "1d"}])
    with store.transaction() as cursor:
        cursor.execute("""UPDATE latest_fits SET settings = '{"to": "2024-03-28"}'""")
    assert stale(store) == {}


@pytest.mark.parametrize(
    ("bar", "days", "is_stale"), [("1d", 3, False), ("1d", 5, True), ("1m", 5, False)]
)
def test_daily_bars_count_for_daily_fits_after_three_sessions(store, bar, days, is_stale):
    fitted(store, observations=1, end=CLOSE // DAY * DAY + (bar == "1m") * 20 * HOUR, bar=bar)
    store_daily_bars(store, daily("A", days, first="2024-04-01"), "XNYS")
    assert bool(stale(store)) == is_stale
