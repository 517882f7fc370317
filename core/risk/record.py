"""The running record: past values at risk, the returns that followed, and whether they agree.

A record is a `forecast_record` table. A forecast enters it with the time of the last bar that was
known, `made_after`. A later fit gives it the `time` and the return of the bar after that one.

Kupiec's and Christoffersen's statistics are the textbook likelihood ratios. Their p-values are
exact, because the chi-square approximation is poor with a handful of exceedances.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.report import table
from tickspill.core.risk.levels import FALSE_ALARMS, LEVELS, PERCENTS, RECORD_HEADINGS, RISKS
from tickspill.core.scoring import PORTFOLIO
from tickspill.core.trades import TIME


class CoverageTest(NamedTuple):
    statistic: float
    p_value: float


def kupiec(exceeded: Bools, probability: float) -> CoverageTest:
    """Kupiec's (1995) two-sided test that each of N forecasts is exceeded with `probability`.

        LR = 2 [k ln(k / Np) + (N - k) ln((N - k) / (N - Np))],     k the number exceeded

    The p-value is the binomial chance of a ratio at least as large.
    """
    size = exceeded.size
    counts = np.arange(size + 1)
    rest = size - counts
    ratios = 2 * (
        special.rel_entr(counts, size * probability)
        + special.rel_entr(rest, size * (1 - probability))
    )
    logs = _log_choose(size, counts) + counts * np.log(probability) + rest * np.log1p(-probability)
    statistic = float(ratios[np.count_nonzero(exceeded)])
    return CoverageTest(statistic, min(1.0, float(np.exp(logs[ratios >= statistic - 1e-9]).sum())))


def christoffersen(exceeded: Bools) -> CoverageTest:
    """Christoffersen's (1998) test that one exceedance does not make the next more likely.

    The statistic compares a first-order Markov chain with independence. The p-value is the chance
    that the same k exceedances, placed at random among N, fall into as few runs r:

        P(r) = C(k - 1, r - 1) C(N - k + 1, r) / C(N, k)
    """
    size, count = exceeded.size, int(np.count_nonzero(exceeded))
    if count < 2 or count == size:
        return CoverageTest(0.0, 1.0)
    moves = np.bincount(2 * exceeded[:-1] + exceeded[1:], minlength=4).reshape(2, 2)
    independent = np.outer(moves.sum(axis=1), moves.sum(axis=0)) / (size - 1)
    runs = np.arange(1, count - moves[1, 1] + 1)
    logs = _log_choose(count - 1, runs - 1) + _log_choose(size - count + 1, runs)
    p_value = np.exp(logs - _log_choose(size, count)).sum()
    return CoverageTest(2 * float(special.rel_entr(moves, independent).sum()), min(1.0, p_value))


def _log_choose(size: int, chosen: Ints | int) -> Floats:
    ways = special.gammaln(chosen + 1) + special.gammaln(size - chosen + 1)
    return np.asarray(special.gammaln(size + 1) - ways)


RECORD_LENGTH = 1000  # for each symbol


@dataclass(frozen=True)
class Outcomes:
    """A window's bars in market units. Of a group, the last column is its portfolio."""

    names: tuple[str, ...]
    bar: str
    weights_hash: str
    times: Ints
    returns: Floats  # (T, len(names))

    @property
    def own(self) -> pl.Expr:
        """Whether a row is of this bar size and this portfolio."""
        weights = pl.col("weights_hash").fill_null(self.weights_hash) == self.weights_hash
        return (pl.col("bar") == self.bar) & weights & pl.col("symbol").is_in(self.names)


def updated(record: pl.DataFrame, outcomes: Outcomes, risks: Floats | None) -> pl.DataFrame:
    """Score the record by the window, and add the (N, levels) `risks` for the bar after it.

    Rows are scored again while their bar is in the window, so a corrected price corrects them.
    Rows of other bar sizes or weights are carried along: trying one must not erase a record.
    """
    own, others = _scored(record.filter(outcomes.own), outcomes), record.filter(~outcomes.own)
    if risks is not None:
        names, count = outcomes.names, len(outcomes.names)
        new = table(
            "forecast_record",
            symbol=names,
            bar=[outcomes.bar] * count,
            weights_hash=[outcomes.weights_hash if name == PORTFOLIO else None for name in names],
            made_after=np.full(count, outcomes.times[-1]),
            **dict(zip(RISKS, risks.T, strict=True)),
        )
        # A refit replaces a forecast that still waits for its bar, and never one that was scored.
        waiting = pl.col("time").is_null()
        both = pl.concat([own.filter(~waiting), new, own.filter(waiting)])
        own = both.unique(["symbol", "made_after"], keep="first", maintain_order=True)
    own = own.sort("made_after", maintain_order=True)
    age = pl.int_range(pl.len()).reverse().over("symbol")
    room = (RECORD_LENGTH + 1) * len(outcomes.names)
    others = others.sort("made_after", maintain_order=True).tail(room)
    return pl.concat([others, own.filter(age <= RECORD_LENGTH)])


