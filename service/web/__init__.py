"""The read-only HTTP side: metrics, probes, the page and the estimates as JSON."""

from tickspill.service.web.server import WebServer

__all__ = ["WebServer"]
