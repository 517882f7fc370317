"""The figures of one window's autoregression, with their jackknife intervals and tests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np
from scipy import special

from tickspill.core.arrays import Floats
from tickspill.core.connectedness.autoregression import (
    Autoregression,
    backwards,
    jackknife,
    least_squares,
    rotations,
    shrunk,
    without_cross_lags,
)
from tickspill.core.connectedness.shares import (
    Label,
    band_shares,
    ceilings_of,
    from_angles,
    measure_labels,
    measures,
    sum_labels,
    sums,
    to_angles,
    variance_shares,
)
from tickspill.core.inference import check_level, student_p_values

ROWS_PER_COEFFICIENT = 10  # of one equation; with fewer, least squares is mostly noise


@dataclass(frozen=True)
class Figures:
    """The `measures`, each pair's net share, and then each band's `sums` and its `within`."""

    symbols: Sequence[str]
    horizon: int
    cuts: tuple[float, ...]

    @cached_property
    def labels(self) -> list[Label]:
        """Of the entries that belong to no band."""
        pairs = (("net_pairwise", *pair) for pair in combinations(self.symbols, 2))
        return [*measure_labels(self.symbols), *pairs]

    @cached_property
    def band_labels(self) -> list[tuple[str, Label]]:
        """Of the rest, each after its band's name, such as "5-20"."""
        edges = [f"{edge:g}" for edge in (1, *self.cuts)]
        names = [*map("-".join, pairwise(edges)), f"{edges[-1]}+"] if self.cuts else []
        labels = [*sum_labels(self.symbols), ("within", None, None)]
        return [(name, label) for name in names for label in labels]

    @property
    def ceilings(self) -> Floats:
        """The most that each entry can be."""
        labels = [*self.labels, *(label for _, label in self.band_labels)]
        return ceilings_of(labels, len(self.symbols))

    def of(self, fit: Autoregression) -> Floats:
        """The entries of a fit, or of a batch of them, in the last axis."""
        shares = variance_shares(*fit, self.horizon)
        first, second = np.triu_indices(len(self.symbols), 1)
        parts = [measures(shares), shares[..., second, first] - shares[..., first, second]]
        if self.cuts:
            bands = band_shares(*fit, self.horizon, self.cuts)
            within = 100 * (1 - np.trace(bands, axis1=-2, axis2=-1) / bands.sum(axis=(-2, -1)))
            each = np.concatenate([sums(bands), within[..., None]], axis=-1)
            parts.append(each.reshape(*shares.shape[:-2], -1))
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True)
class Estimates:
    """m figures, as (m,) arrays."""

    fit: Autoregression
    is_shrunk: bool
    values: Floats  # those of `fit`
    unshrunk: Floats  # those of least squares, to which the rest belong
    biases: Floats
    std_errors: Floats
    angle_errors: Floats  # the same, on the scale of `to_angles`
    ceilings: Floats
    blocks: int

    def intervals(self, level: float = 0.95) -> Floats:
        """(m, 2): Student intervals on the scale of `to_angles`, widened to allow for bias.

        Shares are sums of squares, so noise alone raises them. The end on that side is moved out
        by the jackknife's estimate of the bias, and no interval leaves out its own estimate.
        """
        quantile = special.stdtrit(self.blocks - 1, 0.5 + check_level(level) / 2)
        centres, margins = to_angles(self.unshrunk, self.ceilings), quantile * self.angle_errors
        low = from_angles(centres - margins, self.ceilings) - np.maximum(self.biases, 0)
        high = from_angles(centres + margins, self.ceilings) - np.minimum(self.biases, 0)
        low = np.where(np.isnan(self.ceilings), low, np.maximum(low, 0))
        high = np.fmin(high, self.ceilings)
        return np.column_stack([np.minimum(low, self.values), np.maximum(high, self.values)])

    def p_values(self) -> Floats:
        """Of figures with no ceiling: the least 1 - level at which `intervals` leaves out zero."""
        corrected, sign = self.unshrunk - self.biases, np.sign(self.values)
        distances = np.maximum(np.minimum(sign * self.unshrunk, sign * corrected), 0)
        ratios = distances / np.maximum(self.std_errors, 1e-300)
        return student_p_values(ratios, self.blocks - 1)

    def columns(self) -> Floats:
        """(m, 4): a report's estimate, standard error and 95% interval."""
        return np.column_stack([self.values, self.std_errors, self.intervals()])


@dataclass(frozen=True)
class Estimator:
    """How each window of K = `size` series is fitted."""

    size: int
    horizon: int
    shrink: bool

    def estimate(
        self, rows: Floats, figures: Callable[[Autoregression], Floats], ceilings: Floats
    ) -> Estimates:
        """`figures` gives (..., m) values of a batch of fits, and `ceilings` their (m,) limits."""
        fit = least_squares(rows.T @ rows / len(rows), self.size)
        values = unshrunk = figures(fit)
        grams = jackknife(rows, self.size, self.horizon)
        refits = np.vstack([figures(least_squares(each, self.size)) for each in grams])
        others = len(refits) - 1
        crowded = len(rows) < ROWS_PER_COEFFICIENT * (rows.shape[1] - self.size)
        if is_shrunk := self.shrink and crowded:
            fit = shrunk(rows, self.size)
            values = figures(fit)
        return Estimates(
            fit=fit,
            is_shrunk=is_shrunk,
            values=values,
            unshrunk=unshrunk,
            biases=others * (refits.mean(axis=0) - unshrunk),
            std_errors=others**0.5 * refits.std(axis=0),
            angle_errors=others**0.5 * to_angles(refits, ceilings).std(axis=0),
            ceilings=ceilings,
            blocks=len(refits),
        )

    def test_independence(self, rows: Floats, leftover: float = 0.0) -> float:
        """The p-value of the least-squares total among those of the series rotated apart.

        Long memory makes unrelated series look connected by more than the jackknife allows for.
        The total must also exceed what a correlation of `leftover` between all pairs would give.
        """
        fits = [least_squares(rows.T @ rows, self.size), *rotations(rows, self.size)]
        own = np.array([np.trace(variance_shares(*fit, self.horizon)) for fit in fits])
        own[0] += 100 * self.size * (1 - 1 / (1 + (self.size - 1) * leftover**2))
        return float(np.mean(~(own > own[0])))

    def test_lagged_net(self, rows: Floats) -> tuple[Floats, Floats]:
        """(K,) t-ratios and p-values of the hypothesis that a net share owes nothing to time order.

        Unequal same-bar correlations alone make net senders, so the net share must differ from
        that of a fit with no cross lags. A clear view of a lasting common factor makes one too, so
        it must also differ, the same way, from that of a fit with time reversed (Haufe and others,
        2013). The weaker of the two results counts.
        """

        def gains(gram: Floats) -> Floats:
            fits = (fit(gram, self.size) for fit in (least_squares, without_cross_lags, backwards))
            shares = np.stack([variance_shares(*fit, self.horizon) for fit in fits], axis=-3)
            nets = shares.sum(axis=-2) - shares.sum(axis=-1)
            return np.asarray(nets[..., :1, :] - nets[..., 1:, :])

        whole = gains(rows.T @ rows)
        refits = np.concatenate([gains(each) for each in jackknife(rows, self.size, self.horizon)])
        others = len(refits) - 1
        ratios = whole / np.maximum(others**0.5 * refits.std(axis=0), 1e-9)
        weaker = np.where(ratios.prod(axis=0) > 0, np.sign(ratios[0]) * abs(ratios).min(axis=0), 0)
        return weaker, student_p_values(weaker, others)
