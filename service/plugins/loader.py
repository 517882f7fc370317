"""Finds the registered models.

A model's package has a module `plugin`, whose `MODEL` is a `Model`, and may have a module
`commands` for commands other than `fit`. They are imported by name, because models
import the service and not the reverse.
"""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tickspill.service.plugins.interface import Model


@cache
def models() -> dict[str, "Model"]:
    """By name, in the registry's order."""
    return {module.MODEL.name: module.MODEL for module in model_modules("plugin")}


def model_modules(name: str) -> list[ModuleType]:
    packages = import_module("tickspill.service.models.registry").PACKAGES
    paths = (f"{package}.{name}" for package in packages)
    return [import_module(path) for path in paths if find_spec(path)]


def rank_of(model: str) -> int:
    """A model's place in the registry. A later release's, from a peer or a backup, comes last."""
    return [*models(), model].index(model)


def noun_of(model: str) -> str:
    return models()[model].noun if model in models() else model
