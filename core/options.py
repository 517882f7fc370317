"""The base of every validated set of options, and spans of time as people write them."""

import re
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400}


class Options(BaseModel):
    """A frozen set of options, in which an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def parse_seconds(value: object) -> float:
    """Read "500ms", "30s", "5m", "1h" or "7d". A bare number is seconds."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*(ns|us|ms|s|m|h|d|)\s*", str(value))
    if match is None:
        raise ValueError(f'{value!r} is no span of time: write it like "30s", "5m", "1h" or "7d"')
    return float(match[1]) * _SECONDS[match[2] or "s"]


Seconds = Annotated[float, BeforeValidator(parse_seconds), Field(ge=0)]
