"""What a symbol's fit found, as sentences and as charts."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from tickspill.service.charts.shapes import (
    LineChart,
    Point,
    Tick,
    Whisker,
    line_chart,
    points,
    whiskers,
)
from tickspill.service.plugins.interface import Finding
from tickspill.service.presentation import scores
from tickspill.service.presentation.findings import (
    adjusted_p,
    evidence,
    is_significant,
    link_name,
    memory,
    significant_links,
)
from tickspill.service.presentation.formatting import counted
from tickspill.storage.published.reader import PublishedFit

_TRUSTED_PERSISTENCE = 0.995  # from here up, an older fit has a long run, but warns against it
# For each link: what is said of a positive effect, of a negative one, and of neither.
_DURATION_LINKS = {
    ("lagged", "duration"): (
        "After a longer wait, the next price move tends to be larger.",
        "After a longer wait, the next price move tends to be smaller.",
        "The last wait has no significant effect on the size of the next move.",
    ),
    ("lagged", "magnitude"): (
        "After a larger price move, the next wait tends to be longer.",
        "After a larger price move, the next wait tends to be shorter.",
        "The size of the last move has no significant effect on the next wait.",
    ),
}
_LONG_RUN = {
    "duration": ("a longer wait", "larger moves", "smaller moves"),
    "magnitude": ("a larger move", "longer waits", "shorter waits"),
}
_DAY = 86400
_LABELLED_LAGS = (1, 2, 5, 10, 20, 50, 100)
_CURVE_TITLES = {"duration": "Wait between events", "magnitude": "Squared return of an event"}


def findings(fit: PublishedFit) -> list[Finding]:
    return [
        *_duration_links(fit),
        *_same_event(fit),
        *_long_run(fit),
        *memory(fit, "event"),
        *scores.findings(fit),
    ]


def _duration_links(fit: PublishedFit) -> Iterator[Finding]:
    for (kind, source), (positive, negative, neither) in _DURATION_LINKS.items():
        link = fit.row("spillovers", kind=kind, source=source)
        if link is None:
            continue
        if adjusted_p(link) is None:
            yield Finding(f"The link {link_name(link)} could not be tested.", evidence(link))
        elif is_significant(link):
            yield Finding(positive if link["estimate"] > 0 else negative, evidence(link), True)
        else:
            yield Finding(neither, evidence(link), False)


def _same_event(fit: PublishedFit) -> Iterator[Finding]:
    """A description, and no finding: a random walk goes further in a longer time."""
    link = fit.row("spillovers", kind="contemporaneous")
    if link is None:
        return
    if not is_significant(link):
        sentence = "A wait and the move that ends it are not significantly correlated."
    elif link["estimate"] > 0:
        sentence = "An unusually long wait tends to end in a larger move, as on any random walk."
    else:
        sentence = "An unusually long wait tends to end in a smaller move, as a bounce can make it."
    yield Finding(sentence, evidence(link))


def _long_run(fit: PublishedFit) -> Iterator[Finding]:
    """The sum over later events often has the opposite sign to the effect on the next one."""
    persistence = fit.row("statistics", name="persistence", series=None)
    if persistence is None or (persistence["estimate"] or 0) >= _TRUSTED_PERSISTENCE:
        return
    for link in significant_links(fit, "long_run"):
        cause, more, less = _LONG_RUN[link["source"]]
        effect = more if link["estimate"] > 0 else less
        yield Finding(f"In the long run, {cause} is followed by {effect}.", evidence(link), True)


def duration_links(fit: PublishedFit, *kinds: str) -> list[Whisker]:
    links = [link for kind in kinds for link in fit.rows("spillovers", kind=kind)]
    return whiskers([(link_name(link), link, is_significant(link)) for link in links])


def diurnal_curves(fit: PublishedFit) -> list[LineChart]:
    charts = []
    for name, title in _CURVE_TITLES.items():
        rows = [row for row in fit.rows("diurnal_curves", series=name) if row["effect"] is not None]
        if not rows:
            continue
        seconds = _from_the_open([row["second_of_day"] for row in rows])
        series = sorted(
            Point(second, _clock(second), math.exp(row["effect"]))
            for second, row in zip(seconds, rows, strict=True)
        )
        first, last = series[0].x, series[-1].x
        step = next(s for s in (60, 300, 900, 1800, 3600, 7200, 21600) if last - first <= 5 * s)
        marks = range(math.ceil(first / step) * step, int(last) + 1, step)
        ticks: list[Tick] = [(second, _clock(second)) for second in marks]
        charts.append(line_chart(title, series, ticks, unit="×", log=True, baseline=1))
    return charts


def impulse_responses(fit: PublishedFit) -> list[LineChart]:
    charts = []
    for source, receiver in (("duration", "magnitude"), ("magnitude", "duration")):
        rows = fit.rows("impulse_responses", source=source, receiver=receiver)
        rows.sort(key=lambda row: row["lag"])
        lags = [row["lag"] for row in rows]
        # Most of a response is in its first few events, so the lags are spaced by their logs.
        labels = [f"{counted(lag, 'event')} later" for lag in lags]
        series = points(rows, [math.log(lag) for lag in lags], labels)
        if len(series) > 1:
            ticks = [(math.log(lag), str(lag)) for lag in _LABELLED_LAGS if lag in lags]
            charts.append(line_chart(f"{source} → {receiver}", series, ticks, baseline=0))
    return charts


def _from_the_open(seconds: Sequence[float]) -> list[float]:
    """Move the hours after midnight to the end, for a session that opens the evening before."""
    ordered = sorted(seconds)
    gaps = [(later - earlier, later) for earlier, later in pairwise(ordered)]
    widest, opening = max(gaps, default=(0.0, 0.0))
    spans_midnight = widest > 1.5 * max(
        ordered[0] + _DAY - ordered[-1], min(gaps, default=(0.0,))[0]
    )
    return [s + _DAY if spans_midnight and s < opening else s for s in seconds]


def _clock(second: float) -> str:
    return f"{int(second) // 3600 % 24:02}:{int(second) // 60 % 60:02}"
