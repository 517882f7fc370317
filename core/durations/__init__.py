"""Chan and Petchey's joint model of the size of price changes and the time between them."""

from tickspill.core.durations.acd import AcdResult, fit_acd
from tickspill.core.durations.fit import fit_durations
from tickspill.core.durations.result import DurationResult
from tickspill.core.durations.simulate import simulate_durations

__all__ = ["AcdResult", "DurationResult", "fit_acd", "fit_durations", "simulate_durations"]
