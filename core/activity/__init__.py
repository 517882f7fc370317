"""Forecasts of every symbol's volume and realised variance in the next bars.

This module holds the published names, and loads without numba.
"""

TARGETS = ("volume", "realised_variance")
TYPICAL = "typical_volume"


def name_of(target: str, ahead: int) -> str:
    """The name of a target's forecast, `ahead` bars after the last known one."""
    return target if ahead == 1 else f"{target}_ahead_{ahead}"


def split_name(name: str) -> tuple[str, int]:
    target, _, ahead = name.partition("_ahead_")
    return target, int(ahead or 1)
