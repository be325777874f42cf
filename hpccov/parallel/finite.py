"""Finding NaN and infinity in a large array at the speed of memory."""

import numpy as np

from hpccov.compiling.jit import as_writable, compile_loop
from hpccov.errors import require
from hpccov.parallel.threads import in_threads, share, threads_for

# NumPy is quick enough for an array smaller than this, and needs no compiling.
_LARGE = 100_000


def require_finite(name: str, array: np.ndarray, holes: np.ndarray | None = None) -> None:
    """Raise PointError at the first NaN or infinity, outside any `holes`."""
    if array.size > _LARGE and array.flags.c_contiguous:
        flat, threads = as_writable(array).reshape(-1), threads_for(array.size)
        sums = np.empty(threads)

        def work(n: int) -> None:
            sums[n] = _total(flat[slice(*share(flat.size, n, threads))])

        in_threads(threads, work)
        # Only overflow makes a false alarm.
        if np.isfinite(sums).all():
            return
    good = np.isfinite(array)
    if holes is not None:
        good |= holes
    require(good, f"{name} is not finite", array)


@compile_loop(counts_references=False, fastmath={"reassoc"})
def _total(values: np.ndarray) -> float:
    # Several streams at once keep more reads in flight than one.
    n = len(values) // 4
    a, b, c, d, total = values, values[n:], values[2 * n :], values[3 * n :], values.dtype.type(0)
    for i in range(n):
        total += a[i] + b[i] + c[i] + d[i]
    for value in values[4 * n :]:
        total += value
    return total
