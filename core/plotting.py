"""Drawing helpers for the results' plots. matplotlib is an extra, and is imported on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from tickspill.core.arrays import Floats
from tickspill.core.report import Report
from tickspill.core.summary import LINK
from tickspill.core.text import counted, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POSITIVE, NEGATIVE, MUTED = "#2563c9", "#d2571f", "#8b93a1"
MOST_WHISKERS = 20
_LEVEL, _MOST_TICKS = 0.05, 30


def new_figure() -> "Figure":
    """An empty figure that pyplot knows, so that `show()` and a notebook display it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "plot() needs matplotlib: install it, or tickspill with the extra `plot`"
        ) from error
    figure = pyplot.figure(figsize=(10, 5), layout="constrained")

    def shown_as_a_value(**_: object) -> None:
        """A notebook would draw it a second time as the cell ends, were it left open."""
        if "inline" in pyplot.get_backend():
            pyplot.close(figure)

    figure._repr_mimebundle_ = shown_as_a_value  # type: ignore[attr-defined]
    return figure


def plain(text: str) -> str:
    """Text that matplotlib prints as it stands. It would read "$A, $B" as mathematics."""
    return "\n".join(map(printable, text.split("\n"))).replace("$", r"\$")


def style(axes: "Axes", title: str, x: str = "", y: str = "") -> None:
    axes.set_title(plain(title), loc="left", fontsize=11)
    axes.set(xlabel=plain(x), ylabel=plain(y))
    axes.spines[["top", "right"]].set_visible(False)


def whiskers(axes: "Axes", rows: pl.DataFrame, label: pl.Expr = LINK) -> None:
    """A dot and its interval for each of the first rows. Those with q >= 0.05 are grey."""
    rows = rows.head(MOST_WHISKERS)
    estimates, places = rows["estimate"].to_numpy(), np.arange(rows.height)
    colours = np.where(estimates < 0, NEGATIVE, POSITIVE)
    if "q_value" in rows.columns:
        # A link that belongs to no family of tests has only a p-value.
        tested = rows.select(pl.coalesce(pl.col("q_value"), pl.col("^p_value$"))).to_series()
        colours = np.where(tested.to_numpy() < _LEVEL, colours, MUTED)
    axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.hlines(places, rows["ci_low"].to_numpy(), rows["ci_high"].to_numpy(), colors=list(colours))
    axes.scatter(estimates, places, c=list(colours), zorder=3)
    axes.set_yticks(places, [plain(text) for text in rows.select(label).to_series()])
    axes.set_ylim(max(rows.height, 1) - 0.5, -0.5)


def curve(axes: "Axes", rows: pl.DataFrame, x: str, label: str | None = None) -> None:
    """`estimate` against the column `x`, in the band of its intervals."""
    across, low, high = (rows[name].to_numpy() for name in (x, "ci_low", "ci_high"))
    (line,) = axes.plot(across, rows["estimate"].to_numpy(), linewidth=1.2)
    axes.fill_between(across, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if label is not None:
        line.set_label(f" {plain(label)}")  # a legend leaves out what starts with an underscore
    if rows[x].dtype.is_temporal():
        from matplotlib.dates import ConciseDateFormatter

        locator = axes.xaxis.get_major_locator()
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def heat_map(axes: "Axes", values: Floats, names: Sequence[str]) -> None:
    """A (K, K) matrix whose row receives and whose column sends. NaN is left blank."""
    from matplotlib.colors import LinearSegmentedColormap

    signed, reach = bool((values < 0).any()), float(np.nanmax(np.abs(values)))
    scale = [NEGATIVE, "#f3f5f8", POSITIVE] if signed else ["#f3f5f8", POSITIVE]
    colours, lowest = LinearSegmentedColormap.from_list("", scale), -reach if signed else 0
    image = axes.imshow(values, cmap=colours, vmin=lowest, vmax=reach, aspect="auto")
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    places = range(0, len(names), -(-len(names) // _MOST_TICKS))
    labels = [plain(names[k]) for k in places]
    axes.set_xticks(places, labels, rotation=90, fontsize=8)
    axes.set_yticks(places, labels, fontsize=8)


def draw_estimates(figure: "Figure", report: Report) -> None:
    """For a model with no picture of its own: its links, or else its parameters."""
    axes, links = figure.subplots(), report.tables.get("spillovers")
    if links is not None and links.height:
        rows = links.sort("q_value", nulls_last=True, maintain_order=True)
        label = pl.concat_str("kind", pl.lit(": "), LINK) if rows["kind"].n_unique() > 1 else LINK
    else:
        rows, label = report.tables["parameters"], pl.col("name")
    whiskers(axes, rows, label)
    part = f"The first {MOST_WHISKERS} of {rows.height:,} estimates"
    style(axes, part if rows.height > MOST_WHISKERS else "Estimates", "with 95% intervals")


def note_warnings(figure: "Figure", report: Report) -> None:
    """Say on the figure that its fit has warnings, since a figure is often shared on its own."""
    notes = [] if report.converged else ["The fit did not converge."]
    if count := len(report.warnings):
        notes.append(f"The fit has {counted(count, 'warning')}: read its `warnings`.")
    if notes:
        figure.supxlabel(" ".join(notes), x=0.01, ha="left", fontsize=9, color=NEGATIVE)
