"""From the store to a fit: a `Source` reads a `Target`'s data into a `Job`, which a worker runs."""

import hashlib
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic

import numpy as np
from typing_extensions import TypeVar

from tickspill.core.arrays import Ints
from tickspill.core.bars.finishing import END_OF_TIME
from tickspill.core.bars.grid import midnight
from tickspill.core.errors import FitRefusedError
from tickspill.core.options import Options
from tickspill.core.report import Report, WarmState
from tickspill.core.trades import DAY, MINUTE
from tickspill.storage.db.store import Store, StoreUnavailableError
from tickspill.storage.symbols import read_calendars, unknown_symbol

if TYPE_CHECKING:
    from tickspill.core.result import Result

OptionsT = TypeVar("OptionsT", bound=Options, default=Any)

SCRATCH_FOLDER = "scratch"
_MONDAY = 4 * DAY


@dataclass(frozen=True)
class Target(Generic[OptionsT]):
    """One thing to fit: a symbol, a group of them, or, with no `symbols`, the whole store."""

    model: str
    name: str
    symbols: tuple[str, ...]
    options: OptionsT

    @property
    def key(self) -> tuple[str, str]:
        return self.model, self.name


@dataclass(frozen=True)
class Fitted:
    report: Report
    window_start: int
    window_end: int
    state: WarmState
    write_summary: Callable[[], str]  # only `fit` prints it, and it can cost as much as a refit
    seed: int | None = None
    symbols: tuple[str, ...] | None = None  # those fitted, where they are not the target's
    result: "Result | None" = None  # the model's own, which `tickspill.fit` hands on

    @property
    def summary(self) -> str:
        return self.write_summary()


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """A target's data, ready to fit. It is pickled to a worker, and never touches the store."""

    subject: str = ""  # what a refusal and the summary begin with, such as the symbol
    notes: tuple[
        str, ...
    ] = ()  # on the data; a refusal ends with them, as they are often its cause

    @abstractmethod
    def inputs(self) -> Iterable[object]:
        """The arrays, jobs and plain values that decide the fit, other than the options."""

    @abstractmethod
    def fit(self, state: WarmState | None) -> Fitted:
        """Fit, or raise `FitRefusedError`. `state` is from the same symbols and options."""

    @property
    def data_hash(self) -> str:
        return digest(self.inputs())

    def run(self, state: WarmState | None) -> Fitted:
        try:
            return self.fit(state)
        except FitRefusedError as error:
            raise refusal(error, self.subject, self.notes) from error

    def fitted(
        self,
        result: "Result",
        report: Report,
        first: int,
        last: int,
        state: WarmState | None = None,
    ) -> Fitted:
        """The outcome of a fit of the data from time `first` to `last`."""
        heading = f"{self.subject}: " if self.subject else ""

        def summary() -> str:
            return heading + result.summary(report)

        return Fitted(report, int(first), int(last), state or {}, summary, result=result)


def digest(parts: Iterable[object]) -> str:
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            if part.dtype.kind == "f":
                part = np.where(np.isnan(part), np.nan, part)  # NaNs can differ in their bits
            found.update(repr(part.shape).encode())
            found.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            found.update(repr(part.data_hash if isinstance(part, Job) else part).encode())
    return found.hexdigest()[:32]


def refusal(error: Exception, subject: str = "", notes: Sequence[str] = ()) -> FitRefusedError:
    """A new error, without the traceback, which would keep the data in memory."""
    cause = f"{subject}: {error}" if subject else str(error)
    return FitRefusedError(" ".join([f"{cause.rstrip('.')}.", *notes]) if notes else cause)


