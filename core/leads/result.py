"""What `fit_leads` returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from scipy import special

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.inference import benjamini_hochberg, estimate_columns, normal_p_values
from tickspill.core.leads.calendar import a_year_apart, leftover_correlation, ordinary_bars
from tickspill.core.leads.links import Links, Terms, estimate_links, reverse_covariances
from tickspill.core.leads.reversal import Reversal, reversal_of
from tickspill.core.leads.summary import LEVEL, draw_leads, lead_sections
from tickspill.core.report import Report, table
from tickspill.core.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Past `ALL_LINKS_UP_TO` symbols, the tables hold the significant links, within these bounds.
ALL_LINKS_UP_TO = 40
FEWEST_REPORTED, MOST_REPORTED = 50, 1000
_POWER = 0.8
_MOST_NAMED = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class LeadsResult(Result):
    """Every link, in (K, K) arrays whose row receives and whose column sends.

    The diagonal is NaN, and so is a link that could not be tested. What is not an estimate or
    its error is computed when it is first asked for.
    """

    symbols: tuple[str, ...]
    _terms: Terms = field(repr=False)
    _links: Links = field(repr=False)
    _reversal: Reversal = field(repr=False)
    _times: Ints | None = field(repr=False)
    _widening: Floats = field(repr=False)  # of each receiver's errors, for its calendar means

    @property
    def estimates(self) -> Floats:
        """The percent by which the receiver's volume moves, a bar after 1% of the sender's news."""
        return self.params

    @property
    def p_values(self) -> Floats:
        """For each link, the larger of the estimate's two-sided one and the reversal test's.

        That of a lead which turns out to be a calendar is 1.
        """
        return self._tested[0]

    @cached_property
    def _tested(self) -> tuple[Floats, Ints]:
        """The p-values, and the flat places of the leads that recur each year."""
        p_values = normal_p_values(self.params, self.std_errors)
        flat = np.maximum(p_values, self._reversal.p_values, out=p_values).reshape(-1)
        small = np.flatnonzero(flat < LEVEL)
        count = _discoveries(flat[small], np.count_nonzero(~np.isnan(flat)))
        found = small[np.argsort(flat[small])[:count]]
        parts = np.array_split(found, count // MOST_REPORTED + 1)
        yearly = found[np.concatenate([self._recurs(part) for part in parts])]
        flat[yearly] = 1.0
        return p_values, yearly

    def _recurs(self, places: Ints) -> Bools:
        """Whether each link also shows with its symbols a year apart.

        Firms report in the same order each year, which makes a lead with no news passing.
        """
        if self._times is None:
            return np.zeros(len(places), dtype=np.bool_)
        to, source = np.divmod(places, len(self.symbols))
        surprises, sent = self._terms.surprises[:, to], self._terms.sent[:, source]
        later, earlier = a_year_apart(self._times[-len(sent) :])
        terms = surprises[later] * sent[earlier] + surprises[earlier] * sent[later]
        sums = np.sign(self.params[to, source]) * terms.sum(axis=0)
        return np.asarray(sums > -special.ndtri(LEVEL / 2) * np.linalg.norm(terms, axis=0))

    @cached_property
    def q_values(self) -> Floats:
        """False-discovery rates, with all the links as one family."""
        return benjamini_hochberg(self.p_values.ravel()).reshape(self.params.shape)

    @property
    def differences(self) -> Floats:
        """The net leads: each link less its reverse."""
        return self.params - self.params.T

    @cached_property
    def difference_errors(self) -> Floats:
        """The standard errors of `differences`."""
        errors = reverse_covariances(self._terms, self._links)
        errors *= -2
        errors += self._links.variances
        errors += self._links.variances.T
        np.sqrt(np.abs(errors, out=errors), out=errors)
        errors *= np.maximum.outer(self._widening, self._widening)
        return errors

    @cached_property
    def placebo(self) -> int:
        """How many links reach q < 0.05 when senders and receivers are half the sample apart."""
        apart = self._terms.rotated()
        links = estimate_links(apart)
        places, p_values = _passing(links.estimates, _errors(links, self._widening))
        for start in range(0, len(places), MOST_REPORTED):
            part = slice(start, start + MOST_REPORTED)
            to, source = np.divmod(places[part], len(self.symbols))
            scores = reversal_of(self._terms.sent[:, to], apart.sent[:, source])
            second = special.ndtr(-np.sign(links.estimates[to, source]) * scores)
            p_values[part] = np.maximum(p_values[part], second)
        return _discoveries(p_values, np.count_nonzero(~np.isnan(links.estimates)))

    @cached_property
    def detectable(self) -> float:
        """The smallest lead that would be found four times in five, were it the only one.

        It is the larger of what the two tests need, for a link with the median errors.
        """
        errors = self.std_errors[~np.isnan(self.std_errors)]
        first, second = special.ndtri(_POWER) - special.ndtri(LEVEL / errors.size / np.r_[2, 1])
        return float(max(first * np.median(errors), second * self._reversal.typical_error))

    def report(self) -> Report:
        """Every output as a table, with a warning of the leads that were only a calendar."""
        report = super().report()
        ends = zip(*np.divmod(self._tested[1], len(self.symbols)), strict=True)
        if not (names := [f"{self.symbols[source]} -> {self.symbols[to]}" for to, source in ends]):
            return report
        more = f" and {len(names) - _MOST_NAMED:,} more" if names[_MOST_NAMED:] else ""
        warning = (
            "Not counted as leads, since they also show with the symbols a year apart, as earnings "
            f"dates do: {', '.join(names[:_MOST_NAMED])}{more}."
        )
        return replace(report, warnings=(*report.warnings, warning))

    def _tables(self) -> dict[str, pl.DataFrame]:
        placebo = self.placebo  # first, since it needs the most memory
        found = int(np.count_nonzero(self.q_values < LEVEL))
        tested = int(np.count_nonzero(~np.isnan(self.params)))
        shown = tested
        if len(self.symbols) > ALL_LINKS_UP_TO:
            shown = min(max(found, FEWEST_REPORTED), MOST_REPORTED, tested)
        places = self._strongest(shown)
        statistics = {
            "links_tested": tested,
            "links_found": found,
            "links_predictive": len(_passing(self.params, self.std_errors)[0]),
            "placebo_links_found": placebo,
            "detectable_lead": self.detectable,
        }
        figures = (self.params, self.std_errors, self.p_values, self.q_values)
        leads = self._rows("lead", places, *(each[places] for each in figures))
        return {
            "spillovers": pl.concat([leads, self._difference_rows(places)]),
            "statistics": table("statistics", name=[*statistics], estimate=[*statistics.values()]),
        }

    def _draw(self, figure: "Figure", report: Report) -> None:
        draw_leads(figure, report)

    def _sections(self, report: Report) -> Iterable[str]:
        yield f"Leads among {len(self.symbols):,} symbols, from {self.observations:,} bars"
        yield from lead_sections(report.tables)

    def _strongest(self, count: int) -> tuple[Ints, Ints]:
        """The receivers and senders of the links with the smallest p-values."""
        order = self.p_values.ravel()
        chosen = np.argpartition(order, count - 1)[:count]
        sizes = np.abs(self.params.ravel()[chosen] / self.std_errors.ravel()[chosen])
        return np.divmod(chosen[np.lexsort((-sizes, order[chosen]))], len(self.symbols))

    def _difference_rows(self, places: tuple[Ints, Ints]) -> pl.DataFrame:
        """Each pair counts once in the family, although both its directions may have a row."""
        errors, pairs = self.difference_errors, np.tri(len(self.symbols), k=-1, dtype=np.bool_)
        own, reverse = self.params[pairs], self.params.T[pairs]
        one_sided = self._reversal.p_values
        # Each direction's test looks its own link's way, which may not be the difference's way.
        p_values = 2 * np.minimum(
            np.where(own * (own - reverse) > 0, one_sided[pairs], 0.5),
            np.where(reverse * (reverse - own) > 0, one_sided.T[pairs], 0.5),
        )
        np.clip(p_values, normal_p_values(own - reverse, errors[pairs]), 1.0, out=p_values)
        p_values[_in_triangle(*np.divmod(self._tested[1], len(self.symbols)))] = 1.0
        at = _in_triangle(*places)
        differences = self.params[places] - self.params.T[places]
        tests = p_values[at], benjamini_hochberg(p_values)[at]
        rows = self._rows("lead_difference", places, differences, errors[places], *tests)
        return rows.drop_nulls("estimate")

    def _rows(self, kind: str, places: tuple[Ints, Ints], *figures: Floats) -> pl.DataFrame:
        (receivers, sources), (estimates, errors, p_values, q_values) = places, figures
        return table(
            "spillovers",
            kind=[kind] * len(sources),
            source=[self.symbols[k] for k in sources],
            receiver=[self.symbols[k] for k in receivers],
            **estimate_columns(estimates, errors),
            p_value=p_values,
            q_value=q_values,
        )


def build_result(
    symbols: tuple[str, ...],
    terms: Terms,
    links: Links,
    reversal: Reversal,
    widening: Floats,
    times: Ints | None,
    observations: int,
    warnings: tuple[str, ...],
) -> LeadsResult:
    """`widening` multiplies the errors of each receiver's links."""
    errors = _errors(links, widening)
    links.estimates.flags.writeable = errors.flags.writeable = False
    return LeadsResult(
        params=links.estimates,
        std_errors=errors,
        observations=observations,
        warnings=warnings,
        symbols=symbols,
        _terms=terms,
        _links=links,
        _reversal=reversal,
        _times=times,
        _widening=widening,
    )


