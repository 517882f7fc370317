"""What an import tells its user: progress, doubts, rejected rows, a preview and the count."""

import csv
import json
import sys
import time
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Self

import polars as pl
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from tickspill.core.bars.size import DAILY
from tickspill.core.sessions import ALWAYS_OPEN
from tickspill.core.text import counted, printable
from tickspill.ingest.files import Chunk, ReadOptions
from tickspill.ingest.files.importing import Step
from tickspill.ingest.files.options import idle_options
from tickspill.ingest.files.selection import Selection
from tickspill.service.presentation.csv_output import spreadsheet_safe
from tickspill.storage.symbols import case_twins

_REJECTS_SHOWN = 10
_NAMES_SHOWN = 8
_FILES_SHOWN = 5  # by a dry run
_SECONDS_BETWEEN_LINES = 10  # of progress, where standard error is no terminal
_ROWS_SHOWN = 5
_TOPICS = ("file", "format", "bar", "columns", "not read", "decimal mark", "date order", "zone")


class ImportReport:
    """Prints the count on leaving, also after an interruption: what it counts is committed."""

    def __init__(
        self, kind: str, selection: Selection, data_dir: Path, *, as_json: bool, dry_run: bool
    ) -> None:
        self.failures: list[str] = []
        self._kind, self._selection, self._as_json = kind, selection, as_json
        self._options, self._dry_run = selection.files[0].options, dry_run
        self._amended = "cancelled" if kind == "trades" else "replaced"
        self._counts = dict.fromkeys(
            ("stored", "duplicates", "rejected", "skipped", self._amended), 0
        )
        self._symbols: set[str] = set()
        self._sizes: set[str] = set()  # of intraday bars, where --bar did not give them
        self._known = set(self._options.known_calendars)
        self._warnings: dict[str, None] = {}  # in the order in which they were said
        self._used: dict[str, set[str]] = {}  # the options that took effect, by file
        self._previews: dict[str, Preview] = {}
        self._import_id: int | None = None
        self._readable: Counter[str] = Counter()  # rows that were not rejected, by file
        self._first_reasons: dict[str, str] = {}
        self._positions: dict[str, int] = {}
        self._failed: set[str] = set()
        self._rejects = RejectedRows(kind, None if dry_run else data_dir / "rejected")
        self._last_line = time.monotonic()
        console = Console(stderr=True)
        self._progress = Progress(
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.description}", markup=False),
            console=console,
            transient=True,
            disable=not console.is_terminal,
        )
        total = sum(file.source.size for file in selection.files)
        self._task = self._progress.add_task("reading", total=max(total, 1))

    def __enter__(self) -> Self:
        if passed := [path.name for path in self._selection.passed_over]:
            _say(f"passing over what holds no {self._kind}: {_some(passed)}")
        if not self._progress.disable:
            self._progress.start()
        return self

    def __exit__(self, interruption: object, *_: object) -> None:
        if not self._progress.disable:
            self._progress.stop()
        self._rejects.close()
        if interruption is None:
            self._fail_empty_files()
            self._point_out_twins()
            self._point_out_idle_options()
        elif not self._dry_run:
            _say("the import stopped early; run it again, and nothing will be stored twice")
        print(json.dumps(self._facts()) if self._as_json else self._summary())

    def add(self, step: Step) -> None:
        name = step.file.source.name
        if step.failure is not None:
            is_kept = self._readable[name] and not self._dry_run
            kept = " (its earlier rows are in the store)" if is_kept else ""
            self._fail(name, step.failure + kept)
        if step.stored or step.amended:
            self._import_id = step.import_id
        if (chunk := step.chunk) is None:
            return
        added = (step.stored, step.duplicates, chunk.rejected.height, chunk.skipped, step.amended)
        self._record_rejects(chunk)
        for key, count in zip(self._counts, added, strict=True):
            self._counts[key] += count
        self._symbols |= step.symbols
        if chunk.bar not in (None, DAILY, self._options.bar):
            self._sizes.add(str(chunk.bar))
        self._readable[name] += step.stored + step.duplicates + step.amended
        if chunk.skipped and not chunk.rejected.height:
            self._readable[name] += chunk.skipped
        for warning in chunk.warnings:
            self._warn(f"{name}: {warning}")
        self._used[name] = chunk.notes.used
        if self._dry_run and (self._as_json or len(self._previews) < _FILES_SHOWN):
            self._previews.setdefault(name, Preview.of(chunk, self._options))
        if name in self._previews:
            self._previews[name].add(chunk)
        self._show_progress(name, step.position)

    def _show_progress(self, name: str, position: int) -> None:
        advance, self._positions[name] = position - self._positions.get(name, 0), position
        count = f"{self._counts['stored']:,} {'new' if self._dry_run else 'stored'}"
        text = f"{count}, {printable(Path(name).name)}"
        self._progress.update(self._task, advance=advance, description=text)
        if self._progress.disable and time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            _say(f"{self._progress.tasks[0].percentage:.0f}%: {text}")

    def _record_rejects(self, chunk: Chunk) -> None:
        if chunk.rejected.is_empty():
            return
        self._first_reasons.setdefault(chunk.file, "line {}: {}".format(*chunk.rejected.row(0)))
        for line, reason in chunk.rejected.head(
            max(_REJECTS_SHOWN - self._counts["rejected"], 0)
        ).rows():
            _say(f"rejected {chunk.file}, line {line}: {reason}")
        self._rejects.add(chunk)

    def _fail_empty_files(self) -> None:
        for name in dict.fromkeys(file.source.name for file in self._selection.files):
            if self._readable[name] or name in self._failed:
                continue
            if name in self._first_reasons:
                self._fail(name, f"{name}: no row could be read; {self._first_reasons[name]}")
            else:
                self._warn(f"{name}: it has no rows")

    def _point_out_twins(self) -> None:
        groups = case_twins(self._symbols | self._known)
        twins = [" and ".join(names) for names in groups if set(names) - self._known]
        if twins:
            self._warn(f"symbols that differ only in case are kept apart: {_some(twins)}")

    def _point_out_idle_options(self) -> None:
        if self._used and not self._failed:  # a file that failed might have needed them
            for warning in idle_options(self._options, set().union(*self._used.values())):
                self._warn(warning)

    def _warn(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings[warning] = None
            _say(f"warning: {warning}")

    def _fail(self, name: str, message: str) -> None:
        self._failed.add(name)
        self.failures.append(message)
        _say(f"tickspill: {message}")

    def _facts(self) -> dict[str, object]:
        previews = [preview.as_json() for preview in self._previews.values()]
        return {
            **self._counts,
            "symbols": sorted(self._symbols),
            "files": len(self._selection.files),
            "failures": self.failures,
            "rejected_file": self._rejects.path,
            "warnings": list(self._warnings),
            "import_id": self._import_id,
            **({"previews": previews} if self._dry_run else {}),
        }

    def _summary(self) -> str:
        counts, files = self._counts, len(self._selection.files)
        stored = "would be stored" if self._dry_run else "stored"
        parts = [
            f"{counts['stored']:,} {self._kind} {stored}",
            f"{counts['duplicates']:,} duplicate",
            f"{counts['rejected']:,} rejected",
            *(f"{counts[key]:,} {key}" for key in (self._amended, "skipped") if counts[key]),
        ]
        failed = f" ({len(self._failed):,} failed)" if self._failed else ""
        lines = [f"{', '.join(parts)}, from {counted(files, 'file')}{failed}"]
        if self._symbols:
            lines.append(f"symbols: {_some(sorted(self._symbols))}")
        if self._sizes:
            lines.append(f"bar size: {', '.join(sorted(self._sizes))}")
        if self._rejects.path is not None:
            lines.append(f"every rejected row is listed in {self._rejects.path}")
        if count := len(self._warnings):
            lines.append(counted(count, "warning"))
        if self._import_id is not None:
            lines.append(f"to take it back: tickspill imports undo {self._import_id}")
        if self._dry_run:
            shown = f"; the first {_FILES_SHOWN} files are shown" if files > _FILES_SHOWN else ""
            lines.append(f"this was a dry run, and the store is unchanged{shown}")
        previews = (preview.as_text() for preview in self._previews.values())
        return "\n".join([*previews, *map(printable, lines)])


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _some(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more:,} more" if more > 0 else "")


@dataclass
class Preview:
    """What a dry run shows of one file. It is complete once the file has been read."""

    first: Chunk
    options: ReadOptions
    rows: pl.DataFrame

    @classmethod
    def of(cls, chunk: Chunk, options: ReadOptions) -> "Preview":
        return cls(chunk.without_rows(), options, chunk.frame.clear())

    def add(self, chunk: Chunk) -> None:
        if self.rows.height < _ROWS_SHOWN:
            self.rows = pl.concat([self.rows, chunk.frame.head(_ROWS_SHOWN - self.rows.height)])

    def as_json(self) -> dict[str, object]:
        return {"file": self.first.file, "reading": self._facts(), "rows": self._cells().to_dicts()}

    def as_text(self) -> str:
        facts = self._facts()
        width = max(map(len, facts)) + 1
        lines = [self.first.file, *(f"  {topic + ':':<{width}} {facts[topic]}" for topic in facts)]
        if self.rows.height:
            cells = self._cells()
            columns = [
                [cells.name, *map(_spell, cells)] for cells in cells.get_columns() if cells.count()
            ]
            widths = [max(map(len, column)) for column in columns]
            lines += ["", "  first rows, as they would be stored:"]
            lines += [
                "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
                for row in zip(*columns, strict=True)
            ]
        return "\n".join(map(printable, lines)) + "\n"

    def _facts(self) -> dict[str, str]:
        noted = self.first.notes.facts
        facts = {topic: noted[topic] for topic in (*_TOPICS, *noted) if topic in noted}
        return facts | {"calendar": self.first.calendar or self._own_calendars()}

    def _own_calendars(self) -> str:
        known = self.options.known_calendars
        if any(symbol in known for symbol in self.rows["symbol"]):
            own = (f"{s} has {known[s]}" for s in self.rows["symbol"].unique().sort() if s in known)
            return f"each symbol keeps its own ({', '.join(own)}), and a new one gets {ALWAYS_OPEN}"
        return f"{ALWAYS_OPEN} for a new symbol, since no --calendar is given"

    def _cells(self) -> pl.DataFrame:
        return self.rows.rename({"trade_id": "id"}, strict=False).with_columns(
            pl.col(pl.Datetime).dt.to_string("%Y-%m-%dT%H:%M:%S%.fZ"),
            pl.col(pl.Date).cast(pl.String),
        )


def _spell(value: object) -> str:
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)


class RejectedRows:
    """The file that lists every rejected row. It is created in `folder` for the first one."""

    def __init__(self, kind: str, folder: Path | None) -> None:
        self._kind, self._folder = kind, folder
        self._file: IO[str] | None = None

    @property
    def path(self) -> str | None:
        return None if self._file is None else self._file.name

    def add(self, chunk: Chunk) -> None:
        if self._folder is None or chunk.rejected.is_empty():
            return
        if self._file is None:
            self._folder.mkdir(exist_ok=True)
            self._file = NamedTemporaryFile(  # noqa: SIM115 - `close` does it
                "w",
                encoding="utf-8",
                newline="",
                dir=self._folder,
                prefix=f"{self._kind}-{datetime.now(UTC):%Y%m%dT%H%M%S}-",
                suffix=".csv",
                delete=False,
            )
            self._file.write("file,line,reason\n")
        name = spreadsheet_safe(printable(chunk.file))
        csv.writer(self._file, lineterminator="\n").writerows(
            (name, line, spreadsheet_safe(reason if reason.isprintable() else printable(reason)))
            for line, reason in chunk.rejected.iter_rows()
        )
        self._file.flush()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
