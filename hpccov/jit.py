"""The one way this package compiles a loop."""

import os
import stat
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np


def compiled(counts_references: bool = True, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return `numba.njit` with a disk cache, NumPy's division rules and no GIL.

    A function that allocates nothing may skip reference counting, whose atomic operations
    are slow in short loops and slower between threads.
    """
    options |= {"nogil": True, "error_model": "numpy", "_nrt": counts_references}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            # Neither the installation nor the home folder can be written to.
            folder = _private_folder()
            if folder is None or folder == numba.config.CACHE_DIR:
                return numba.njit(**options)(function)
            numba.config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = folder
            return decorate(function)

    return decorate


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing into its compiled callers, and for them alone."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", _nrt=False, **options)(function)


def writable(array: np.ndarray) -> np.ndarray:
    """Return a contiguous array as numba's one type for such, though it is only to be read.

    A read-only array is another type to numba, and would have every loop compiled again.
    """
    if array.flags.writeable:
        return array
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


@cache
def _private_folder() -> str | None:
    try:
        folder = Path(tempfile.gettempdir(), f"hpccov-cache-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    # The cache holds code, so nobody else may be able to write there.
    ours = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return str(folder) if ours and not status.st_mode & 0o022 else None
