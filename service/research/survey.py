"""Fits every registered model to a workspace's data, for a report."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

from tickspill.service.plugins.interface import Model
from tickspill.service.plugins.jobs import Target
from tickspill.service.plugins.loader import models
from tickspill.service.presentation.progress import ProgressLine
from tickspill.service.research.workspace import Workspace, plan_targets
from tickspill.service.web.lists import MOST_LISTED
from tickspill.storage.fits.record import FitRecord

log = logging.getLogger(__name__)


def survey(
    space: Workspace, bar_options: dict[str, Any], progress: ProgressLine
) -> Iterator[FitRecord]:
    """An attempt for each group that a model picks, as far as a list can hold them."""
    for model, groups in _picks(space):
        if len(groups) > MOST_LISTED:
            space.warnings.append(
                f"“{model.title}” has only the {MOST_LISTED:,} most traded of the "
                f"{len(groups):,} symbols."
            )
        targets = [
            target
            for group in groups[:MOST_LISTED]
            for target in _targets(model, group, bar_options)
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
