"""One connection to one broker, with one request at a time.

kafka-python encodes the messages and does the SASL exchanges. Its consumer is not used: it hides
a fetch's bytes, topic ids and the reason why a connection failed, and we need all three.
"""

import socket
import struct
import threading
import time
from contextlib import suppress
from io import BytesIO
from typing import Any

from kafka import errors
from kafka.net.sasl import get_sasl_mechanism
from kafka.protocol.metadata import ApiVersionsRequest
from kafka.protocol.sasl import SaslAuthenticateRequest, SaslHandshakeRequest

from tickspill.ingest.kafka import client
from tickspill.ingest.kafka.client import KafkaUnavailableError, StoppedError, call_with_timeout

Address = tuple[str, int]
ANSWER_SECONDS = 10.0  # of silence: a large answer may take longer
_POLL_INTERVAL = 0.2  # how soon a stop is noticed
# Some brokers ignore a fetch's size limit, and an answer that is refused would come for ever.
_LARGEST_ANSWER = 2**30
_SHORT_ANSWER = 2**20
_LOG_IN_AGAIN_AFTER = 0.5  # of the lifetime that the broker gives a login


class LoginRefusedError(OSError):
    """An `OSError`, since it may be one broker's alone, like any other failure to connect."""


def raise_for(code: int, subject: object = "") -> None:
    """Raise kafka-python's exception for a broker's error code, unless it is 0."""
    if code:
        raise errors.for_code(code)(*filter(None, [subject]))


class BrokerConnection:
    """A socket to a broker, logged in if need be. Any `OSError` leaves it unusable."""

    def __init__(self, address: Address, options: dict[str, Any], stop: threading.Event) -> None:
        self._address, self._options, self._stop = address, options, stop
        self._number, self._muted_for = 0, 0.0
        self._log_in_at = 0.0 if "sasl_mechanism" in options else float("inf")
        self._socket = call_with_timeout(self._connect, stop, 2 * client.CONNECT_SECONDS)
        try:
            # A TLS port or a web server would answer with what reads as a huge length.
            offered = self._exchange(ApiVersionsRequest(version=0), largest=_SHORT_ANSWER)
        except BaseException:
            self.close()
            raise
        self._versions = {api.api_key: api.max_version for api in offered.api_keys}

    def _connect(self) -> socket.socket:
        opened = socket.create_connection(self._address, client.CONNECT_SECONDS)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if context := self._options.get("ssl_context"):
            opened = context.wrap_socket(opened, server_hostname=self._address[0].rstrip("."))
        return opened

    def close(self) -> None:
        self._socket.close()

    def ask(self, request: Any, newest: int, seconds: float = ANSWER_SECONDS) -> Any:
        """Send a request in the version `newest`, or else the newest that the broker knows."""
        if time.time() >= self._log_in_at:
            self._log_in()
        return self._exchange(self._versioned(request, newest), seconds)

    def _versioned(self, request: Any, newest: int) -> Any:
        if request.API_KEY not in self._versions:
            raise KafkaUnavailableError(f"the broker does not know Kafka's {request.name}")
        request.API_VERSION = min(newest, self._versions[request.API_KEY])
        return request

    def _log_in(self) -> None:
        name, began = self._options["sasl_mechanism"], time.time()
        mechanism = get_sasl_mechanism(name)(host=self._address[0], **self._options)
        answer = self._exchange(self._versioned(SaslHandshakeRequest(mechanism=name), 1))
        while not answer.error_code and not mechanism.is_done():
            step = SaslAuthenticateRequest(auth_bytes=mechanism.auth_bytes())
            answer = self._exchange(self._versioned(step, 2))
            if not answer.error_code:
                try:
                    mechanism.receive(bytes(answer.auth_bytes))
                except (ValueError, KeyError):  # the broker could not prove who it is
                    break
        if answer.error_code or not mechanism.is_authenticated():
            if tokens := self._options.get("sasl_oauth_token_provider"):
                tokens.refused()
            raise LoginRefusedError("it refused the login")
        lifetime = answer.session_lifetime_ms / 1000 or float("inf")
        self._log_in_at = began + _LOG_IN_AGAIN_AFTER * lifetime

    def _exchange(
        self, request: Any, seconds: float = ANSWER_SECONDS, largest: int = _LARGEST_ANSWER
    ) -> Any:
        self._number = (self._number + 1) % 2**31
        request.with_header(self._number, self._options["client_id"])
        seconds += self._muted_for
        self._send(request.encode(header=True, framed=True), seconds)
        size = int.from_bytes(self._receive(4, seconds))
        if size <= largest:
            frame, kind = self._receive(size, seconds), request.header.get_response_class()
            with suppress(ValueError, IndexError, struct.error):
                start = BytesIO(frame[:256])
                if kind.parse_header(start).correlation_id == self._number:
                    answer = kind.decode(frame[start.tell() :])
                    # Over a quota, the broker ignores us for this long.
                    self._muted_for = getattr(answer, "throttle_time_ms", 0) / 1000
                    return answer
        raise ConnectionError("the answer is not in Kafka's protocol")

    def _send(self, data: bytes, seconds: float) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[self._move(self._socket.send, rest[:_SHORT_ANSWER], seconds) :]

    def _receive(self, size: int, seconds: float) -> memoryview:
        whole = rest = memoryview(bytearray(size))
        while rest:
            if not (count := self._move(self._socket.recv_into, rest, seconds)):
                raise ConnectionError("the broker closed the connection")
            rest = rest[count:]
        return whole

    def _move(self, move: Any, buffer: memoryview, seconds: float) -> int:
        # Counting polls, and not the clock, leaves out any time for which we were suspended.
        self._socket.settimeout(_POLL_INTERVAL)
        for _ in range(max(round(seconds / _POLL_INTERVAL), 1)):
            with suppress(TimeoutError):
                return int(move(buffer))
            if self._stop.is_set():
                raise StoppedError
        raise TimeoutError("no answer")
