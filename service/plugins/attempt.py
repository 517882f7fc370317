"""One attempt at a fit: from a target and its data to the record that is stored."""

import hashlib
import json
import math
import time
from dataclasses import dataclass, replace
from typing import Any

from tickspill.core.errors import TickspillError
from tickspill.core.report import WarmState
from tickspill.service.plugins.jobs import Fitted, Job, Target, digest
from tickspill.service.plugins.watch import RaisesEvents, Watch
from tickspill.service.version import VERSION
from tickspill.storage.fits.record import FitRecord, Status

# These choose the data or the draws, not the model, so a warm start carries across them.
_SAME_MODEL = {"first", "last", "seed"}


def settings_of(target: Target) -> str:
    return json.dumps(target.options.model_dump(mode="json"), sort_keys=True)


def settings_hash_of(target: Target) -> str:
    """A digest of everything whose change calls for a cold start."""
    options = target.options.model_dump(mode="json", exclude=_SAME_MODEL)
    identity = [target.model, target.name, target.symbols, options]
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Attempt:
    target: Target
    fit_id: int
    instance: str
    eager: bool = False
    revision: int = 1  # of the model
    watch: Watch | None = None  # only a daemon's own attempts have one

    def fingerprint(self, job: Job) -> str:
        """While this and the options stay the same, there is no refit."""
        return digest([self.revision, job])

    def run(self, job: Job, state: WarmState | None) -> tuple[FitRecord, Fitted | None]:
        """Fit. A refusal, or a fit that does not converge, is a record too."""
        started = time.perf_counter()
        try:
            fitted = job.run(state)
        except TickspillError as error:
            return self.ended_by(error, time.perf_counter() - started), None
        record = self.completed(job, fitted, time.perf_counter() - started)
        if self.watch and isinstance(job, RaisesEvents) and record.status == "ok":
            record = replace(record, judged=True, events=tuple(job.events(fitted, self.watch)))
        return record, fitted

    def ended_by(self, error: Exception, seconds: float = 0.0) -> FitRecord:
        """One of our own errors is a refusal. Any other is a failure."""
        if isinstance(error, TickspillError):
            return self.unsuccessful("refused", str(error), seconds)
        return self.unsuccessful("failed", f"{type(error).__name__}: {error}", seconds)

    def completed(self, job: Job, fitted: Fitted, seconds: float) -> FitRecord:
        report = fitted.report
        good = report.converged and not math.isinf(report.loglik)  # NaN if the model has none
        record = self._record(
            status="ok" if good else "not_converged",
            reason=None if good else " ".join(("The fit did not converge.", *report.warnings)),
            window_start=int(fitted.window_start),
            window_end=int(fitted.window_end),
            observations=int(report.observations),
            loglik=float(report.loglik) if math.isfinite(report.loglik) else None,
            warm_start=bool(report.warm_start),
            seconds=seconds,
            seed=fitted.seed,
            warnings=tuple(report.warnings),
            fingerprint=self.fingerprint(job),
            tables=report.tables if good else {},
            state=fitted.state if good else None,
        )
        return replace(record, symbols=fitted.symbols or record.symbols)

    def unsuccessful(self, status: Status, reason: str, seconds: float = 0.0) -> FitRecord:
        return self._record(status=status, reason=reason, seconds=seconds)

    def _record(self, **fields: Any) -> FitRecord:
        return FitRecord(
            fit_id=self.fit_id,
            model=self.target.model,
            target=self.target.name,
            symbols=self.target.symbols,
            finished_at=time.time_ns(),
            settings=settings_of(self.target),
            version=VERSION,
            instance=self.instance,
            signature=settings_hash_of(self.target),
            eager=self.eager,
            **fields,
        )
