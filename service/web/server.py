"""HTTP, served by waitress: who may ask, and the headers of every answer."""

import errno
import gzip
import ipaddress
import socket
import threading
from collections.abc import Callable
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIEnvironment

from waitress import wasyncore
from waitress.server import create_server

from tickspill.core.errors import TickspillError
from tickspill.service.health import Health
from tickspill.service.metrics.exporter import Metrics
from tickspill.service.web.routes import Routes, plain

MAX_CONNECTIONS = 256
IDLE_SECONDS = 5
# Readers of the page wait their turn on a thread, and must leave some for the probes.
_THREADS = 32

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Allow": "GET, HEAD",
}
_FOREIGN_HOST = (
    "This listener is on loopback, and answers only to localhost or an IP address."
    " Have a proxy send one of those as the Host header, or change [http] listen."
)
_ADVICE = {
    errno.EADDRINUSE: "the port is taken, perhaps by another tickspill. Choose another",
    errno.EACCES: "this user may not use that port. Choose one above 1023",
}


class WebServer:
    """Takes the port when it is made, and answers between `start` and `stop`."""

    def __init__(
        self, host: str, port: int, health: Callable[[], Health], published: Path, metrics: Metrics
    ) -> None:
        try:
            found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
            family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
            listener = socket.create_server(
                address, family=family, dualstack_ipv6=address[0] == "::"
            )
        except OSError as error:
            advice = _ADVICE.get(
                error.errno or 0, f"{error.strerror}. Give an address of this machine"
            )
            raise TickspillError(
                f"cannot listen on {host} port {port}: {advice} in [http] listen or --listen"
            ) from error
        self.port: int = listener.getsockname()[1]
        self._host = host.lower()
        self._on_loopback = ipaddress.ip_address(address[0]).is_loopback
        self._routes = Routes(health, published, metrics)
        self._sockets: dict[int, Any] = {}
        self._server: Any = create_server(
            self._answer,
            self._sockets,
            sockets=[listener],
            threads=_THREADS,
            connection_limit=MAX_CONNECTIONS,
            channel_timeout=IDLE_SECONDS,
            cleanup_interval=1,
            max_request_body_size=2**16,
            asyncore_use_poll=True,
            ident="tickspill",
        )
        self.thread = threading.Thread(target=self._server.run, name="http", daemon=True)

    def start(self) -> None:
        self.thread.start()

    def stop(self) -> None:
        if not self.thread.is_alive():
            return
        self._server.task_dispatcher.shutdown(timeout=1)
        # Only the server's own thread may close its sockets. With none left, its loop ends.
        self._server.trigger.pull_trigger(lambda: wasyncore.close_all(self._sockets))
        self.thread.join(timeout=5)

    def _answer(self, request: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
        if not self._accepts(request.get("HTTP_HOST")):
            response = plain(_FOREIGN_HOST, HTTPStatus.MISDIRECTED_REQUEST)
        elif request["REQUEST_METHOD"] not in ("GET", "HEAD"):
            response = plain("tickspill's HTTP is read-only", HTTPStatus.METHOD_NOT_ALLOWED)
        else:
            response = self._routes.answer(request["PATH_INFO"], request["QUERY_STRING"])
        body, headers = response.body, _HEADERS | {"Content-Type": response.content_type}
        if len(body) > 1024 and "gzip" in request.get("HTTP_ACCEPT_ENCODING", ""):
            body = gzip.compress(body, compresslevel=1)
            headers["Content-Encoding"] = "gzip"
        headers["Content-Length"] = str(len(body))
        start_response(f"{response.status.value} {response.status.phrase}", [*headers.items()])
        return [] if request["REQUEST_METHOD"] == "HEAD" else [body]

    def _accepts(self, host_header: str | None) -> bool:
        """Any site can point its own name at 127.0.0.1, and so read us from a visitor's browser."""
        if not self._on_loopback or host_header is None:
            return True
        try:
            name = (urlsplit(f"//{host_header}").hostname or "").removesuffix(".")
            if name not in ("localhost", self._host) and not name.endswith(".localhost"):
                ipaddress.ip_address(name)
        except ValueError:
            return False
        return True
