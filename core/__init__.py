"""The mathematics: series, the models, inference and simulation. No I/O and no clock.

Only the names in `__all__` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tickspill.core.errors import FitRefusedError

if TYPE_CHECKING:
    from tickspill.core.connectedness import fit_connectedness
    from tickspill.core.durations import fit_acd, fit_durations, simulate_durations
    from tickspill.core.impact import fit_impact
    from tickspill.core.lead_lag.fit import fit_lead_lag
    from tickspill.core.leads import fit_leads
    from tickspill.core.mdh import fit_mdh, simulate_mdh
    from tickspill.core.price_delay import fit_price_delay
    from tickspill.core.risk.fit import fit_risk

__all__ = [
    "FitRefusedError",
    "fit_acd",
    "fit_connectedness",
    "fit_durations",
    "fit_impact",
    "fit_lead_lag",
    "fit_leads",
    "fit_mdh",
    "fit_price_delay",
    "fit_risk",
    "simulate_durations",
    "simulate_mdh",
]


def __getattr__(name: str) -> Any:
    """Import a model when it is first used: numba is slow to load, and most commands need none."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    model = "durations" if name == "fit_acd" else name.partition("_")[2]
    return getattr(import_module(f"{__name__}.{model}"), name)
