import gzip
import json
import socket
from contextlib import ExitStack

import pytest

from tests.support.estimates import fetch, group, owning, publish_fits, serving, symbol
from tests.support.shared import absent
from tickspill.core.errors import TickspillError
from tickspill.service.web import server as limits
from tickspill.service.web.server import WebServer


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    records = group(["A", "B"], {("A", "B"): (0.25, 0.01)}), symbol("A/B&C")
    return publish_fits(tmp_path_factory.mktemp("data"), *records)


@pytest.fixture(scope="module")
def server(published):
    with serving(published, owning()) as running:
        yield running


def test_probes_follow_the_health_and_say_why(published):
    health = owning(not_ready="catching up")
    with serving(published, health) as server:
        assert fetch(server, "/healthz")[0] == 200
        assert fetch(server, "/readyz")[:2] == (503, b"catching up\n")
        health.alive, health.not_ready = False, None
        assert [fetch(server, path)[0] for path in ("/healthz", "/readyz")] == [503, 200]


def test_json_has_every_target_and_the_curves_of_one(server):
    durations, mdh = json.loads(fetch(server, "/estimates.json")[1])["fits"]
    assert (mdh["target"], mdh["settings"]) == ("A,B", {"bar": "1d"})
    assert mdh["window_end"] == "2023-11-14T22:13:20Z"
    link = {"kind": "lagged", "source": "A", "receiver": "B", "estimate": 0.25, "q_value": 0.01}
    assert link.items() <= mdh["spillovers"][0].items()
    assert not {"diurnal_curves", "lag_correlations"} & durations.keys()
    [one] = json.loads(fetch(server, "/estimates.json?model=durations&target=A/B%26C")[1])["fits"]
    assert len(one["diurnal_curves"]) == 14
    assert "lag_correlations" in one


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/estimates.json?model=mdh&target=nothing", 404),
        ("GET", "/estimates.json?target=A,B", 400),
        ("GET", "/static/../routes.py", 404),
        ("GET", "/?group=%ff%00&symbol=&find=%27", 200),
        ("POST", "/", 405),
        ("DELETE", "/metrics", 405),
    ],
)
def test_odd_requests_get_the_right_status(server, method, path, status):
    assert fetch(server, path, method)[0] == status


def test_head_gzip_and_the_content_policy(server):
    _, body, headers = fetch(server, "/static/page.css")
    assert "default-src 'none'" in headers["Content-Security-Policy"]
    assert "unsafe" not in headers["Content-Security-Policy"]
    assert gzip.decompress(fetch(server, "/static/page.css", Accept_Encoding="gzip")[1]) == body
    assert fetch(server, "/static/page.css", "HEAD")[2]["Content-Length"] == str(len(body))


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:1", 200),
        ("LOCALHOST.", 200),
        ("[::1]:1", 200),
        ("other.example", 421),
        ("localhost.example", 421),
        ("127.0.0.1.example:1", 421),
        ("[", 421),
    ],
)
def test_a_loopback_listener_answers_only_to_its_own_names(server, host, status):
    assert fetch(server, "/healthz", Host=host)[0] == status


def test_ipv6_loopback(published):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        absent("this machine has no IPv6 loopback")
    with serving(published, owning(), "::1") as server:
        assert fetch(server, "/healthz", host="::1")[0] == 200
        assert fetch(server, "/healthz", host="::1", Host="other.example")[0] == 421


def test_a_taken_port_is_a_clear_error(server, published):
    with pytest.raises(TickspillError, match=f"port {server.port}: the port is taken"):
        WebServer("127.0.0.1", server.port, owning, published, None)


def test_idle_connections_are_closed_and_their_places_come_back(published, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONNECTIONS", 4)
    monkeypatch.setattr(limits, "IDLE_SECONDS", 1)
    with serving(published, owning()) as server, ExitStack() as stack:
        address = ("127.0.0.1", server.port)
        idle = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(5)]
        assert fetch(server, "/healthz")[0] == 200
        assert idle[0].recv(100) == b""


def test_requests_that_trickle_in_hold_no_thread(server):
    with ExitStack() as stack:
        for _ in range(limits._THREADS + 1):
            slow = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
            slow.sendall(b"GET /healthz HT")
        assert fetch(server, "/healthz")[0] == 200
        slow.sendall(b"TP/1.0\r\n\r\n")
        assert slow.recv(100).startswith(b"HTTP/1.0 200")


def test_the_port_is_free_after_a_stop(published):
    with serving(published, owning()) as server:
        assert fetch(server, "/healthz")[0] == 200
    socket.create_server(("127.0.0.1", server.port)).close()


def test_a_damaged_file_is_reported_and_the_page_still_shows_health(tmp_path):
    (tmp_path / "estimates.duckdb").write_text("not a database")
    with serving(tmp_path / "estimates.duckdb", owning()) as server:
        assert fetch(server, "/estimates.json")[0] == 503
        status, page, _ = fetch(server, "/")
    assert status == 200
    assert b"cannot read" in page
