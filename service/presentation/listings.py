"""A fit's tables of figures, as the page and `show TARGET` print them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tickspill.service.presentation import findings
from tickspill.service.presentation.formatting import in_words, interval, number, probability
from tickspill.storage.published.reader import PublishedFit, Row

TABLES = (*findings.TABLES, "forecasts", "forecast_scores", "alternatives", "band_connectedness")

_ESTIMATE = ("Estimate", "Std. error", "95% interval")
# Only a group of more than 40 symbols has a table this long, and nobody would read it through.
_TOO_MANY, _KEPT = 5000, 200


@dataclass(frozen=True)
class Listing:
    """The first `words` columns hold words, and the rest figures."""

    title: str
    header: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    words: int
    left_out: int = 0


def listings(fit: PublishedFit) -> list[Listing]:
    return [listing for listing in _listings(fit) if listing.rows]


def _listings(fit: PublishedFit) -> Iterator[Listing]:
    spillovers = fit.rows("spillovers")
    if len(spillovers) > _TOO_MANY:
        spillovers = _clearest_first(spillovers)
    links = [
        (
            findings.link_name(row) + (" *" if findings.is_significant(row) else ""),
            in_words(row["kind"]),
            *_estimate(row),
            probability(row["p_value"]),
            probability(row["q_value"]),
        )
        for row in _first(spillovers)
    ]
    header = ("Link", "Kind", *_ESTIMATE, "p", "q")
    yield Listing("Spillovers", header, links, 2, len(spillovers) - len(links))
    sums = [
        (in_words(row["measure"]), _symbols_of(row), *_estimate(row))
        for row in fit.rows("connectedness")
        if row["measure"] != "share"
    ]
    yield Listing("Connectedness", ("Measure", "Symbol", *_ESTIMATE), sums, 2)
    bands = [
        (row["band"], row["measure"], _symbols_of(row), *_estimate(row))
        for row in fit.rows("band_connectedness")
    ]
    yield Listing("By frequency", ("Bars", "Measure", "Symbol", *_ESTIMATE), bands, 3)
    estimates = fit.rows("parameters")
    parameters = [
        (
            row["name"] + (" (at bound)" if row["at_bound"] else ""),
            *_estimate(row),
            probability(row["p_value"]),
        )
        for row in _first(estimates)
    ]
    yield Listing(
        "Parameters", ("Name", *_ESTIMATE, "p"), parameters, 1, len(estimates) - len(parameters)
    )
    tests = [
        (
            *_named(row, "series"),
            number(row["statistic"]),
            str(row["df"] or ""),
            probability(row["p_value"]),
        )
        for row in fit.rows("tests")
    ]
    yield Listing("Tests", ("Test", "Of", "Statistic", "df", "p"), tests, 2)
    subjects = {"forecasts": "symbol", "statistics": "series", "alternatives": "candidate"}
    for table, subject in subjects.items():
        found = fit.rows(table)
        rows = [(*_named(row, subject), *_estimate(row)) for row in _first(found)]
        yield Listing(table.title(), ("Name", "Of", *_ESTIMATE), rows, 2, len(found) - len(rows))
    scores = [
        (
            *(*_named(row, "symbol"), row["baseline"], f"{row['scored']:,}"),
            *(number(row[name]) for name in ("loss", "baseline_loss", "covered")),
        )
        for row in fit.tables.get("forecast_scores", ())
        if row["scored"] and row["made_after"]
    ]
    header = ("Name", "Of", "Baseline", "Scored", "Loss", "Baseline's", "Covered")
    yield Listing("Scores", header, scores, 3)


def _first(rows: Sequence[Row]) -> Sequence[Row]:
    return rows[:_KEPT] if len(rows) > _TOO_MANY else rows


def _clearest_first(links: Sequence[Row]) -> list[Row]:
    """An equal share of the rows that are kept goes to each kind's smallest p-values."""
    kinds: dict[str, list[Row]] = {link["kind"]: [] for link in links}
    for link in sorted(links, key=_q_then_p):
        kinds[link["kind"]].append(link)
    share = _KEPT // len(kinds)
    clearest = [link for each in kinds.values() for link in each[:share]]
    return [*clearest, *(link for each in kinds.values() for link in each[share:])]


def _q_then_p(link: Row) -> list[float]:
    return [1.0 if link[name] is None else link[name] for name in ("q_value", "p_value")]


def _symbols_of(row: Row) -> str:
    return " → ".join(filter(None, (row["source"], row["receiver"])))


def _named(row: Row, subject: str) -> tuple[str, str]:
    return row["name"], row[subject] or ""


def _estimate(row: Row) -> tuple[str, str, str]:
    return number(row["estimate"]), number(row["std_error"]), interval(row)
