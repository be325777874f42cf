"""Work arrays that outlive a call, so that a repeated apply allocates nothing."""

from collections import deque
from collections.abc import Hashable
from contextlib import suppress
from math import prod

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64

# For results of these sizes malloc maps small pages afresh each time, which takes as long as
# filtering them. Larger ones get huge pages, and would be too much to hold on to.
_RECYCLED_BYTES = range(2**17, 2**25)
_spares: deque[np.ndarray] = deque(maxlen=2)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialized array that starts on a cache line."""
    size = prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def allocate_output(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialized array to hand to the caller, in the memory of one they let go."""
    size = prod(shape) * np.dtype(dtype).itemsize
    if size not in _RECYCLED_BYTES:
        return np.empty(shape, dtype)
    with suppress(IndexError):
        if (spare := _spares.pop()).size == size:
            return np.asarray(_Loan(spare)).view(dtype).reshape(shape)
    return np.asarray(_Loan(aligned_empty((size,), np.uint8))).view(dtype).reshape(shape)


class _Loan:
    """The base of an array and of all its views, which outlives them by a moment."""

    def __init__(self, memory: np.ndarray) -> None:
        self.__array_interface__ = memory.__array_interface__
        self._memory, self._spares = memory, _spares

    def __del__(self) -> None:
        self._spares.append(self._memory)


class Scratch:
    """Named buffers that grow on demand."""

    def __init__(self) -> None:
        self._buffers: dict[Hashable, np.ndarray] = {}

    def take(self, name: Hashable, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """Return an uninitialized array, valid until `name` is taken again."""
        size = prod(shape) * np.dtype(dtype).itemsize
        if name not in self._buffers or self._buffers[name].size < size:
            self._buffers.pop(name, None)
            self._buffers[name] = aligned_empty((size,), np.uint8)
        # Arrays from h5py spell out their byte order, which old mpi4py does not take.
        return self._buffers[name][:size].view(np.dtype(dtype).char).reshape(shape)

    def release(self) -> None:
        self._buffers.clear()
