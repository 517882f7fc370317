import logging

from tickspill.service.config.sections import full_config
from tickspill.service.daemon.daemon import Daemon
from tickspill.service.presentation.status_text import problems
from tickspill.storage.db.store import Store


def test_a_reload_says_what_it_changed_and_losing_every_feed_is_a_problem(
    tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr("tickspill.service.daemon.daemon.configure_logs", lambda *_: None)
    feeds = {"kafka": {"feeds": [{"topics": ["us"]}, {"topics": ["eu"]}]}}
    first = full_config()(**feeds, mdh=[{"symbols": ["A", "B"]}])
    without = full_config()(mdh=[{"symbols": ["A", "C"]}], retention={"fits_per_target": 9})
    configs = iter([without, without, first])

    def reload():
        daemon._reload()
        return [line for line in problems(daemon.health(), 0) if "every feed" in line]

    with Store(tmp_path) as store, caplog.at_level(logging.INFO):
        daemon = Daemon(store, first, lambda: next(configs))  # never started, so nothing connects
        assert [len(reload()) for _ in range(3)] == [1, 1, 0]
    assert [line for line in caplog.messages if "reloaded" in line][:2] == [
        "the config was reloaded: added [[mdh]] A,C; removed feed us, feed eu, [kafka] and "
        "[[mdh]] A,B; changed [retention]",
        "the config was reloaded: nothing changed",
    ]
