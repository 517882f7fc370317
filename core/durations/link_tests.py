"""Score tests of the links between magnitude and duration, which need no fitted pi.

Where a series has no memory of its own, pi is not identified, and Wald tests reject far too often
(Davies, 1977). So each series' own past is taken out by least squares, on exponential means of
fixed decays, and what is left is tested against the other's past.

Every statistic is made of products of two linear combinations of one row of variables. One pass
therefore suffices: it keeps the Gram matrix of each of up to 100 blocks of events. The covariance
comes from the scatter of the blocks' sums, which allows for any short-range dependence.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tickspill.core.arrays import Floats, Ints
from tickspill.core.durations.model import DURATION, MAGNITUDE
from tickspill.core.durations.recursion import fast_kernel
from tickspill.core.durations.sample import Sample
from tickspill.core.inference import ChiSquareTest, wald_test

# The first two are the ones by which a series may move the other. Decay 0 is its last value.
_DECAYS = np.array([0.0, 0.9, 0.5, 0.8, 0.97, 0.995])
_TESTED = 2
_BLOCKS, _LEAST_BLOCK = 100, 6
# A mean that is slow beside the sample would fit chance drifts, and make the tests too eager.
_LEAST_MEMORIES = 30

# A row of variables is magnitude, duration, 1, a filler that suits vector instructions, and then
# each series' exponential means.
_CONSTANT, _SIZE = 2, len(_DECAYS)
_WIDTH = 4 + 2 * _SIZE
_PASTS = np.arange(4, _WIDTH).reshape(2, _SIZE)


class Links(NamedTuple):
    """What the regressions say. In the matrices, the row receives and the diagonal is NaN."""

    tests: dict[str, ChiSquareTest]
    same_event: ChiSquareTest  # that the two errors are uncorrelated
    effects: Floats  # (2, 2): of one series' last value on the other's next
    std_errors: Floats
    # The test of earlier waits on a move, given the wait that it ends; and the last wait's sign.
    beyond_own_wait: tuple[ChiSquareTest, float]


def score_links(sample: Sample) -> Links:
    """Test each direction, both, and both with the errors' correlation.

        u[i] = the receiver's z[i], net of its own past
        w[i] = the source's last value and recent mean, net of the same
        s[b] = Σ w[i] u[i] over block b,    statistic = (Σ s)' (Σ s s')⁻¹ (Σ s) ~ χ²

    This is Wooldridge's (1990) robust form of the score test. An event that follows a restart is
    left out, and one with no magnitude counts only as a duration.
    """
    complete, others = _block_grams(sample)
    usable = (1 - _DECAYS) * sample.size >= _LEAST_MEMORIES
    effects, errors = np.full((2, 2, 2), np.nan)
    scores, surprises = [], []
    for receiver, source, grams in (
        (MAGNITUDE, DURATION, complete),
        (DURATION, MAGNITUDE, complete + others),
    ):
        total = grams.sum(axis=0)
        own, other = np.append(_CONSTANT, _PASTS[receiver, usable]), _PASTS[source, usable]
        net = _residual_maker(total, own)
        scores.append(net[receiver] @ grams @ net[_PASTS[source, :_TESTED]].T)
        surprises.append(_residual_maker(total, np.append(own, other))[receiver])
        # Frisch–Waugh–Lovell: these weights give the whole regression's slope on the last value.
        bread = _inverse(net[other] @ total @ net[other].T)
        weights = (1 - _DECAYS[usable]) @ bread @ net[other]
        effects[receiver, source] = weights @ total[receiver]
        errors[receiver, source] = np.linalg.norm(weights @ grams @ surprises[-1])
    same_event = (surprises[0] @ complete @ surprises[1])[:, None]
    tests = {
        "duration_to_magnitude": _test(scores[MAGNITUDE]),
        "magnitude_to_duration": _test(scores[DURATION]),
        "no_lagged_link": _test(*scores),
        "no_link": _test(*scores, same_event),
    }
    # A random walk goes further in a longer wait, and waits persist. So the last wait foretells the
    # next move of any random walk, but not once that move's own wait is known.
    given = np.concatenate([[_CONSTANT, DURATION], _PASTS[MAGNITUDE, usable]])
    net = _residual_maker(complete.sum(axis=0), given)
    beyond = net[MAGNITUDE] @ complete @ net[_PASTS[DURATION, :_TESTED]].T
    sign = float(np.sign(beyond[:, 0].sum()))
    return Links(tests, _test(same_event), effects, errors, (_test(beyond), sign))


def _residual_maker(gram: Floats, regressors: Ints) -> Floats:
    """Row j combines the variables into variable j's residual on the `regressors`."""
    maker = np.eye(len(gram))
    maker[:, regressors] -= gram[:, regressors] @ _inverse(gram[np.ix_(regressors, regressors)])
    return maker


def _inverse(gram: Floats) -> Floats:
    """A generalised inverse that does not depend on the variables' units."""
    scales = np.sqrt(np.maximum(np.outer(gram.diagonal(), gram.diagonal()), 1e-300))
    values, vectors = np.linalg.eigh(gram / scales)  # as `pinv` does, in a third of its time
    kept = np.abs(values) > 1e-15 * np.abs(values).max()
    return np.asarray(vectors[:, kept] / values[kept] @ vectors[:, kept].T / scales)


def _test(*parts: Floats) -> ChiSquareTest:
    """From the (blocks, df) sums of the scores."""
    scores = np.hstack(parts)
    return wald_test(scores.sum(axis=0), scores.T @ scores)


def _block_grams(sample: Sample) -> Floats:
    """(2, blocks, width, width): over the events that have a magnitude, and over the others."""
    blocks = min(_BLOCKS, sample.size // _LEAST_BLOCK)
    grams, means = np.zeros((2, blocks, _WIDTH, _WIDTH)), np.zeros((2, _SIZE))
    buffer = np.ones((2, sample.size // blocks + 1, _WIDTH))
    edges = (np.arange(blocks + 1) * sample.size // blocks).tolist()
    for block, (start, stop) in enumerate(pairwise(edges)):
        for kind, count in enumerate(_fill_rows(sample.z, sample.ages, start, stop, means, buffer)):
            if count:
                grams[kind, block] = buffer[kind, :count].T @ buffer[kind, :count]
    return grams


@fast_kernel
def _fill_rows(
    z: Floats, ages: Ints, start: int, stop: int, means: Floats, rows: Floats
) -> tuple[int, int]:
    """Write a block's rows of each kind, and return their numbers. `means` is carried forward."""
    complete = others = 0
    for i in range(start, stop):
        magnitude, duration = z[0, i], z[1, i]
        if np.isnan(magnitude):  # as in the model, a forecast stands in for it
            magnitude, kind, at = means[0, 1], 1, others
            others += ages[i] > 0
        else:
            kind, at = 0, complete
            complete += ages[i] > 0
        rows[kind, at, 0], rows[kind, at, 1] = magnitude, duration
        for k in range(_SIZE):
            rows[kind, at, 4 + k], rows[kind, at, 4 + _SIZE + k] = means[0, k], means[1, k]
            means[0, k] = magnitude + _DECAYS[k] * (means[0, k] - magnitude)
            means[1, k] = duration + _DECAYS[k] * (means[1, k] - duration)
    return complete, others
