"""Asking a schema registry or a token server, and how strictly any certificate is checked."""

import json
import ssl
from base64 import b64encode
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.error import HTTPError, URLError
from urllib.parse import urlencode
from urllib.request import HTTPRedirectHandler, HTTPSHandler, Request, build_opener

_SECONDS = 5
_LARGEST_ANSWER = 16 * 2**20
# OpenSSL's reasons for refusing a certificate that it gives only when it checks strictly.
_STRICT_REFUSALS = range(78, 95)


class Answer(NamedTuple):
    status: int
    body: dict[str, Any]  # empty unless it is a JSON object


class _NoRedirects(HTTPRedirectHandler):
    """The password would follow a redirect to any host."""

    def redirect_request(self, *_: Any) -> None:
        return None


def tls_context(strict: bool | None, cafile: Path | None = None) -> ssl.SSLContext:
    """It checks the chain and the host's name. None for `strict` leaves that to Python."""
    context = ssl.create_default_context(cafile=cafile)
    if strict:
        context.verify_flags |= ssl.VERIFY_X509_STRICT
    elif strict is not None:
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


def cause_of(error: object) -> str:
    """A few words for a failure of the network or of a server."""
    if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _STRICT_REFUSALS:
        return (
            f"a strict check refuses its certificate: {error.verify_message}. If you trust its "
            "authority, set ssl_strict = false. The chain and the host's name are still checked"
        )
    return getattr(error, "strerror", None) or str(error) or "no answer"


def ask(
    url: str,
    login: tuple[str, str] | None,
    form: dict[str, str] | None = None,
    *,
    strict: bool | None = None,
) -> Answer:
    """GET, or POST a form. With no answer, raise an `OSError` whose text is the cause."""
    request = Request(url, urlencode(form).encode() if form else None)
    request.add_header("Accept", "application/json")
    if login:
        secret = b64encode(":".join(login).encode(errors="surrogateescape")).decode()
        request.add_header("Authorization", f"Basic {secret}")
    tls = HTTPSHandler(context=None if strict is None else tls_context(strict))
    try:
        try:
            response = build_opener(_NoRedirects, tls).open(request, timeout=_SECONDS)
        except HTTPError as refusal:
            response = refusal
        with response:
            status, content = response.status, response.read(_LARGEST_ANSWER)
    except HTTPException:
        raise OSError("the answer is cut short, or is not HTTP") from None
    except OSError as error:
        cause = error.reason if isinstance(error, URLError) else error
        raise OSError(cause_of(cause)) from None
    try:
        body = json.loads(content)
    except (ValueError, RecursionError):
        body = None
    return Answer(status, body if isinstance(body, dict) else {})
