"""Tables, a query's rows and the service's health, laid out for a terminal.

Every piece of text goes through `text`, so none is read as markup.
"""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from tickspill.core.text import printable
from tickspill.service.health import Health
from tickspill.service.plugins.interface import Finding, Model
from tickspill.service.plugins.loader import models, noun_of
from tickspill.service.presentation import findings, listings, status_text
from tickspill.service.presentation.formatting import MISSING, ago, number
from tickspill.storage.published.queries import Rows
from tickspill.storage.published.reader import PublishedFit, Row

MOST_ROWS = 1000
_LONG_FRACTION = re.compile(r"-?\d{1,5}\.\d{7,}(e[+-]?\d+)?")
_MOST_SETBACKS = 20
_TONES = {"good": "bold green", "neutral": "bold yellow", "bad": "bold red"}
_MOST_WARNINGS = 8
_MOST_IN_WORDS = 8  # fits of one model; more are shown as a table
_MARK = f"* significant at {findings.LEVEL:.0%}. `tickspill show TARGET` prints one in full."


def console() -> Console:
    # A pipe must not get folded lines.
    return Console(width=None if sys.stdout.isatty() else 10_000, highlight=False)


def text(content: str, style: str = "") -> Text:
    return Text(printable(content), style=style)


def table(
    header: Sequence[str], rows: Iterable[Sequence[Text]], *, words: int | list[bool]
) -> Table:
    """Words go to the left, and figures to the right. A count means the first columns."""
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, header_style="dim")
    for index, name in enumerate(header):
        left = index < words if isinstance(words, int) else words[index]
        result.add_column(text(name), justify="left" if left else "right", overflow="fold")
    for row in rows:
        result.add_row(*row)
    return result


def hanging(rows: Iterable[tuple[Text, RenderableType]]) -> Table:
    """Labels or bullets, each with text that wraps beside it."""
    grid = Table.grid(padding=(0, 1))
    grid.add_column(no_wrap=True)
    grid.add_column(overflow="fold")
    for row in rows:
        grid.add_row(*row)
    return grid


def show(parts: Iterable[RenderableType]) -> None:
    """Print the parts with an empty line between them, and no blanks at the ends of lines."""
    output = console()
    for index, part in enumerate(parts):
        with output.capture() as captured:
            output.print(part)
        lines = [line.rstrip() for line in captured.get().splitlines()]
        if index > 0:
            print()
        print("\n".join(lines))


def print_rows(parts: Iterable[Rows]) -> None:
    rows = next(iter(parts))
    cells = (list(map(_cell, row, rows.is_text)) for row in rows.values[:MOST_ROWS])
    console().print(table(rows.names, cells, words=rows.is_text))
    if len(rows.values) > MOST_ROWS:
        print(f"The first {MOST_ROWS:,} rows. Leave out --table for all of them.")


def _cell(value: str | None, is_text: bool) -> Text:
    if value is None:
        return text("null", "dim")
    return text(f"{float(value):.6g}" if not is_text and _LONG_FRACTION.fullmatch(value) else value)


def status_parts(health: Health, now: float) -> Iterator[RenderableType]:
    problems = status_text.problems(health, now)
    words, tone = status_text.verdict(health, len(problems))
    demo = " (demo: a simulated market)" if health.demo else ""
    yield text(words, _TONES[tone]) + text(demo, "dim")
    if problems:
        yield hanging((text("!", "bold red"), text(problem)) for problem in problems)
    yield hanging((text(f"{name} ", "dim"), text(v)) for name, v in status_text.facts(health, now))
    if feeds := status_text.feed_rows(health, now):
        yield table(status_text.FEED_COLUMNS, ([*map(text, row)] for row in feeds), words=3)
    if setbacks := status_text.setbacks(health):
        rows = (
            (
                text(status_text.label_of(target)),
                text(status_text.status_of(target), "red" if target.failures else "yellow"),
                text(target.reason or ""),
            )
            for target in setbacks[:_MOST_SETBACKS]
        )
        yield table(("Target", "Last attempt", "Why"), rows, words=3)
    if len(setbacks) > _MOST_SETBACKS:
        yield text(f"`--json` has the other {len(setbacks) - _MOST_SETBACKS:,}.", "dim")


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
