"""The one way this package compiles a loop."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `numba.njit` with a disk cache, NumPy's division rules and no GIL."""

    def decorate(function: Callable[..., Any]) -> Any:
        return numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)

    return decorate