class Source(ABC, Generic[OptionsT]):
    """Reads one model's data, and may keep what it read between fits. One thread uses it."""

    has_past = False  # whether `_read` keeps to the trades before `_until`

    def __init__(self, store: Store) -> None:
        self._store = store
        self._until = END_OF_TIME
        self._known: set[str] = set()
        self._scratch = store.data_dir / SCRATCH_FOLDER / uuid.uuid4().hex

    @abstractmethod
    def _read(
        self, targets: Sequence[Target[OptionsT]], watermark: int
    ) -> list[Job | FitRefusedError]:
        """A job or a refusal for each target. After any other error, each is read again alone."""

    def _forget(self, name: str) -> None:
        """Free all that is kept for the target of this name, if anything is."""

    def next_change(self, target: Target[OptionsT], watermark: int) -> int | None:
        """The watermark at which its data may change with no new trade, as a bar closes."""
        return None

    def window_ends(
        self,
        target: Target[OptionsT],
        watermark: int,
        every: int | None,
        first: date | None,
        last: date | None,
    ) -> list[int]:
        """For `past_job`, the end of a window in each period of `every` between these days.

        Periods are fixed, so a second run finds the same. This default suits a model of trades.
        """
        from tickspill.storage.trades.reading import hours_between, read_hours  # it loads numba

        with self._store.reading() as cursor:
            if unknown := [s for s in target.symbols if s not in read_calendars(cursor)]:
                raise unknown_symbol(unknown[0], read_calendars(cursor))
            hours = read_hours(cursor, target.symbols[:1], [0])
        days = midnight(first or date.min), midnight(last or date.max) + DAY
        spans = hours_between(hours, *days).select("first", "last").rows()
        if not spans:
            when = " in that time" if hours.height else ""
            raise FitRefusedError(f"{target.symbols[0]} has no trades{when}")
        minutes = np.concatenate([np.arange(a // MINUTE, b // MINUTE + 1) for a, b in spans])
        return [time + MINUTE for time in last_in_each(minutes * MINUTE, every or DAY)]

    def past_job(self, target: Target[OptionsT], watermark: int, end: int) -> Job:
        """The target's job from its data up to one of the `window_ends` alone."""
        if not self.has_past:
            raise FitRefusedError(f"{target.model} cannot be fitted to past windows")
        self._forget(target.name)
        self._until = end
        (job,) = self.prepare([target], watermark)
        if isinstance(job, Exception):
            raise job
        return job

    def prepare(self, targets: Sequence[Target[OptionsT]], watermark: int) -> list[Job | Exception]:
        """Each target's job, or the error that cost it one.

        Every trade before the time `watermark` is taken to be in. This raises only when the
        store fails as a whole.
        """
        self._known.update(target.name for target in targets)
        try:
            return [*self._read(targets, watermark)]
        except StoreUnavailableError:
            raise
        except Exception as error:  # noqa: BLE001 - the caller records it
            if len(targets) > 1:
                return [job for target in targets for job in self.prepare([target], watermark)]
            self._forget(targets[0].name)
            if isinstance(error, OSError):
                place, cause = error.filename or self._scratch, error.strerror or error
                return [StoreUnavailableError(f"cannot use {place}: {cause}")]
            return [error]

    def retain(self, targets: Iterable[Target]) -> None:
        """Free what is kept for any target but these."""
        for name in self._known - {target.name for target in targets}:
            self._known.remove(name)
            self._forget(name)

    @property
    def scratch(self) -> Path:
        """A folder of its own, which is made when it is needed and removed by `close`."""
        self._scratch.mkdir(parents=True, exist_ok=True)
        return self._scratch

    def close(self) -> None:
        self.retain(())
        shutil.rmtree(self._scratch, ignore_errors=True)


def last_in_each(times: Ints, period: int) -> list[int]:
    """The last of the sorted `times` in each period. Weeks begin on Monday."""
    periods = (times - _MONDAY) // period
    return [int(time) for time in times[np.diff(periods, append=periods[-1] + 1) != 0]]


def job_or_refusal(make: Callable[..., Job], *arguments: object) -> Job | FitRefusedError:
    try:
        return make(*arguments)
    except FitRefusedError as error:
        return refusal(error)
