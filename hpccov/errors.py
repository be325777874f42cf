"""Errors and warnings, and checks that name the argument and the index at fault.

A message puts a keyword in backticks, as `like` or `select="time=0"`, and never names a flag:
the command line turns those into its own flags.
"""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike


class InputError(ValueError):
    """A bad argument or file. The command line exits with status 2 on it."""


class InputWarning(UserWarning):
    """Input that can be used, but may not give what was meant."""


def warn(text: str) -> None:
    """Issue an InputWarning at the user's own line. Call it on all ranks, as it may be raised."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("hpccov."):
        level, frame = level + 1, frame.f_back
    warnings.warn(text, InputWarning, stacklevel=level)


class PointError(InputError):
    """A bad value at one index of an array argument.

    Code that knows nothing of ranks raises it with a local index, and
    `Grid.checking` moves that to the whole grid's.
    """

    def __init__(self, problem: str, index: Sequence[int]) -> None:
        self.problem = problem
        self.index = tuple(int(i) for i in index)
        super().__init__(problem, self.index)

    def __str__(self) -> str:
        return f"{self.problem} at index {self.index}" if self.index else self.problem


def require(good: ArrayLike, problem: str, values: ArrayLike | None = None) -> None:
    """Raise PointError at the first index where `good` is false, quoting `values` there."""
    good = np.asarray(good)
    if good.all():
        return
    index = np.unravel_index(np.argmin(good), good.shape)
    if values is not None:
        problem += f" ({np.asarray(values)[index]:.6g})"
    raise PointError(problem, [int(i) for i in index])


def unmask(value: Any) -> np.ndarray:
    """Return an array with NaN where NumPy's masks hide a fill value, also within lists."""
    if isinstance(value, list | tuple) and not all(isinstance(v, int | float) for v in value):
        return np.asarray([unmask(item) for item in value])
    array = np.asanyarray(value)
    if np.ma.is_masked(array) and array.dtype.kind in "biuf":
        return np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    return np.asarray(array)


def real_array(name: str, value: ArrayLike) -> np.ndarray:
    """Return `value` as a floating-point array, copied only if it is not one already."""
    if hasattr(value, "data_vars"):
        raise InputError(f"{name} is a Dataset: give one of its variables, or use apply_xarray")
    try:
        array = unmask(value)
    except ValueError as error:
        raise InputError(f"{name} is not a regular array: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, not {value!r:.60}")
    # Also makes the byte order native, and drops the mark of it that old mpi4py trips over.
    code = "f" if array.dtype.char == "f" else "d"
    return array.astype(code, copy=False).view(code)


def finite_array(name: str, value: ArrayLike) -> np.ndarray:
    """Return `value` as a float64 array, refusing NaN and infinity."""
    array = real_array(name, value).astype(np.float64, copy=False)
    require(np.isfinite(array), f"{name} is not finite", array)
    return array


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int, refusing other types and values outside [least, most]."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if value < least or (most is not None and value > most):
        allowed = f"at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be {allowed}, not {value}")
    return int(value)


def float_type(dtype: DTypeLike) -> np.dtype:
    """Return `dtype`, refusing all but float32 and float64."""
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f"dtype must be float32 or float64, not {dtype!r}")


def one_of(name: str, value: object, choices: Sequence[str]) -> str:
    """Return `value`, refusing all but the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
