"""The one way this package compiles a loop."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

from hpccov.compiling.cache import keep_on_disk


def compile_loop(
    counts_references: bool = True, inner: bool = False, **options: Any
) -> Callable[[Callable[..., Any]], Any]:
    """Return `numba.njit` with a disk cache, NumPy's division rules and no GIL.

    A function that allocates nothing may skip reference counting, whose atomic operations
    are slow in short loops and slower between threads. An `inner` function is called by compiled
    ones alone, which spares compiling its entry from Python.
    """
    options |= {"nogil": True, "error_model": "numpy", "_nrt": counts_references}
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": inner}

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = numba.njit(**options)(function)
        if not numba.config.DISABLE_JIT:
            keep_on_disk(dispatcher)
        return dispatcher

    return decorate


def inline_loop(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing into its compiled callers, and for them alone."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", _nrt=False, **options)(function)


def as_writable(array: np.ndarray) -> np.ndarray:
    """Return a contiguous array as numba's one type for such, though it is only to be read.

    A read-only array is another type to numba, and would have every loop compiled again.
    """
    if array.flags.writeable:
        return array
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
