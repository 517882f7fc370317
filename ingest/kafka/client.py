"""What every connection to Kafka needs: the secrets, TLS, and words for what went wrong."""

import logging
import os
import ssl
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

import kafka
from kafka.errors import AuthorizationError

from tickspill.core.errors import TickspillError, UsageError
from tickspill.ingest.kafka.logins import enable_iam, shared_tokens
from tickspill.ingest.settings import (
    KEY_PASSWORD_VARIABLE,
    PASSWORD_VARIABLE,
    USERNAME_VARIABLE,
    KafkaSettings,
)
from tickspill.ingest.web_client import cause_of, tls_context

Result = TypeVar("Result")

CONNECT_SECONDS = 5
# We use its message classes, which it does not promise to keep. `pyproject.toml` has the same pin.
TESTED_LIBRARY = "3.0.13"


class KafkaUnavailableError(TickspillError):
    """The brokers did not answer, or turned us down."""


class StoppedError(Exception):
    """The service is stopping, so a wait for the brokers was given up."""


def client_options(settings: KafkaSettings) -> dict[str, Any]:
    """How to connect, in kafka-python's keywords. They may hold secrets."""
    if kafka.__version__ != TESTED_LIBRARY:
        raise UsageError(
            f"kafka-python {kafka.__version__} is installed, but tickspill needs {TESTED_LIBRARY}: "
            f"run `pip install kafka-python=={TESTED_LIBRARY}`"
        )
    # It logs every retry, and its debug lines hold whole requests, passwords too.
    logging.getLogger("kafka").setLevel(logging.CRITICAL)
    options: dict[str, Any] = {
        "bootstrap_servers": list(settings.bootstrap_servers),
        "client_id": settings.client_id,
        "security_protocol": settings.security_protocol,
    }
    if settings.security_protocol.endswith("SSL"):
        options["ssl_context"] = _tls_context(settings)
    if settings.sasl_mechanism:
        options |= {"sasl_mechanism": settings.sasl_mechanism, **_login(settings)}
    return options


def _login(settings: KafkaSettings) -> dict[str, Any]:
    if settings.sasl_mechanism == "AWS_MSK_IAM":
        enable_iam()
        return {}
    url = settings.sasl_oauth_token_url
    user, secret = ("client id", "client secret") if url else ("user", "password")
    username = os.environ.get(USERNAME_VARIABLE) or settings.sasl_username
    if not username:
        raise UsageError(f"SASL needs a {user}: set kafka.sasl_username or {USERNAME_VARIABLE}")
    if not (password := os.environ.get(PASSWORD_VARIABLE)):
        raise UsageError(f"SASL needs a {secret}: set {PASSWORD_VARIABLE} in the environment")
    if url is None:
        return {"sasl_plain_username": username, "sasl_plain_password": password}
    extensions = tuple(settings.sasl_oauth_extensions.items())
    login = username, password
    tokens = shared_tokens(url, login, settings.sasl_oauth_scope, extensions, settings.ssl_strict)
    return {"sasl_oauth_token_provider": tokens}


def login_advice(settings: KafkaSettings) -> str:
    """What to look at when the brokers refuse a login."""
    if settings.sasl_mechanism == "AWS_MSK_IAM":
        return "check the AWS identity's right to kafka-cluster:Connect, and this machine's clock"
    if settings.sasl_oauth_token_url:
        return (
            "check that the brokers trust the token's issuer, and kafka.sasl_oauth_scope and "
            "kafka.sasl_oauth_extensions"
        )
    return f"check kafka.sasl_mechanism, the user and {PASSWORD_VARIABLE}"


def _tls_context(settings: KafkaSettings) -> ssl.SSLContext:
    key = "ssl_cafile"
    try:
        context = tls_context(settings.ssl_strict, settings.ssl_cafile)
        context.check_hostname = settings.ssl_check_hostname
        if settings.ssl_crlfile:
            key = "ssl_crlfile"
            context.load_verify_locations(settings.ssl_crlfile)
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
        if settings.ssl_certfile:
            key = f"ssl_certfile with its key (an encrypted one needs {KEY_PASSWORD_VARIABLE})"
            # With no password at all, OpenSSL would ask for one on the terminal.
            password = os.environ.get(KEY_PASSWORD_VARIABLE, "")
            context.load_cert_chain(settings.ssl_certfile, settings.ssl_keyfile, password)
    except OSError as error:
        raise UsageError(f"cannot load kafka.{key} as PEM: {error.strerror}") from None
    return context


def explain(error: Exception, settings: KafkaSettings) -> str:
    """A failure of the brokers, for the operator."""
    brokers = ", ".join(settings.bootstrap_servers)
    if isinstance(error, TickspillError):
        return str(error)
    if isinstance(error, AuthorizationError):
        return f"Kafka at {brokers} refused access ({cause_of(error)}): check this user's ACLs"
    return (
        f"Kafka at {brokers} answers, but cannot serve us ({cause_of(error)}): check that every "
        "broker is up, and their advertised.listeners"
    )


def call_with_timeout(call: Callable[[], Result], stop: threading.Event, seconds: float) -> Result:
    """Run a call that may block for ever. What it returns too late is closed."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:  # noqa: BLE001 - raised again by `result`
            outcome.set_exception(error)

    threading.Thread(target=run, name="kafka-call", daemon=True).start()
    deadline = time.monotonic() + seconds
    while not wait([outcome], 0.2).done:
        if stop.is_set() or time.monotonic() > deadline:
            outcome.add_done_callback(_close_late_client)
            raise StoppedError if stop.is_set() else TimeoutError
    return outcome.result()


def _close_late_client(outcome: Future[Any]) -> None:
    with suppress(Exception):
        outcome.result().close()
