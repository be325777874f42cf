"""The coordinates of the axes that are not split over ranks: levels and times."""

import numpy as np

# Thicknesses that were worked out in single precision agree this well.
_SAME_THICKNESS = 1e-4


def fill_columns(values: np.ndarray, axis: int, low: float, high: float) -> np.ndarray:
    """Return rising columns with each NaN just past the level before it, or before the first."""
    if not (missing := np.isnan(values)).any():
        return values
    size, low = values.shape[axis], low if low <= high else 0.0
    index = np.arange(size).reshape(-1, *[1] * (values.ndim - 1 - axis))
    nudge = 1e-9 * (max(high - low, abs(low)) or 1.0)
    first = np.nan_to_num(np.fmin.reduce(values, axis, keepdims=True), nan=low)
    before = np.fmax.accumulate(values, axis)
    filled = np.where(np.isnan(before), first + nudge * (index - size), before + nudge * index)
    return np.where(missing, filled, values)


def thickness_of(coordinate: np.ndarray, axis: int) -> np.ndarray:
    """Return half the distance between each level's neighbours, or that to the only one."""
    if coordinate.shape[axis] < 2:
        return np.ones((1,) * coordinate.ndim)
    return np.abs(np.gradient(coordinate, axis=axis))


def coordinate_from(thickness: np.ndarray, axis: int, size: int) -> np.ndarray:
    """Return the distance of each level from the first, for levels of the given `thickness`.

    Where that is what `thickness_of` gives for some levels, the result is exactly those.
    Otherwise each level lies in the middle of its cell.
    """
    own = np.moveaxis(thickness, axis, 0)
    own = np.broadcast_to(own, (size, *own.shape[1:]))
    steps = (own[:-1] + own[1:]) / 2
    if size > 2:
        exact = own[:-1].copy()
        for level in range(1, size - 1):
            exact[level] = 2 * own[level] - exact[level - 1]
        closes = abs(exact[-1] - own[-1]) < _SAME_THICKNESS * own.max(axis=0)
        steps = np.where(closes & (exact > 0).all(axis=0), exact, steps)
    return np.moveaxis(np.concatenate([np.zeros_like(own[:1]), np.cumsum(steps, axis=0)]), 0, axis)
