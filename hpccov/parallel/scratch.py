"""Work arrays that outlive a call, so that a repeated apply allocates nothing."""

from collections import deque
from collections.abc import Callable, Hashable
from contextlib import suppress
from math import prod

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64

# From the first size on, malloc maps pages afresh for each result, which takes as long as filtering
# it. From the second, memory is kept only while the operator lives; from the third, not at all.
_RECYCLED_BYTES, _LARGE_BYTES, _HUGE_BYTES = 2**17, 2**25, 2**30
_spares: deque[np.ndarray] = deque(maxlen=2)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialized array that starts on a cache line."""
    return _align(np.empty, shape, dtype)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """The same with zeros, whose pages take no memory until they are written."""
    return _align(np.zeros, shape, dtype)


def _align(
    allocate: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: DTypeLike
) -> np.ndarray:
    size = prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def allocate_output(
    shape: tuple[int, ...], dtype: DTypeLike, own: deque[np.ndarray] | None = None
) -> np.ndarray:
    """Return an uninitialized array to hand to the caller, in the memory of one they let go.

    The memory of a large one goes back to the operator's `own` spares, if it has any.
    """
    size = prod(shape) * np.dtype(dtype).itemsize
    spares = _spares if size < _LARGE_BYTES else own
    if spares is None or not _RECYCLED_BYTES <= size < _HUGE_BYTES:
        return np.empty(shape, dtype)
    with suppress(IndexError):
        if (spare := spares.pop()).size == size:
            return np.asarray(_Loan(spare, spares)).view(dtype).reshape(shape)
    return np.asarray(_Loan(aligned_empty((size,), np.uint8), spares)).view(dtype).reshape(shape)


class _Loan:
    """The base of an array and of all its views, which outlives them by a moment."""

    def __init__(self, memory: np.ndarray, spares: deque[np.ndarray]) -> None:
        self.__array_interface__ = memory.__array_interface__
        self._memory, self._spares = memory, spares

    def __del__(self) -> None:
        self._spares.append(self._memory)


class Scratch:
    """Named buffers that grow on demand."""

    def __init__(self) -> None:
        self._buffers: dict[Hashable, np.ndarray] = {}
        self._last: dict[Hashable, np.ndarray] = {}

    def take(self, name: Hashable, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """Return an uninitialized array, valid until `name` is taken again."""
        last = self._last.get(name)
        if last is not None and last.shape == shape and last.dtype == dtype:
            return last
        del last
        size = prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._last.pop(name, None)
            self._buffers.pop(name, None)
            self._buffers[name] = aligned_empty((size,), np.uint8)
        # Arrays from h5py spell out their byte order, which old mpi4py does not take.
        self._last[name] = self._buffers[name][:size].view(np.dtype(dtype).char).reshape(shape)
        return self._last[name]

    def release(self) -> None:
        self._buffers.clear()
        self._last.clear()
