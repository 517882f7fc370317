"""From files to one page of findings: every registered model is fitted to their data."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tickspill.core.bars.size import DAILY
from tickspill.core.errors import TickspillError, UsageError
from tickspill.ingest.files import ReadOptions
from tickspill.service.health import TargetHealth
from tickspill.service.plugins.interface import Model
from tickspill.service.plugins.jobs import Target
from tickspill.service.plugins.loader import models
from tickspill.service.presentation.formatting import counted, listed
from tickspill.service.presentation.progress import ProgressLine
from tickspill.service.research.workspace import Workspace, open_workspace, plan_targets
from tickspill.service.web.lists import MOST_LISTED
from tickspill.service.web.page import render_report
from tickspill.storage.fits.record import FitRecord
from tickspill.storage.published.writer import PUBLISHED_FILE

# The models' own defaults differ for short bars. With one window, they test the same data.
_INTRADAY_WINDOW = 10_000
log = logging.getLogger(__name__)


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


def survey(
    space: Workspace, bar_options: dict[str, Any], progress: ProgressLine
) -> Iterator[FitRecord]:
    """An attempt for each group that a model picks, as far as a list can hold them."""
    for model, groups in _picks(space):
        if (bar := model.bar_for(bar_options["bar"], space.stored)) is None:
            continue
        if len(groups) > MOST_LISTED:
            space.warnings.append(
                f"“{model.title}” has only the {MOST_LISTED:,} most traded of the "
                f"{len(groups):,} symbols."
            )
        targets = [
            target
            for group in groups[:MOST_LISTED]
            for target in _targets(model, group, bar_options | {"bar": bar})
        ]
        for count, target in enumerate(targets, 1):
            place = f", {count:,} of {len(targets):,}" if len(targets) > 1 else ""
            progress.begin(f"fitting {model.name}{place}")
            try:
                yield space.session.fit(target)[0]
            except Exception as error:  # one bad fit must not cost the report
                log.exception("the fit of %s %s failed", target.model, target.name)
                yield space.owner.begin(target).ended_by(error)


def _picks(space: Workspace) -> list[tuple[Model, list[Sequence[str]]]]:
    """A scan of the whole store comes first, and then the larger groups."""
    picks = [
        (model, groups)
        for model in models().values()
        if (symbols := space.symbols(model)) and (groups := list(model.survey(symbols)))
    ]
    return sorted(picks, key=lambda pick: (bool(pick[1][0]), -len(pick[1][0])))


def _targets(model: Model, group: Sequence[str], bar_options: dict[str, Any]) -> list[Target]:
    # A report's section already says which model it is, so a name need not.
    named = {"name": ", ".join(group) or "All symbols"} if model.fits_groups else {}
    splits = [one for one in bar_options.get("splits", ()) if not group or one["symbol"] in group]
    defaults = {} if model.reads_trades else bar_options | {"splits": splits}
    return plan_targets(model, group, named, defaults)
