"""What each address answers."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from importlib.resources import files
from pathlib import Path
from urllib.parse import parse_qsl

import msgspec

from tickspill.core.errors import TickspillError
from tickspill.core.tables import TABLES
from tickspill.service.health import Health
from tickspill.service.metrics.exporter import Metrics
from tickspill.service.web.lists import Choice
from tickspill.service.web.page import Page
from tickspill.storage.published.documents import SHORT_TABLES, fit_as_json, read_events
from tickspill.storage.published.reader import read_fits

log = logging.getLogger(__name__)

_STATIC = {
    "page.css": "text/css; charset=utf-8",
    "charts.css": "text/css; charset=utf-8",
    "page.js": "text/javascript; charset=utf-8",
    "tips.js": "text/javascript; charset=utf-8",
    "icon.svg": "image/svg+xml",
}
_LONGEST_TURN = 20.0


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
        self._page = Page(published)
        folder = files("tickspill.service.web") / "static"
        self._static = {
            f"/static/{name}": Response((folder / name).read_bytes(), content_type)
            for name, content_type in _STATIC.items()
        }
        # Readers take turns, so that a crowd of them cannot starve ingestion or the probes.
        self._turn = threading.Lock()

    def answer(self, path: str, query: str) -> Response:
        try:
            return self._route(path, dict(parse_qsl(query)))
        except TickspillError as error:
            return plain(str(error), HTTPStatus.SERVICE_UNAVAILABLE)
        except Exception:
            log.exception("could not answer a request for %s", path)
            return plain("an internal error: see the log", HTTPStatus.INTERNAL_SERVER_ERROR)

    def _route(self, path: str, query: dict[str, str]) -> Response:
        match path:
            case "/metrics":
                return Response(self._metrics.render(), "text/plain; version=0.0.4; charset=utf-8")
            case "/healthz":
                return _probe(
                    "ok", None if self._health().alive else "a thread has stopped or hangs"
                )
            case "/readyz":
                return _probe("ready", self._health().not_ready)
            case "/":
                return self._in_turn(self._html, query)
            case "/estimates.json":
                return self._in_turn(self._json, query)
            case "/events.json":
                return self._in_turn(self._events, query)
        missing = "not found: try /, /estimates.json, /events.json, /metrics, /healthz or /readyz"
        return self._static.get(path) or plain(missing, HTTPStatus.NOT_FOUND)

    def _in_turn(
        self, render: Callable[[dict[str, str]], Response], query: dict[str, str]
    ) -> Response:
        if not self._turn.acquire(timeout=_LONGEST_TURN):
            return plain("too many readers: try again", HTTPStatus.SERVICE_UNAVAILABLE)
        try:
            return render(query)
        finally:
            self._turn.release()

    def _html(self, query: dict[str, str]) -> Response:
        page = self._page.render(self._health(), Choice(query))
        return Response(page.encode(), "text/html; charset=utf-8")

    def _json(self, query: dict[str, str]) -> Response:
        if not query:
            fits = read_fits(self._published, SHORT_TABLES)
        elif query.keys() == {"model", "target"}:
            fits = read_fits(self._published, list(TABLES), (query["model"], query["target"]))
            if not fits:
                return plain("there are no estimates of that target", HTTPStatus.NOT_FOUND)
        else:
            return plain("give both model and target, or nothing", HTTPStatus.BAD_REQUEST)
        document = {"fits": [fit_as_json(fit) for fit in fits]}
        return Response(msgspec.json.encode(document), "application/json")

    def _events(self, query: dict[str, str]) -> Response:
        if query.keys() - {"after"}:
            return plain("give `after` an event_id, or give nothing", HTTPStatus.BAD_REQUEST)
        events = read_events(self._published)
        ids = [event["event_id"] for event in events]
        first = ids.index(query["after"]) + 1 if query.get("after") in ids else 0
        return Response(msgspec.json.encode({"events": events[first:]}), "application/json")


def _probe(fine: str, trouble: str | None) -> Response:
    return plain(fine) if trouble is None else plain(trouble, HTTPStatus.SERVICE_UNAVAILABLE)
