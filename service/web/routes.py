"""What each address answers."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

from tickspill.service.health import Health
from tickspill.service.metrics import Metrics

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Response:
    body: bytes
    content_type: str
    status: HTTPStatus = HTTPStatus.OK


def plain(text: str, status: HTTPStatus = HTTPStatus.OK) -> Response:
    return Response(f"{text}\n".encode(), "text/plain; charset=utf-8", status)


class Routes:
    def __init__(self, health: Callable[[], Health], published: Path, metrics: Metrics) -> None:
        self._health, self._published, self._metrics = health, published, metrics

    def answer(self, address: str) -> Response:
        path = address.partition("?")[0]
        if path == "/metrics":
            return Response(self._metrics.render(), "text/plain; version=0.0.4; charset=utf-8")
        if path == "/healthz":
            alive = self._health().alive
            return plain("ok") if alive else plain("stuck", HTTPStatus.SERVICE_UNAVAILABLE)
        if path == "/readyz":
            why = self._health().not_ready
            return plain(why, HTTPStatus.SERVICE_UNAVAILABLE) if why else plain("ready")
        return plain("tickspill") if path == "/" else plain("not found", HTTPStatus.NOT_FOUND)
