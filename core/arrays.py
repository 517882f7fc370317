"""Array types, and the decorator that compiles numerical kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel_with(**options: Any) -> Callable[[Function], Function]:
    """Return a decorator like `kernel`, with further numba options."""

    def compile_lazily(function: Function) -> Function:
        import numba  # slow to load, and many modules want only the types above

        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return cast(Function, numba.njit(cache=True, **settings)(function))
        except RuntimeError:
            # Neither the install, the user's cache folder nor NUMBA_CACHE_DIR is writable.
            return cast(Function, numba.njit(**settings)(function))

    return compile_lazily


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and cache the machine code on disk."""
    return kernel_with()(function)