def same_bar_scores(result: LeadsResult) -> Floats:
    """(K, K) z of the hypothesis that two symbols' surprises share nothing but the calendar.

        z[i, j] = Σ u[t, i] u[t, j] / sqrt(Σ u[t, i]² u[t, j]²)

    Where the times are known, the days beside holidays are left out, and the sum counts only as
    far as it exceeds the `leftover_correlation`.
    """
    surprises, known, leftover = result._terms.surprises, result._terms.receiving, 0.0
    if (times := result._times) is not None:
        kept = ordinary_bars(times)[-len(surprises) :]
        surprises, known, leftover = surprises[kept], known[kept], leftover_correlation(times)
    surprises = (surprises - surprises.sum(axis=0) / np.maximum(known.sum(axis=0), 1)) * known
    sums, squares = surprises.T @ surprises, surprises**2
    spreads = squares.T @ known
    excess = np.sign(sums) * np.maximum(abs(sums) - leftover * np.sqrt(spreads * spreads.T), 0)
    errors = np.sqrt(squares.T @ squares) * np.maximum.outer(result._widening, result._widening)
    return np.asarray(excess / np.where(errors > 0, errors, np.nan))


def _in_triangle(rows: Ints, columns: Ints) -> Ints:
    """Each pair's place among the entries below the diagonal, row by row."""
    later, earlier = np.maximum(rows, columns), np.minimum(rows, columns)
    return np.asarray(later * (later - 1) // 2 + earlier)


def _errors(links: Links, widening: Floats) -> Floats:
    errors: Floats = np.sqrt(np.abs(links.variances))
    errors *= widening[:, None]
    return errors


def _passing(estimates: Floats, errors: Floats) -> tuple[Ints, Floats]:
    """The flat places and the p-values of the links that the first test alone would find."""
    places = np.flatnonzero(np.abs(estimates) > -special.ndtri(LEVEL / 2) * errors)
    p_values = normal_p_values(estimates.ravel()[places], errors.ravel()[places])
    count = _discoveries(p_values, np.count_nonzero(~np.isnan(estimates)))
    smallest = np.argsort(p_values)[:count]
    return places[smallest], p_values[smallest]


def _discoveries(p_values: Floats, tested: int | np.integer) -> int:
    """How many q-values are under the level, if these are the smallest of `tested` p-values."""
    passing = np.flatnonzero(np.sort(p_values) * tested < LEVEL * np.arange(1, len(p_values) + 1))
    return int(passing[-1]) + 1 if len(passing) else 0
