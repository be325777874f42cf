"""Lengths corrected for a spacing that changes within one length: on levels, and towards a pole."""

import numpy as np

from hpccov.grid.coefficients import Compact
from hpccov.grid.gradient import gradient
from hpccov.grid.grid import Grid

# With g the meridional length over the distance to the pole, the mean of squared widths is too
# large by 0.75 g² of itself if the rows' noise is alike, and by 1.25 g² if their variance is.
_EXCESS = 1.25
_LONGEST = 1e50


def for_uneven_spacing(grid: Grid, aspect: np.ndarray, method: str) -> np.ndarray:
    """Return the aspect to ask of a beta filter so that it gives `aspect`. Collective."""
    factors = [np.ones(())] * grid.ndim
    # Stretched lines measure distance through the cells that they pass, as diffusion does.
    for axis in range(grid.ndim - 2) if method != "stretched" else ():
        step = Compact.of(grid, grid.spacing[axis])
        if _varies_only(step, axis) and not grid.periodic[axis]:
            factors[axis] = _on_levels(step.values, _length(aspect, axis))
    if grid.ndim > 1 and method != "radial":
        step = Compact.of(grid, grid.spacing[-1])
        if _varies_only(step, -2):
            factors[-1] = _towards_poles(step, _length(aspect, -2) / grid.spacing[-2])
    if not any(factor.ndim for factor in factors):
        return aspect
    stacked = np.stack(np.broadcast_arrays(*factors), axis=-1)
    return aspect * stacked[..., :, None] * stacked[..., None, :]


def _varies_only(step: Compact, axis: int) -> bool:
    return step.varies[axis] and sum(step.varies) == 1


def _length(aspect: np.ndarray, axis: int) -> np.ndarray:
    return np.sqrt(np.clip(aspect[..., axis, axis], 0, _LONGEST**2))


def _on_levels(thickness: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Return each level's thickness over the mean thickness within one length of it."""
    borders = np.append(0, np.cumsum(thickness))
    middle = borders[1:].reshape(thickness.shape) - thickness / 2
    span = np.maximum(length, thickness / 2)
    low, high = np.maximum(middle - span, 0), np.minimum(middle + span, borders[-1])
    count = np.arange(len(borders))
    levels = np.interp(high, borders, count) - np.interp(low, borders, count)
    return thickness * levels / (high - low)


def _towards_poles(step: Compact, rows: np.ndarray) -> np.ndarray:
    """Return the factor on the zonal length, for a meridional length of so many `rows`.

    Line filters smooth along x before y, so a row's response averages those of its neighbours.
    Their widths in cells grow ever faster, and at 80° the average is 12 % too wide for 400 km.
    """
    rate = np.abs(gradient(step.own_grid, step.values)[..., -2]) / step.values
    # Within a length of the pole the response is to go far round it.
    return (1 + _EXCESS * np.minimum(rate * rows, 1) ** 2) ** -0.5
