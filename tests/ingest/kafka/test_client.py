"""TLS, logins and rights on Apache Kafka, and the library's pin."""

import logging
import ssl
import threading
import time
import tomllib
import uuid
from base64 import b64encode
from contextlib import closing, suppress

import polars as pl
import pytest

from tests.support.broker import wait_until
from tests.support.feeds import broker_settings, consuming, holds, live, numbered, warning
from tests.support.secured import (
    LOGIN_SECONDS,
    MECHANISMS,
    PASSWORD,
    SCOPE,
    SECRETS,
    USER,
    SecuredBroker,
    make_certificate,
    rights_in_the_manual,
)
from tests.support.service import Daemon, run_cli
from tests.support.shared import ROOT
from tests.support.web import TokenServer
from tickspill.core.errors import UsageError
from tickspill.ingest.kafka import client, replay
from tickspill.ingest.kafka.brokers import Brokers
from tickspill.ingest.kafka.connection import BrokerConnection
from tickspill.ingest.settings import PASSWORD_VARIABLE, KafkaSettings
from tickspill.ingest.web_client import cause_of


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    with SecuredBroker(tmp_path_factory.mktemp("secured")) as broker:
        yield broker


@pytest.fixture(autouse=True)
def secrets(monkeypatch):
    for variable, secret in SECRETS.items():
        monkeypatch.setenv(variable, secret)


def three_trades(broker, *uses, **changes):
    """Settings for a new topic, on which the user has what the manual lists for these uses."""
    topic = broker.create_topic()
    broker.send(topic, numbered(1, 3))
    settings = broker_settings(broker, topic, **broker.login | changes)
    for use in uses:
        broker.allow(rights_in_the_manual(use), topic, settings.group_id)
    return topic, settings


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_trades_come_through_tls_and_a_login_and_no_secret_is_logged(
    secured, store, caplog, mechanism
):
    caplog.set_level(logging.DEBUG)
    _, settings = three_trades(secured, "Any daemon", sasl_mechanism=mechanism)
    with consuming(settings, store):
        holds(store, (1, 3))
    assert "connected to Kafka" in caplog.text
    assert "made-up" not in caplog.text + repr(settings)


def test_a_login_is_renewed_on_the_same_connection(secured):
    topic, settings = three_trades(secured, "Any daemon")
    with closing(Brokers(settings, threading.Event())) as brokers:
        brokers.refresh([topic])
        address = brokers.leaders[topic, 0].address
        connection = brokers.connection_to(address)
        time.sleep(LOGIN_SECONDS + 0.5)
        assert brokers.refresh([topic]) == {}
        assert (
            isinstance(connection, BrokerConnection)
            and brokers.connection_to(address) is connection
        )


@pytest.fixture
def tokens():
    """Each lasts for less time than the broker allows a login."""
    with TokenServer(f"{USER}:{PASSWORD}", USER, LOGIN_SECONDS - 1) as server:
        yield server


def oauth_trades(broker, tokens, *uses, scope=SCOPE):
    keys = {"sasl_oauth_token_url": f"{tokens.url}/token", "sasl_oauth_scope": scope}
    keys["sasl_oauth_extensions"] = {"logicalCluster": "lkc-0"}
    return three_trades(broker, "Any daemon", *uses, sasl_mechanism="OAUTHBEARER", **keys)


def test_reading_outlasts_its_tokens_and_their_server(secured, store, tokens, caplog):
    caplog.set_level(logging.DEBUG)
    topic, settings = oauth_trades(secured, tokens, "For lag tools")
    with consuming(settings, store) as consumer:
        holds(store, (1, 3))
        time.sleep(tokens.seconds + 0.5)
        secured.send(topic, numbered(4, 5))
        holds(store, (1, 5))
        assert len(tokens.issued) > 1 and "refused the login" not in caplog.text

        tokens.failure = 503, {}
        wait_until(lambda: "gave no token (HTTP 503)" in (consumer.health().problem or ""))
        secured.send(topic, numbered(6, 7))
        tokens.failure = None
        holds(store, (1, 7))
    assert not any(secret in caplog.text for secret in (PASSWORD, *tokens.issued))


def test_replay_sends_with_a_token(secured, store, tokens):
    topic, settings = oauth_trades(secured, tokens, "`replay`")
    frame = pl.DataFrame({"symbol": ["KO"], "message": numbered(4, 4)})
    list(replay.send(iter([frame]), settings, topic, 1, replay.Replayed()))
    with consuming(settings, store):
        holds(store, (1, 4))


@pytest.mark.parametrize("fault", ["secret", "scope", "expiry"])
def test_a_refused_token_names_its_cause(secured, store, tokens, monkeypatch, caplog, fault):
    caplog.set_level(logging.DEBUG)
    words = "trust the token's issuer"
    if fault == "secret":
        monkeypatch.setenv(PASSWORD_VARIABLE, "made-up-and-wrong")
        words = "gave no token (HTTP 401, invalid_client)"
    tokens.seconds = -0.5 if fault == "expiry" else 3600
    _, settings = oauth_trades(secured, tokens, scope="other" if fault == "scope" else SCOPE)
    with consuming(settings, store) as consumer:
        wait_until(lambda: words in (consumer.health().problem or ""))
    sent = b64encode(f"{USER}:made-up".encode())[:16].decode()
    assert not any(secret in caplog.text for secret in ("made-up", sent, *tokens.issued))
    assert live(store) == [] and len(tokens.issued) == (fault != "secret")


