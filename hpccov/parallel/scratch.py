"""Work arrays that outlive a call, so that a repeated apply allocates nothing."""

from collections.abc import Hashable
from math import prod

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """Return an uninitialized array that starts on a cache line."""
    size = prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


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

    @property
    def nbytes(self) -> int:
        return sum(buffer.size for buffer in self._buffers.values())
