"""Finding the best maximum, from a warm start or from several cold ones."""

from collections.abc import Sequence

from tickspill.core.arrays import Floats
from tickspill.core.durations.likelihood import Likelihood
from tickspill.core.durations.optimiser import Summit, climb
from tickspill.core.durations.starts import cold_starts
from tickspill.core.errors import FitRefusedError

# At the edge of stability the start-up values never wear off, and a short series can gain this
# much log-likelihood from them alone. A proper maximum is preferred to such a gain.
_EDGE_HANDICAP = 8.0
_SAME_HEIGHT = 1e-3


def search_warm(likelihood: Likelihood, start: Floats, was_bounded: bool) -> Summit | None:
    """The maximum near `start`, or None if there is none."""
    summit = _settle(likelihood, start) if was_bounded else climb(likelihood, start)
    return summit if summit is not None and summit.converged else None


def search_cold(
    likelihood: Likelihood, starts: Sequence[Floats] = (), found: Summit | None = None
) -> Summit:
    """The best of `found`, and of climbs from the default starts and from `starts`."""
    summits = [] if found is None else [found]
    for start in [*cold_starts(likelihood.model, likelihood.sample), *starts]:
        if summit := climb(likelihood, start, summits):
            summits.append(summit)
    if not summits:
        raise FitRefusedError("the likelihood overflows at every start: look for absurd values")
    strays = sorted((s for s in summits if not s.converged), key=lambda s: -s.loglik)
    for stray in strays if likelihood.model.q else ():
        if any(s.converged and _merit(s) > _merit(stray) for s in summits):
            break
        if summit := _settle(likelihood, stray.point):
            summits.append(summit)
            if summit.converged:
                break
    best = summits[0]
    for summit in summits[1:]:
        if (summit.converged, _merit(summit) - _SAME_HEIGHT) > (best.converged, _merit(best)):
            best = summit
    return best


def _merit(summit: Summit) -> float:
    return summit.loglik - (_EDGE_HANDICAP if summit.bounded or not summit.converged else 0)


def _settle(likelihood: Likelihood, start: Floats) -> Summit | None:
    """Climb behind the barrier, and then see whether a proper maximum lies close by."""
    held = climb(likelihood, start, bounded=True)
    released = held and climb(likelihood, held.point)
    return released if released and released.converged else held
