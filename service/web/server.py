"""A small HTTP server whose threads and waits are all bounded."""

import errno
import gzip
import io
import ipaddress
import logging
import socket
import socketserver
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from tickspill.core.errors import TickspillError
from tickspill.service.health import Health
from tickspill.service.metrics import Metrics
from tickspill.service.web.routes import Response, Routes, plain

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 32
REQUEST_SECONDS = 5.0  # for the whole request to arrive
RESPONSE_SECONDS = 30.0  # for the client to take the answer

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_BUSY = b"HTTP/1.0 503 Service Unavailable\r\nRetry-After: 1\r\n\r\ntoo many connections\n"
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
            self._listener = _Listener(host.strip("[]"), port, Routes(health, published, metrics))
        except OSError as error:
            advice = _ADVICE.get(
                error.errno or 0, f"{error.strerror}. Give an address of this machine"
            )
            raise TickspillError(
                f"cannot listen on {host} port {port}: {advice} in [http] listen or --listen"
            ) from error
        self._thread = threading.Thread(
            target=self._listener.serve_forever, args=(0.1,), name="http", daemon=True
        )

    @property
    def port(self) -> int:
        return int(self._listener.server_address[1])

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        if self._thread.is_alive():
            self._listener.shutdown()
        self._listener.server_close()


class _Listener(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, host: str, port: int, routes: Routes) -> None:
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
        self.address_family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        self.routes = routes
        self.host = host.lower()
        self.on_loopback = ipaddress.ip_address(address[0]).is_loopback
        self._slots = threading.BoundedSemaphore(MAX_CONNECTIONS)
        super().__init__(address, _Handler)  # type: ignore[arg-type]

    def process_request(self, request: Any, client_address: Any) -> None:
        if not self._slots.acquire(blocking=False):
            with suppress(OSError):
                request.setblocking(False)
                request.send(_BUSY)
            self.shutdown_request(request)
            return
        try:
            super().process_request(request, client_address)
        except RuntimeError:  # no thread could be started
            self._slots.release()
            raise

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        log.debug("the connection from %s broke", client_address[0], exc_info=True)

    def accepts(self, host_header: str | None) -> bool:
        """Any site can point its own name at 127.0.0.1, and so read us from a visitor's browser."""
        if not self.on_loopback or host_header is None:
            return True
        try:
            name = (urlsplit(f"//{host_header}").hostname or "").removesuffix(".")
            if name not in ("localhost", self.host) and not name.endswith(".localhost"):
                ipaddress.ip_address(name)
        except ValueError:
            return False
        return True


class _DeadlineReader(io.RawIOBase):
    """A socket's own timeout starts anew with each byte, so a slow client could stay for ever."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._deadline = time.monotonic() + REQUEST_SECONDS

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        left = self._deadline - time.monotonic()
        if left <= 0:
            raise TimeoutError
        self._connection.settimeout(left)
        return self._connection.recv_into(buffer)


class _Handler(BaseHTTPRequestHandler):
    server: _Listener
    error_content_type = "text/plain; charset=utf-8"
    error_message_format = "%(explain)s\n"

    def setup(self) -> None:
        super().setup()
        self.rfile.close()
        self.rfile = io.BufferedReader(_DeadlineReader(self.connection))

    def _answer(self) -> None:
        if not self.server.accepts(self.headers["Host"]):
            response = plain(_FOREIGN_HOST, HTTPStatus.MISDIRECTED_REQUEST)
        elif self.command not in ("GET", "HEAD"):
            response = plain("tickspill's HTTP is read-only", HTTPStatus.METHOD_NOT_ALLOWED)
        else:
            response = self.server.routes.answer(self.path)
        self._send(response)

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_OPTIONS = _answer  # noqa: N815

    def _send(self, response: Response) -> None:
        body = response.body
        headers = _HEADERS | {"Content-Type": response.content_type, "Allow": "GET, HEAD"}
        if len(body) > 1024 and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, compresslevel=1)
            headers["Content-Encoding"] = "gzip"
        self.connection.settimeout(RESPONSE_SECONDS)
        self.send_response(response.status)
        for name, value in (*headers.items(), ("Content-Length", str(len(body)))):
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "tickspill"

    def log_message(self, format: str, *args: Any) -> None:
        log.debug("%s %r", self.client_address[0], format % args)
