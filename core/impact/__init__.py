"""Price impact: how far an order moves the price, at once and permanently (Hasbrouck, 1991)."""

from tickspill.core.impact.fit import fit_impact
from tickspill.core.impact.result import ImpactResult

__all__ = ["ImpactResult", "fit_impact"]
