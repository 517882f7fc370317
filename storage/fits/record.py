"""One attempt at a fit, as it is stored."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import polars as pl

from tickspill.core.report import WarmState
from tickspill.storage.event_log import MarketEvent

Status = Literal["ok", "refused", "not_converged", "failed", "timed_out"]
Key = tuple[str, str]


@dataclass(frozen=True, kw_only=True)
class FitRecord:
    """Times are UTC nanoseconds. `fit_id` is the microsecond at which the data was read."""

    fit_id: int
    model: str
    target: str
    symbols: tuple[str, ...]
    status: Status
    reason: str | None = None
    finished_at: int
    window_start: int | None = None
    window_end: int | None = None
    observations: int | None = None
    loglik: float | None = None
    warm_start: bool = False
    seconds: float = 0.0
    settings: str
    version: str
    seed: int | None = None
    warnings: tuple[str, ...] = ()
    instance: str
    signature: str = ""  # the settings hash, under its stored name
    fingerprint: str | None = None  # the data hash, likewise
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    state: WarmState | None = None
    eager: bool = False  # of a target that may be refitted every second: history keeps one a minute
    judged: bool = False  # whether its data was searched for events
    events: tuple[MarketEvent, ...] = ()

    @property
    def key(self) -> Key:
        return self.model, self.target


@dataclass(frozen=True)
class LatestFit:
    """What decides whether a target needs a refit, and whether another fit is newer."""

    fit_id: int
    finished_at: int
    window_end: int
    settings: str
    instance: str
    fingerprint: str | None

    @classmethod
    def of(cls, record: FitRecord) -> "LatestFit":
        return cls(
            record.fit_id,
            record.finished_at,
            record.window_end or 0,
            record.settings,
            record.instance,
            record.fingerprint,
        )

    def supersedes(self, other: "LatestFit", *, by_window: bool) -> bool:
        # Two daemons' clocks may differ, so between them the later data wins.
        if by_window or (self.instance != other.instance and self.settings == other.settings):
            return (self.window_end, self.fit_id) > (other.window_end, other.fit_id)
        return self.fit_id > other.fit_id
