"""A real Prometheus, on the shipped config, scrapes the real demo."""

import json
import math
import re
import shutil
import subprocess
import urllib.parse
import urllib.request
from functools import partial

import pytest
import yaml

from tests.support.service import Daemon, free_port, wait_for
from tests.support.shared import ROOT, program

DEPLOY = ROOT / "deploy"
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/tickspill.json").read_text())
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]


def ask(port, path, **parameters):
    url = f"http://127.0.0.1:{port}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        url, timeout=60
    ) as reply:
        return json.load(reply)["data"]


def query(port, expression):
    """The series that have a number."""
    found = ask(port, "query", query=expression)["result"]
    pairs = [(series["metric"], float(series["value"][1])) for series in found]
    return [(labels, value) for labels, value in pairs if math.isfinite(value)]


def filled(text, variables):
    return re.sub(r"\$(\w+)", lambda match: variables[match[1]], text)


def expression_of(title):
    return next(panel["targets"][0]["expr"] for panel in PANELS if panel["title"] == title)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("demo"), command=("demo",)) as daemon:
        yield daemon


@pytest.fixture(scope="module")
def prometheus(demo, tmp_path_factory):
    """Job `tickspill-pair` scrapes the demo twice over, as in a hand-over that never ends."""
    folder, port = tmp_path_factory.mktemp("prometheus"), free_port()
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "2s", "evaluation_interval": "2s"}
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    shutil.copy(DEPLOY / "prometheus/alerts.yml", folder)
    names = [{}, *({"job": "tickspill-pair", "instance": name} for name in "ab")]
    targets = [{"targets": [f"127.0.0.1:{demo.port}"], "labels": labels} for labels in names]
    (folder / "targets.yml").write_text(yaml.safe_dump(targets))
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb"]
    command = [program("prometheus"), *flags, f"--web.listen-address=127.0.0.1:{port}"]

    def has_every_target():
        try:
            fitted = query(port, "count by (instance) (tickspill_fit_observations)")
        except OSError:
            return False
        return [count for _, count in fitted] == [sum(demo.metric("tickspill_targets"))] * 3

    with subprocess.Popen(command, cwd=folder) as process:
        try:
            demo.wait_for(has_every_target, "the demo's estimates in Prometheus", timeout=450)
            yield port
        finally:
            process.terminate()


def choose(prometheus, job):
    """What Grafana would put in the variables: the first value that each one's query offers."""
    variables = {"__rate_interval": "1m"}
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(
                r"label_values\((.*), (\w+)\)", variable["query"]
            ).groups()
            offered = ask(
                prometheus, f"label/{label}/values", **{"match[]": filled(selector, variables)}
            )
            variables[variable["name"]] = offered[offered.index(job) if label == "job" else 0]
    return variables


def test_the_demos_metrics_are_clean_and_have_the_promised_names(demo, prometheus):
    text = demo.get("/metrics")[1]
    done = subprocess.run(
        [program("promtool"), "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout + done.stderr) == (0, "")
    series = [line.rsplit(" ", 1)[0] for line in text.splitlines() if not line.startswith("#")]
    assert len(series) == len(set(series))
    names = "trades_ingested_total dead_letters_total consumer_lag fit_duration_seconds_count"
    for name in [*names.split(), "last_fit_timestamp_seconds", "spillover"]:
        assert query(prometheus, f"tickspill_{name}"), name


def test_every_rule_evaluates_on_series_that_exist_and_a_healthy_demo_trips_none(prometheus):
    def evaluated():
        rules = [rule for group in ask(prometheus, "rules")["groups"] for rule in group["rules"]]
        return rules if all(rule["health"] != "unknown" for rule in rules) else None

    def is_right(alert):
        tripped = [labels["job"] for labels, _ in query(prometheus, alert["query"])]
        return tripped == ["tickspill-pair"] * (alert["name"] == "TickspillTargetOwnedTwice")

    for rule in wait_for(evaluated, "the rules' first evaluation"):
        assert rule["health"] == "ok", rule
        for name in re.findall(r"[\w:]*tickspill_[\w:]+", rule["query"]):
            wait_for(partial(query, prometheus, name), name, timeout=60)
        # The rules on disk space are about this machine, not about the demo. The others
        # get a while, because the first few scrapes may fall between two trades.
        if rule["type"] == "alerting" and "Disk" not in rule["name"]:
            wait_for(partial(is_right, rule), rule["name"], timeout=120)


@pytest.mark.parametrize("job", ["tickspill", "tickspill-pair"])
def test_every_dashboard_query_returns_data_that_its_legend_tells_apart(prometheus, job):
    variables = choose(prometheus, job)
    for target in (target for panel in PANELS for target in panel["targets"]):
        expression = filled(target["expr"], variables)
        found = wait_for(partial(query, prometheus, expression), expression, timeout=120)
        shown = re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))
        legends = {tuple(labels[name] for name in shown) for labels, _ in found}
        assert len(legends) == len(found), expression


def test_two_instances_do_not_double_the_targets(demo, prometheus):
    expression = filled(expression_of("Targets fitted"), choose(prometheus, "tickspill-pair"))
    assert query(prometheus, expression) == [({}, sum(demo.metric("tickspill_targets")))]


def test_in_a_hand_over_the_dashboard_shows_the_newer_fit(tmp_path):
    inputs = []
    for instance, finished, total in (("former", 100, 50), ("new", 200, 30), ("late", 150, 10)):
        labels = f'job="j", instance="{instance}", model="mdh", target="G"'
        inputs += [
            {"series": f"tickspill_last_fit_timestamp_seconds{{{labels}}}", "values": finished},
            {"series": f'tickspill_connectedness{{{labels}, measure="total"}}', "values": total},
        ]
    case = {
        "expr": filled(expression_of("Total connectedness"), {"job": "j", "group": "G"}),
        "exp_samples": [
            {"labels": '{job="j", model="mdh", target="G", measure="total"}', "value": 30}
        ],
    }
    tests = [{"interval": "1m", "input_series": inputs, "promql_expr_test": [case]}]
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"tests": tests}))
    subprocess.run([program("promtool"), "test", "rules", tmp_path / "test.yml"], check=True)
