"""Logins that need more than a password: OAuth tokens, and Amazon MSK's IAM."""

import logging
import os
import re
import threading
import time
from functools import cache, lru_cache
from typing import Any
from urllib.parse import quote_plus

from kafka.net.sasl import register_sasl_mechanism
from kafka.net.sasl.msk import AwsMskIamClient, SaslMechanismAwsMskIam
from kafka.net.sasl.oauth import AbstractTokenProvider

from tickspill.core.errors import TickspillError, UsageError
from tickspill.ingest import web_client
from tickspill.ingest.settings import PASSWORD_VARIABLE

_RENEW_AFTER = 0.5  # of a token's life
_RENEW_AGAIN_SECONDS = 10.0
_UNSTATED_SECONDS = 60.0
_REFUSED_KEPT_SECONDS = 60.0  # token servers have quotas, and logins are retried each second
_TOKEN = re.compile(r"[\w.~+/-]+=*", re.ASCII)
# Only these are quoted. Any other text of the server's might repeat the request.
_ERRORS = (
    *("invalid_client", "invalid_grant", "invalid_request", "invalid_scope"),
    *("unauthorized_client", "unsupported_grant_type"),
)
_REGION_IN_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com(\.cn)?\.?$")


class NoTokenError(TickspillError):
    """The token server did not answer, or turned us down."""


class Tokens(AbstractTokenProvider):  # type: ignore[misc]
    """One token at a time, for any number of threads and connections."""

    def __init__(
        self,
        url: str,
        login: tuple[str, str],
        scope: str | None,
        extensions: tuple[tuple[str, str], ...],
        strict: bool | None,
    ) -> None:
        self._url, self._extensions, self._strict = url, dict(extensions), strict
        self._login = quote_plus(login[0]), quote_plus(login[1], errors="surrogateescape")
        self._form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
        self._lock = threading.Lock()
        self._token, self._issued_at, self._renew_at, self._expires_at = "", 0.0, 0.0, 0.0

    def token(self) -> str:
        with self._lock:
            if time.time() >= min(self._renew_at, self._expires_at):
                try:
                    self._renew()
                except NoTokenError:
                    if time.time() >= self._expires_at:
                        raise
                    self._renew_at = time.time() + _RENEW_AGAIN_SECONDS
            return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def refused(self) -> None:
        """A broker turned the token down, as it may once the issuer has changed its keys."""
        with self._lock:
            self._renew_at = min(self._renew_at, self._issued_at + _REFUSED_KEPT_SECONDS)

    def _renew(self) -> None:
        server, now = f"the token server at {self._url}", time.time()
        try:
            status, body = web_client.ask(self._url, self._login, self._form, strict=self._strict)
        except OSError as error:
            raise NoTokenError(
                f"cannot reach {server} ({error}): check kafka.sasl_oauth_token_url"
            ) from None
        token = body.get("access_token")
        if status != 200 or not isinstance(token, str) or not _TOKEN.fullmatch(token):
            code = f", {body['error']}" if body.get("error") in _ERRORS else ""
            raise NoTokenError(
                f"{server} gave no token (HTTP {status}{code}): check the client's id, its secret "
                f"in {PASSWORD_VARIABLE}, and kafka.sasl_oauth_scope"
            )
        stated = re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", str(body.get("expires_in")))
        life = float(stated[0]) if stated else _UNSTATED_SECONDS
        self._token, self._issued_at = token, now
        self._renew_at, self._expires_at = now + _RENEW_AFTER * life, now + life


shared_tokens = lru_cache(4)(Tokens)


class NoAwsLoginError(TickspillError):
    """The credentials or the region cannot be found."""


class _Mechanism(SaslMechanismAwsMskIam):  # type: ignore[misc]
    """The library's looks for credentials anew at each login, and does not say what it lacks."""

    def auth_bytes(self) -> bytes:
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            found = aws_session().get_credentials()
            login = found and found.get_frozen_credentials()
            region = region_of(self.host)
        except (BotoCoreError, ClientError, RuntimeError) as error:
            # Only its kind: the text may quote what a credential process printed.
            raise NoAwsLoginError(
                f"cannot get AWS credentials for MSK ({type(error).__name__}): see whether "
                "`aws sts get-caller-identity` works for this user"
            ) from None
        if not login:
            raise NoAwsLoginError(
                "MSK needs AWS credentials: give this machine a role, or set AWS_PROFILE, or "
                "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            )
        signer = AwsMskIamClient(self.host, login.access_key, login.secret_key, region, login.token)
        return bytes(signer.first_message())


def region_of(host: str) -> str:
    if named := _REGION_IN_HOST.search(host):
        return named[1]
    if region := os.environ.get("AWS_REGION") or aws_session().get_config_variable("region"):
        return str(region)
    raise NoAwsLoginError(f"the broker's name {host} holds no AWS region: set AWS_REGION")


@cache
def aws_session() -> Any:
    """It keeps temporary credentials, and renews them before they expire."""
    from botocore.session import Session

    return Session()


def enable_iam() -> None:
    try:
        import botocore  # noqa: F401
    except ImportError:
        raise UsageError(
            "AWS_MSK_IAM needs botocore: run `pip install '.[msk]'` in tickspill's folder"
        ) from None
    logging.getLogger("botocore").setLevel(logging.CRITICAL)  # it logs what it is sent
    register_sasl_mechanism("AWS_MSK_IAM", _Mechanism, overwrite=True)
