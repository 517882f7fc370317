"""From files to one page of findings."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tickspill.core.bars.size import DAILY
from tickspill.core.errors import TickspillError, UsageError
from tickspill.ingest.files import ReadOptions
from tickspill.service.health import TargetHealth
from tickspill.service.presentation.formatting import counted, listed
from tickspill.service.presentation.progress import ProgressLine
from tickspill.service.research.survey import survey
from tickspill.service.research.workspace import open_workspace
from tickspill.service.web.page import render_report
from tickspill.storage.published.writer import PUBLISHED_FILE

# The models' own defaults differ for short bars. With one window, they test the same data.
_INTRADAY_WINDOW = 10_000


@dataclass(frozen=True)
class Written:
    html: str
    targets: list[TargetHealth]  # how each attempt ended
    warnings: list[str]  # about the data


def make_report(
    paths: Sequence[Path], reading: ReadOptions, holds: str | None, bar_options: dict[str, Any]
) -> Written:
    """`bar_options` are config keys for every model of bars. Raises if nothing can be fitted."""
    with open_workspace() as space, ProgressLine("reading", logged=True) as progress:
        space.load(paths, reading, holds)
        bar_options = {"bar": space.usual_bar()} | bar_options
        if bar_options["bar"] != DAILY:
            bar_options.setdefault("window", _INTRADAY_WINDOW)
        symbols = space.symbols()
        for split in bar_options.get("splits", ()):
            if split["symbol"] not in symbols:
                raise UsageError(f"--split names {split['symbol']}, which is not in the files")
        records = list(survey(space, bar_options, progress))
        if not any(record.status == "ok" for record in records):
            reasons = {record.model: record.reason for record in reversed(records)}
            lines = [f"{model}: {reason}" for model, reason in reversed(reasons.items())]
            raise TickspillError("\n".join(["nothing could be fitted", *lines, *space.warnings]))
        progress.begin("drawing")
        space.owner.record(records)
        space.owner.publish()
        rows = [
            counted(count, f"{'daily' if bar == DAILY else bar} bar" if bar else "trade")
            for bar, count in space.stored.items()
        ]
        facts = {
            "Data": listed(rows),
            "Symbols": f"{len(symbols):,}",
            "Bars fitted": bar_options["bar"],
            "Calendar": listed(space.calendars()),
        }
        targets = [TargetHealth(*record.key, record.status, record.reason) for record in records]
        html = render_report(
            space.folder / PUBLISHED_FILE,
            targets,
            title=listed([path.absolute().name for path in paths], 3),
            facts=facts,
            warnings=space.warnings,
        )
        return Written(html, targets, space.warnings)