def _scored(record: pl.DataFrame, outcomes: Outcomes) -> pl.DataFrame:
    times, made_after = outcomes.times, record["made_after"].cast(pl.Int64).to_numpy()
    rows = np.minimum(np.searchsorted(times, made_after, "right"), len(times) - 1)
    followed = pl.Series(times[rows - 1] == made_after)
    columns = record["symbol"].cast(pl.Enum(outcomes.names)).to_physical().to_numpy()
    realised = pl.Series(outcomes.returns[rows, columns], nan_to_null=True)
    record = record.with_columns(
        time=pl.Series(times[rows]).cast(TIME).zip_with(followed, record["time"]),
        realised=realised.zip_with(followed, record["realised"]),
    )
    # A forecast whose bar the window has already passed by will never be scored.
    return record.filter(pl.col("time").is_not_null() | pl.Series(made_after >= times[0]))


@dataclass(frozen=True)
class Coverage:
    """How one series' values at risk have fared. The mappings are by level."""

    size: int
    passes: Mapping[str, int]
    rate_tests: Mapping[str, CoverageTest]
    cluster_tests: Mapping[str, CoverageTest]

    @classmethod
    def of(cls, exceeded: Bools) -> "Coverage":
        """From (N, levels) flags in time order."""
        flags = dict(zip(LEVELS, exceeded.T, strict=True))
        return cls(
            len(exceeded),
            {level: int(own.sum()) for level, own in flags.items()},
            {level: kupiec(own, LEVELS[level]) for level, own in flags.items()},
            {level: christoffersen(own) for level, own in flags.items()},
        )

    @property
    def tests(self) -> dict[str, CoverageTest]:
        kinds = {"kupiec": self.rate_tests, "christoffersen": self.cluster_tests}
        return {f"{kind}_{level}": kinds[kind][level] for kind in kinds for level in LEVELS}

    def adjusted_p(self, series: int) -> float:
        """The smallest p-value, times the number of tests in a group of `series` (Bonferroni)."""
        return min(
            1.0, min(test.p_value for test in self.tests.values()) * series * len(self.tests)
        )

    def fault(self) -> str:
        """What the test with the smallest p-value found, in words."""
        name, test = min(self.tests.items(), key=lambda item: item[1].p_value)
        kind, level = name.split("_")
        passes, expected = self.passes[level], self.size * LEVELS[level]
        how = f"where {expected:.1f} were expected" if kind == "kupiec" else "too often in a row"
        return (
            f"the {PERCENTS[level]} value at risk was exceeded in {passes} of {self.size} bars, "
            f"{how} ({kind.title()}'s test, p = {test.p_value:.1g})"
        )


def coverage_of(record: pl.DataFrame, outcomes: Outcomes) -> dict[str, Coverage]:
    """For each series that has a scored forecast."""
    scored = record.filter(outcomes.own & pl.col("realised").is_not_null())
    exceeded = scored.select(RISKS).to_numpy() < -scored.select("realised").to_numpy()
    own = {name: exceeded[(scored["symbol"] == name).to_numpy()] for name in outcomes.names}
    return {name: Coverage.of(flags) for name, flags in own.items() if len(flags)}


def coverage_tables(coverage: Mapping[str, Coverage]) -> dict[str, pl.DataFrame]:
    tests = [(name, key, test) for name, own in coverage.items() for key, test in own.tests.items()]
    figures = [
        [own.size, *own.passes.values(), own.adjusted_p(len(coverage))] for own in coverage.values()
    ]
    return {
        "tests": table(
            "tests",
            name=[key for _, key, _ in tests],
            series=[name for name, _, _ in tests],
            statistic=[test.statistic for _, _, test in tests],
            df=[1] * len(tests),
            p_value=[test.p_value for _, _, test in tests],
        ),
        "statistics": table(
            "statistics",
            name=list(RECORD_HEADINGS) * len(coverage),
            series=[name for name in coverage for _ in RECORD_HEADINGS],
            estimate=np.ravel(figures),
        ),
    }


def coverage_warnings(coverage: Mapping[str, Coverage]) -> list[str]:
    return [
        f"The risk forecasts of {'the portfolio' if name == PORTFOLIO else name} fail their test: "
        f"{own.fault()}. Do not rely on them alone."
        for name, own in coverage.items()
        if own.adjusted_p(len(coverage)) < FALSE_ALARMS
    ]
