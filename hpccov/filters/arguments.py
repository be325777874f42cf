"""The arguments that all filters take, checked and turned into units of cells."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpccov.errors import InputError
from hpccov.grid.grid import Grid, require_grid
from hpccov.shapes.gaussian import checked_aspect


def cell_aspect(
    grid: Grid, aspect: ArrayLike, mask: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's aspect in squared cells, and its mask as booleans. Collective.

    Both have the grid's axes, of length 1 where they are constant. Where there is no data
    the aspect need not be finite.
    """
    require_grid(grid)
    d = grid.ndim
    with grid.checking():
        present = grid.local_mask(mask)
        tensor = grid.align("aspect", aspect, trailing=2)
        if tensor.shape[-2:] != (d, d):
            raise InputError(f"aspect has shape {tensor.shape}; it must end in ({d}, {d})")
        if tensor.ndim > 2:
            tensor = grid.block("aspect", tensor, trailing=2)
            if not (present.all() or np.isfinite(tensor).all()):
                tensor = np.where(np.isfinite(tensor) | present[..., None, None], tensor, 0)
        tensor = grid.block("aspect", checked_aspect(tensor, d), trailing=2)
    if any((steps != 1).any() for steps in grid.spacing):
        tensor = tensor / spacing_squared(grid.spacing)
    return tensor, present


def spacing_squared(spacing: Sequence[np.ndarray]) -> np.ndarray:
    """Return the tensor that turns squared cells into squared units of spacing."""
    steps = np.stack(np.broadcast_arrays(*spacing), axis=-1)
    return steps[..., :, None] * steps[..., None, :]


def best_corner(kappa: np.ndarray, pairs: list[tuple[int, int]]) -> np.ndarray:
    """Return the signs of the corner whose diagonal links lie most nearly along the tensor."""
    signs = np.array([(1, *rest) for rest in product((1, -1), repeat=kappa.shape[-1] - 1)])
    scores = np.zeros((*kappa.shape[:-2], len(signs) if pairs else 1))
    for a, b in pairs:
        scores += kappa[..., a, b, None] * (signs[:, a] * signs[:, b])
    return signs.astype(np.int8)[scores.argmin(axis=-1)]


def fill_block(grid: Grid, coefficient: np.ndarray) -> np.ndarray:
    """Return a coefficient at every point of the block, in a new float64 array."""
    return np.array(np.broadcast_to(coefficient, grid.local_shape), np.float64, order="C")


def interior(grid: Grid, starts: Iterable[int]) -> tuple[Any, ...]:
    """Return the index of a block that begins at `starts` within padded fields."""
    return (..., *(slice(s, s + n) for s, n in zip(starts, grid.local_shape, strict=True)))


def flat_strides(shape: tuple[int, ...]) -> np.ndarray:
    """Return the step in a flat C-ordered array of `shape` for one cell along each axis."""
    return np.cumprod((1, *shape[:0:-1]))[::-1].astype(np.int64)


def as_rows(x: np.ndarray, ndim: int) -> np.ndarray:
    """Return fields of `ndim` axes as the float64 `(fields, points)` that compiled loops take."""
    shape = int(np.prod(x.shape[:-ndim])), int(np.prod(x.shape[-ndim:]))
    return np.require(x, np.float64, ["C", "W"]).reshape(shape)