def test_a_lone_daemon_needs_no_right_to_the_group(secured, store, impatient, caplog):
    topic, settings = three_trades(secured, "Any daemon")
    with consuming(settings, store) as consumer:
        wait_until(lambda: "no Read right on the group" in caplog.text)
        secured.send(topic, numbered(4, 5))
        holds(store, (1, 5))
        assert (consumer.health().problem, consumer.health().warnings) == (None, [])
        secured.allow(rights_in_the_manual("For lag tools"), topic, settings.group_id)
        wait_until(lambda: secured.acknowledged(settings.group_id) == 5)


def test_a_missing_right_is_named(secured, store):
    topic, settings = three_trades(secured)
    with consuming(settings, store, shared=True) as consumer:
        warning(consumer, f"no Read right on the topic {topic}")
        secured.allow(rights_in_the_manual("Any daemon"), topic, settings.group_id)
        assert "no Read right on the group" in wait_until(lambda: consumer.health().problem)
        assert live(store) == []


def test_a_clusters_daemon_and_replay_work_with_just_the_rights_in_the_manual(secured, tmp_path):
    topic, group = f"trades-{uuid.uuid4().hex}", uuid.uuid4().hex
    for use in ("Any daemon", "In a cluster", "`replay`"):
        secured.allow(rights_in_the_manual(use), topic, group)
    keys = "\n".join(f'{key} = "{value}"' for key, value in secured.login.items())
    config = f"""
        [kafka]
        {keys}
        group_id = "{group}"
        commit_every = "200ms"
        feeds = [{{ topics = ["{topic}"] }}]
        [durations]
        enabled = false
        [cluster]
        enabled = true
    """
    (tmp_path / "a.csv").write_text("symbol,time,price,size\nA,1741100001,1,1\nA,1741100099,1,1\n")
    with Daemon(tmp_path, config, env=SECRETS) as daemon:
        replay = ["replay", tmp_path / "a.csv", "--topic", topic, "--config", daemon.config_file]
        run_cli(*replay, env=SECRETS)
        daemon.wait_for(lambda: secured.acknowledged(group) == 2, "the trades")
        daemon.wait_for(lambda: daemon.stored("FROM shared_bars"), "a bar to be shared")
        assert daemon.get("/readyz")[0] == 200
    assert "ERROR" not in daemon.log().upper()


@pytest.mark.parametrize("fault", ["password", "authority", "protocol"])
def test_a_refusal_names_its_cause(secured, store, monkeypatch, caplog, fault):
    caplog.set_level(logging.DEBUG)
    topic, settings = three_trades(secured, "Any daemon")
    if fault == "password":
        monkeypatch.setenv(PASSWORD_VARIABLE, "made-up-and-wrong")
        words = "refused the login"
    elif fault == "authority":
        settings = settings.model_copy(update={"ssl_cafile": settings.ssl_certfile})
        words = "certificate verify failed"
    else:
        settings = broker_settings(secured, topic, bootstrap_servers=settings.bootstrap_servers)
        words = "kafka.security_protocol"
    with consuming(settings, store) as consumer:
        wait_until(lambda: words in (consumer.health().problem or ""))
        assert live(store) == []
    assert "made-up" not in caplog.text


@pytest.mark.parametrize("variable", SECRETS)
def test_a_missing_secret_names_its_variable(secured, monkeypatch, variable):
    monkeypatch.delenv(variable)
    with pytest.raises(UsageError, match=variable):
        client.client_options(KafkaSettings(**secured.login))


def test_a_missing_file_names_its_key(tmp_path):
    with pytest.raises(UsageError, match=r"kafka\.ssl_crlfile .*No such file"):
        client.client_options(KafkaSettings(security_protocol="SSL", ssl_crlfile=tmp_path / "none"))


def test_only_the_tested_version_of_the_library_is_installed_or_run(monkeypatch):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (pin,) = (need for need in needs if need.startswith("kafka-python"))
    assert pin.endswith(f"]=={client.TESTED_LIBRARY}")
    monkeypatch.setattr("kafka.__version__", "3.1.0")
    with pytest.raises(UsageError, match=r"kafka-python 3\.1\.0 is installed"):
        client.client_options(KafkaSettings())


def test_a_stop_gives_up_a_blocked_call_and_closes_what_it_returns_later():
    stop, release, closed = threading.Event(), threading.Event(), threading.Event()

    class Late:
        close = closed.set

    stop.set()
    with pytest.raises(client.StoppedError):
        client.call_with_timeout(lambda: release.wait() and Late(), stop, 600)
    release.set()
    assert closed.wait(30)


def test_an_authority_that_a_strict_check_refuses_can_be_trusted(tmp_path):
    """Like many private authorities, this one does not state its key's usage."""
    authority, authority_key = make_certificate(tmp_path, "authority")
    signed = ["-CA", authority, "-CAkey", authority_key]
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(*make_certificate(tmp_path, "broker", options=signed))

    def handshake(host="127.0.0.1", **keys):
        settings = KafkaSettings(security_protocol="SSL", **{"ssl_cafile": authority} | keys)
        context = client.client_options(settings)["ssl_context"]
        there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
        ours = context.wrap_bio(back, there, server_hostname=host)
        theirs = server.wrap_bio(there, back, server_side=True)
        for side in (ours, theirs):
            with suppress(ssl.SSLWantReadError):
                side.do_handshake()
        try:
            ours.do_handshake()
        except ssl.SSLError as error:
            return cause_of(error)

    assert "set ssl_strict = false" in handshake(ssl_strict=True)
    assert handshake(ssl_strict=False) is None
    assert "mismatch" in handshake("another.example", ssl_strict=False)
    stranger = make_certificate(tmp_path, "stranger")[0]
    assert "verify failed" in handshake(ssl_strict=False, ssl_cafile=stranger)
