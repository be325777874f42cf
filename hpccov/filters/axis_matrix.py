"""One matrix applied along an axis that is not split over ranks, such as the vertical."""

from math import prod

import numpy as np

from hpccov.compiling.jit import as_writable, compile_loop
from hpccov.compiling.simd import copy, lanes, lanes_of, load, store
from hpccov.parallel.scratch import Scratch
from hpccov.parallel.threads import in_threads, share, threads_for

# Groups of four vectors that are read from a level at once, which lets the hardware prefetch.
_GROUPS = 8


class AxisMatrix:
    """Multiplies along `axis`, counted from the end. It skips the zeros at each row's ends."""

    def __init__(self, matrix: np.ndarray, axis: int, dtype: np.dtype, scratch: Scratch) -> None:
        self._matrix, self._axis, self._scratch = np.array(matrix, dtype), axis, scratch
        sizes = np.sqrt(abs(np.diagonal(matrix)))
        used = abs(matrix) > np.finfo(dtype).eps / 10 * np.outer(sizes, sizes)
        self._ends = np.stack([used.argmax(1), len(used) - used[:, ::-1].argmax(1)], axis=1)

    def multiply(self, x: np.ndarray) -> None:
        """Replace contiguous fields by the product."""
        if x.size == 0:
            return
        size, after = len(self._matrix), prod(x.shape[self._axis + 1 :])
        run, threads = 4 * _GROUPS * lanes_of(x.dtype), threads_for(x.size)
        buffers = self._scratch.take("columns", (threads, (size + 1) * run), x.dtype)
        runs = x.size // (size * after) * -(-after // run)
        arrays = as_writable(x).reshape(-1), after, self._matrix, self._ends
        in_threads(threads, lambda n: _multiply(*arrays, share(runs, n, threads), buffers[n]))


@compile_loop(counts_references=False)
def _multiply(
    x: np.ndarray,
    after: int,
    matrix: np.ndarray,
    ends: np.ndarray,
    span: tuple[int, int],
    buffer: np.ndarray,
) -> None:
    size, width = len(matrix), lanes(x)
    four, group = (0, width, 2 * width, 3 * width), 4 * width
    run, spare = _GROUPS * group, size * _GROUPS * group
    for number in range(span[0], span[1]):
        field, start = divmod(number, -(-after // run))
        origin, count = field * size * after + start * run, min(run, after - start * run)
        whole, rest = divmod(count, group)
        for k in range(size):
            at = origin + k * after
            for g in range(whole):
                store(buffer, (g * size + k) * group, four, load(x, at + g * group, four))
            for n in range(group if rest else 0):
                buffer[(whole * size + k) * group + n] = (
                    x[at + whole * group + n] if n < rest else 0
                )
        for g in range(whole + (rest > 0)):
            for k in range(size):
                low, high = ends[k, 0], ends[k, 1]
                total = load(buffer, (g * size + low) * group, four) * matrix[k, low]
                for j in range(low + 1, high):
                    total = (
                        total + load(buffer, (g * size + j) * group, four) * matrix[k, np.uintp(j)]
                    )
                if g < whole:
                    store(x, origin + k * after + g * group, four, total)
                else:
                    store(buffer, spare, four, total)
                    copy(x, origin + k * after + g * group, buffer, spare, rest)
