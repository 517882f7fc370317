"""Tables, a query's rows and the service's health, laid out for a terminal.

Every piece of text goes through `text`, so none is read as markup.
"""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.console import Console, RenderableType
from rich.table import Table
from rich.text import Text

from tickspill.core.text import printable
from tickspill.service.health import Health
from tickspill.service.presentation import status_text
from tickspill.storage.published.queries import Rows

MOST_ROWS = 1000
_LONG_FRACTION = re.compile(r"-?\d{1,5}\.\d{7,}(e[+-]?\d+)?")
_MOST_SETBACKS = 20
_TONES = {"good": "bold green", "neutral": "bold yellow", "bad": "bold red"}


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
