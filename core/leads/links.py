"""Each symbol's news, and all K² links between them. The row receives and the column sends."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tickspill.core.arrays import Bools, Floats, Ints
from tickspill.core.leads.memory import WARM_UP, memory

# Where a symbol is itself the market, its regressors repeat the market's.
_RIDGE = 1e-10
_NOTHING_LEFT = 1e-12  # of the mean square of log volume
FEWEST_TERMS = 30
_COLLINEAR = 1e-8  # of the sender's news, what must be left beside the receiver's
_TWINS = 0.999  # a correlation; two share classes of one company reach about 0.9
_BLOCK = 512  # receivers at a time, which bounds the memory


class News(NamedTuple):
    """(T, K) residuals, which are zero where they are not `known`."""

    surprises: Floats
    own: Floats
    known: Bools


def split_news(series: Floats, market: Floats | None) -> News:
    """Two least-squares regressions for each symbol, each on the bars that it has.

        surprise[t, k] = residual of x[t, k] on 1, memory(m), memory(x[k])
        own[t, k]      = residual of x[t, k] on the same and m[t]

    Args:
        series: (T, K) log volumes x, with NaN for a gap.
        market: (T,) m, or None to leave its terms out.
    """
    shared = np.ones((1, len(series)))
    if market is not None:
        shared = np.vstack([shared, memory(market)[:, :-1], market])
    lags = memory(series)[:, :-1]
    usable = ~np.isnan(shared.sum(axis=0))
    known = ~np.isnan(series) & ~np.isnan(lags[0]) & usable[:, None]
    shared[:, ~usable] = 0.0
    np.copyto(lags, 0.0, where=~known)
    values = np.where(known, series, 0.0)

    moments = _moments(shared, [*lags, values], known)
    floor = _NOTHING_LEFT * moments[:, -1, -1]

    def residuals(common: int) -> Floats:
        """On the first `common` of the shared regressors, and the symbol's own."""
        chosen = np.r_[:common, len(shared) : len(shared) + len(lags)]
        gram = moments[:, chosen[:, None], chosen]
        gram += _RIDGE * (gram + 1) * np.eye(len(chosen))
        slopes = np.linalg.solve(gram, moments[:, chosen, -1:])[..., 0].T.copy()
        rest: Floats = values - shared[:common].T @ slopes[:common]
        rest -= np.einsum("ltk,lk->tk", lags, slopes[common:])
        rest *= known
        rest[:, np.einsum("tk,tk->k", rest, rest) <= floor] = 0.0
        return rest

    own = residuals(len(shared))
    return News(own if market is None else residuals(len(shared) - 1), own, known)


def _moments(shared: Floats, own: list[Floats], known: Bools) -> Floats:
    """For each symbol, the sums of products of the shared (T,) rows and its `own` columns."""
    common, size = len(shared), len(shared) + len(own)
    moments = np.empty((known.shape[1], size, size))
    products = (shared[:, None] * shared).reshape(common * common, -1)
    moments[:, :common, :common] = (products @ known).T.reshape(-1, common, common)
    for row, first in enumerate(own, common):
        moments[:, row, :common] = moments[:, :common, row] = (shared @ first).T
        for column, second in enumerate(own[: row - common + 1], common):
            moments[:, row, column] = moments[:, column, row] = np.einsum("tk,tk->k", first, second)
    return moments


@dataclass(frozen=True)
class Terms:
    """What the sums run over: (T, K) arrays that are zero where a term is missing."""

    surprises: Floats  # u[t] of a receiver
    earlier: Floats  # s[t-1] of a receiver
    sent: Floats  # s[t-1] of a sender
    receiving: Bools
    sending: Bools

    @classmethod
    def of(cls, news: News) -> Self:
        """A receiver needs two bars in a row, and a sender only one."""
        sent, sending = news.own[WARM_UP:-1], news.known[WARM_UP:-1]
        surprises, receiving = news.surprises[WARM_UP + 1 :], news.known[WARM_UP + 1 :] & sending
        if receiving.all():
            return cls(surprises, sent, sent, receiving, sending)
        return cls(surprises * receiving, sent * receiving, sent, receiving, sending)

    def rotated(self) -> Self:
        """The senders half a sample away from the receivers, so that no lead can exist."""
        shift = len(self.sent) // 2
        sent, sending = np.roll(self.sent, shift, axis=0), np.roll(self.sending, shift, axis=0)
        return type(self)(self.surprises, self.earlier, sent, self.receiving, sending)


