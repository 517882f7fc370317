"""Prometheus metrics, built at each scrape from a health snapshot and the published file."""

from tickspill.service.metrics.exporter import Metrics

__all__ = ["Metrics"]
