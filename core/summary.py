"""A report as aligned plain text, and as HTML for a notebook."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape

import polars as pl

from tickspill.core.report import Report
from tickspill.core.text import counted, printable

# Columns of a report's tables, with their headings.
ESTIMATE = {
    "estimate": "estimate",
    "std_error": "std error",
    "ci_low": "95% from",
    "ci_high": "95% to",
}
SIGNIFICANCE = ESTIMATE | {"p_value": "p-value", "q_value": "q-value"}
TEST = {"statistic": "statistic", "df": "df", "p_value": "p-value"}
LINK = pl.concat_str("source", pl.lit(" -> "), "receiver")
_MOST_ROWS, _MOST_LINES = 20, 300


def format_number(value: float | None) -> str:
    """Five significant digits, or a dash for a figure that does not exist."""
    return "-" if value is None else f"{value:.5g}"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Align cells as plain text: the first column to the left, the others to the right."""
    lines = [[printable(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in lines
    )


def listing(
    title: str,
    frame: pl.DataFrame,
    label: Sequence[str | pl.Expr],
    columns: Mapping[str, str],
    formatter: Callable[[float | None], str] = format_number,
) -> str:
    """A line for each row of `frame`: the parts of its `label`, then `columns`. Empty if none."""
    name = pl.concat_str(label, separator=" ", ignore_nulls=True).alias("label")
    rows = [[first, *map(formatter, rest)] for first, *rest in frame.select(name, *columns).rows()]
    return text_table([title, *columns.values()], rows) if rows else ""


def parameter_listing(parameters: pl.DataFrame) -> str:
    """A `parameters` table, with a note on each estimate that is on a bound."""
    columns = ESTIMATE | {"p_value": "p-value"}
    rows = [
        [name, *map(format_number, figures), "at bound" if at_bound else ""]
        for name, at_bound, *figures in parameters.select("name", "at_bound", *columns).rows()
    ]
    return text_table(["", *columns.values(), ""], rows)


def notebook_html(summary: str, report: Report, findings: Iterable[str] = ()) -> str:
    """A fit as HTML. It has no colours of its own, so it suits any theme.

    If there are `findings`, they come first and the summary is folded. Warnings are never folded.
    """
    heading, *lines = summary.split("\n")
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = ["... summary() has the rest"]
    body = escape("\n".join(line for line in lines if not line.startswith("Warning: ")).strip("\n"))
    text = f'<pre style="max-height:30em;overflow:auto;white-space:pre">{body}</pre>'
    found = "".join(f"<li>{_text(finding)}</li>" for finding in findings)
    parts = [
        f"<p><b>{_text(heading)}</b></p>",
        f"<ul>{found}</ul>" if found else "",
        *(f"<p><b>Warning:</b> {_text(warning)}</p>" for warning in report.warnings),
        _folded("summary", text) if found else text,
        *(
            _folded(f"{name} ({counted(rows.height, 'row')})", html_table(rows))
            for name, rows in report.tables.items()
        ),
    ]
    return f"<div>{''.join(parts)}</div>"


def _text(text: str) -> str:
    # A pair of dollar signs would start mathematics, unless they lie in different elements.
    return escape(printable(text)).replace("$", "<span>$</span>")


def _folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>{content}</details>"


def html_table(frame: pl.DataFrame) -> str:
    head = "".join(f"<th>{name}</th>" for name in frame.columns)
    rows = "".join(
        f"<tr>{''.join(f'<td>{_cell(value)}</td>' for value in row)}</tr>"
        for row in frame.head(_MOST_ROWS).rows()
    )
    more = f"<p>The first {_MOST_ROWS} rows.</p>" if frame.height > _MOST_ROWS else ""
    return f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>{more}"


def _cell(value: object) -> str:
    return format_number(value) if isinstance(value, float | None) else _text(str(value))