@dataclass(frozen=True)
class Links:
    """(K, K) arrays, NaN where a link cannot be estimated."""

    estimates: Floats
    variances: Floats
    overlaps: Floats  # the slope of the sender's news on the receiver's
    spreads: Floats  # Σ w²


def estimate_links(terms: Terms) -> Links:
    """Regress each surprise on each other symbol's last news, with White's (1980) errors.

        w = s[t-1, j] - overlap[i, j] s[t-1, i]
        lead[i, j] = Σ w u[t, i] / Σ w²,  variance = Σ w² u[t, i]² / (Σ w²)²

    The sums are expanded in powers of the overlap, so that w is never formed.
    """
    size = terms.sent.shape[1]
    links = Links(*np.empty((4, size, size)))
    sent, squares = terms.sent, terms.sent**2
    for start in range(0, size, _BLOCK):
        rows = slice(start, start + _BLOCK)
        u, s, receiving = terms.surprises[:, rows], terms.earlier[:, rows], terms.receiving[:, rows]
        us = u * s
        cross, own = s.T @ sent, _masked_sums(s * s, terms.sending)
        total = _masked_sums(squares, receiving).T
        with np.errstate(divide="ignore", invalid="ignore"):
            overlap = np.divide(cross, np.where(own > 0, own, 1.0), out=links.overlaps[rows])
            spread = np.subtract(total, overlap * cross, out=links.spreads[rows])
            spread[spread <= _COLLINEAR * total] = np.nan
            if not (receiving.all() and terms.sending.all()):
                few = _masked_sums(receiving.astype(np.float64), terms.sending) < FEWEST_TERMS
                np.copyto(spread, np.nan, where=few)
                np.copyto(overlap, np.nan, where=few)
            np.fill_diagonal(spread[:, rows], np.nan)
            effect = u.T @ sent - overlap * _masked_sums(us, terms.sending)
            links.estimates[rows] = effect / spread
            noise = overlap * _masked_sums(us * us, terms.sending) - (2 * u * us).T @ sent
            links.variances[rows] = (overlap * noise + (u * u).T @ squares) / spread**2
    return links


def reverse_covariances(terms: Terms, links: Links) -> Floats:
    """The covariance of each link with its reverse: Σ w[i,j] u[i] w[j,i] u[j] over both spreads."""
    u, us = terms.surprises, terms.surprises * terms.earlier
    covariances: Floats = us.T @ us
    covariances *= 1 + links.overlaps * links.overlaps.T
    one_sided = (us * terms.earlier).T @ u
    one_sided *= links.overlaps
    covariances -= one_sided + one_sided.T
    covariances /= links.spreads * links.spreads.T
    return covariances


def twins(links: Links) -> Ints:
    """Rows (i, j), with i < j, of symbols whose news is the same."""
    first, second = np.nonzero(links.overlaps > _TWINS / 2)
    squared = links.overlaps[first, second] * links.overlaps[second, first]
    return np.column_stack([first, second])[(first < second) & (squared > _TWINS**2)]


def _masked_sums(values: Floats, mask: Bools) -> Floats:
    """[a, b]: the sum of column a of `values` over the rows that column b of `mask` has.

    Only the columns with gaps cost a product. If there is none, the result has one column.
    """
    sums: Floats = values.sum(axis=0)[:, None]
    gappy = ~mask.all(axis=0)
    if gappy.any():
        sums = np.repeat(sums, mask.shape[1], axis=1)
        sums[:, gappy] = values.T @ mask[:, gappy].astype(np.float64)
    return sums
