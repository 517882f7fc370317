import json

import pytest

from tests.support.records import START, fit_record
from tickspill.service.access.store_owner import StoreOwner
from tickspill.service.cli import event_log
from tickspill.service.cli.main import main
from tickspill.service.config.sections import Config
from tickspill.service.metrics.exporter import Metrics
from tickspill.service.plugins.watch import Watch
from tickspill.storage.db.store import Store


@pytest.fixture
def owner(tmp_path):
    with Store(tmp_path) as store:
        yield StoreOwner(store, Config())


def raise_burst(owner, number, symbol):
    burst = Watch("mdh", "A,B", "here").event("burst", START, symbol, 2, 1, f"{symbol} is loud.")
    owner.record([fit_record(number, events=(burst,))])
    owner.publish()


def test_events_are_printed_as_text_or_as_json_and_counted_once(owner, tmp_path, capsys):
    metrics = Metrics(owner.health, tmp_path / "estimates.duckdb", 0)
    owner.on_events.append(metrics.observe_events)
    command = ["events", "--data-dir", str(tmp_path)]
    assert main(command) == 0 and "no events yet" in capsys.readouterr().out
    for number, symbol in enumerate(["A", "A", "\x1b[2J"]):
        raise_burst(owner, number, symbol)
    main(command)
    assert capsys.readouterr().out.splitlines() == [
        "2023-11-14 22:13:20  burst            A is loud.",
        "2023-11-14 22:13:20  burst            \\x1b[2J is loud.",
    ]
    main([*command, "--json", "--limit", "1"])
    event = json.loads(capsys.readouterr().out)
    assert (event["symbol"], event["time"], len(event)) == ("\x1b[2J", "2023-11-14T22:13:20Z", 10)
    assert b'tickspill_events_total{kind="burst"} 2.0' in metrics.render()


def test_following_prints_each_new_event_once(owner, tmp_path, capsys, monkeypatch):
    waiting = [(2, "B"), (3, "B"), (4, "C")]

    def meanwhile(_):
        if not waiting:
            raise KeyboardInterrupt
        raise_burst(owner, *waiting.pop(0))

    raise_burst(owner, 1, "A")
    monkeypatch.setattr(event_log.time, "sleep", meanwhile)
    main(["events", "--follow", "--json", "--data-dir", str(tmp_path)])
    lines = capsys.readouterr().out.splitlines()
    assert [json.loads(line)["symbol"] for line in lines] == ["A", "B", "C"]
