"""Values for a coefficient's missing points, from the nearest that have one."""

import numpy as np

from hpccov.grid.coefficients import Compact, allreduce_any
from hpccov.grid.grid import Grid
from hpccov.grid.halo import Halo

_FARTHEST = 32


def fill_gaps(grid: Grid, values: np.ndarray, trailing: int = 0) -> np.ndarray:
    """Return a coefficient with means of nearby values in place of NaN. Collective.

    The beta filters pass over masked points, so a value there that is unlike its neighbours'
    would show at the coast. A mean of tensors is a tensor.
    """
    block = values.shape[: grid.ndim - 2] * (grid.ndim > 2) + grid.local_shape[-2:]
    own = grid.on(grid.partition.last_axes(2))
    tail = values.shape[values.ndim - trailing :]
    whole = np.broadcast_to(values, block + tail).reshape(*block, int(np.prod(tail)))
    known = ~np.isnan(whole).any(axis=-1)
    stack = np.concatenate([np.moveaxis(np.where(known[..., None], whole, 0), -1, 0), known[None]])
    for step in (2**n for n in range(_FARTHEST.bit_length())):
        for axis in range(own.ndim):
            if allreduce_any(grid, [not stack[-1].all()])[0]:
                padded = Halo(own, [step * (a == axis) for a in range(own.ndim)])._forward(stack)
                size, along = own.local_shape[axis], axis - own.ndim
                sides = np.add(*(padded.take(range(n, n + size), along) for n in (0, 2 * step)))
                stack = np.where(stack[-1] > 0, stack, sides / np.maximum(sides[-1], 1))
    # What is still far from all data takes the value of the point with the least first entry.
    first = np.where(stack[-1] > 0, stack[0], np.nan)
    least = first == Compact(grid, first, ()).extremes()[0]
    candidates = grid.comm.allreduce(np.unique(stack[:, least].T, axis=0)[:1].tolist())
    far = np.reshape(min(candidates, default=[1.0] * len(stack)), (-1, *[1] * len(block)))
    return np.moveaxis(np.where(stack[-1] > 0, stack, far)[:-1], 0, -1).reshape(block + tail)
