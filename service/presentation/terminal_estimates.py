"""The latest estimates, laid out for a terminal."""

from collections.abc import Iterator, Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from tickspill.service.plugins.interface import Finding, Model
from tickspill.service.plugins.loader import models, noun_of
from tickspill.service.presentation import findings, listings
from tickspill.service.presentation.formatting import MISSING, ago, number
from tickspill.service.presentation.terminal import hanging, table, text
from tickspill.storage.published.reader import PublishedFit, Row

_MOST_WARNINGS = 8
_MOST_IN_WORDS = 8  # fits of one model; more are shown as a table
_MARK = f"* significant at {findings.LEVEL:.0%}. `tickspill show TARGET` prints one in full."


def overview(fits: Sequence[PublishedFit], now: float) -> Iterator[RenderableType]:
    for name, model in models().items():
        own = [fit for fit in fits if fit.model == name]
        if model.columns and len(own) > _MOST_IN_WORDS:
            yield _table_of(model, own, now)
            continue
        for fit in own:
            yield summary(fit, now)
            yield from model.details(fit)
    yield text(_MARK, "dim")


def _table_of(model: Model, fits: Sequence[PublishedFit], now: float) -> RenderableType:
    header = ("Symbol", *model.columns, f"{model.step.title()}s", "Warnings", "Fitted")
    rows = (
        [
            text(fit.target, "bold"),
            *model.cells(fit),
            text(f"{fit.about['observations']:,}"),
            text(str(len(fit.about["warnings"]) or ""), "yellow"),
            text(ago(fit.about["finished_at"], now), "dim"),
        ]
        for fit in fits
    )
    return table(header, rows, words=1)


def in_full(fit: PublishedFit, now: float) -> Iterator[RenderableType]:
    yield summary(fit, now, every_warning=True)
    for listing in listings.listings(fit):
        rows = ([text(cell) for cell in row] for row in listing.rows)
        yield Group(text(listing.title, "bold"), table(listing.header, rows, words=listing.words))
        if listing.left_out:
            yield text(f"{listing.left_out:,} more rows are left out. SQL has them all.", "dim")


def summary(fit: PublishedFit, now: float, *, every_warning: bool = False) -> Group:
    bullets: list[tuple[Text, RenderableType]] = [
        (
            text("*", "bold cyan") if found.significant else text("-", "dim"),
            _with_evidence(found),
        )
        for found in models()[fit.model].findings(fit)
    ]
    warnings = fit.about["warnings"]
    if not every_warning and len(warnings) > _MOST_WARNINGS + 1:
        more = f"{len(warnings) - _MOST_WARNINGS:,} more warnings: `tickspill show TARGET` has all."
        warnings = [*warnings[:_MOST_WARNINGS], more]
    bullets += [(text("!", "bold yellow"), text(w, "yellow")) for w in warnings]
    title = text(f"{noun_of(fit.model).title()} ", "bold") + text(fit.target, "bold cyan")
    return Group(title, text(findings.provenance(fit, now), "dim"), hanging(bullets))


def _with_evidence(found: Finding) -> Group:
    if found.evidence:
        return Group(text(found.sentence), text(found.evidence, "dim"))
    return Group(text(found.sentence))


def effect(link: Row | None) -> Text:
    if link is None:
        return Text(f"{MISSING}\N{NO-BREAK SPACE}", "dim")
    size = number(link["estimate"], signed=True)
    significant = findings.is_significant(link)
    # Rich strips a plain blank from the end of a cell, which would shift the digits.
    return text(f"{size}*", "bold cyan") if significant else Text(f"{size}\N{NO-BREAK SPACE}")
