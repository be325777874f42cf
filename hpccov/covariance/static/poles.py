"""Zonal lengths corrected for cells that narrow within one length, as towards a pole."""

import numpy as np

from hpccov.grid.coefficients import Compact
from hpccov.grid.gradient import gradient
from hpccov.grid.grid import Grid
from hpccov.shapes.gaussian import rescale_axis

# With g the meridional length over the distance to the pole, the mean of squared widths is too
# large by 0.75 g² of itself if the rows' noise is alike, and by 1.25 g² if their variance is.
_EXCESS = 1.25
_LONGEST = 1e50


def narrow_towards_poles(grid: Grid, aspect: np.ndarray, method: str) -> np.ndarray:
    """Return the aspect to ask of a beta filter so that it gives `aspect`. Collective.

    Line filters smooth along x before y, so a row's response averages those of its neighbours.
    Their widths in cells grow ever faster, and at 80° the average is 12 % too wide for 400 km.
    """
    step = Compact.of(grid, grid.spacing[-1])
    if grid.ndim < 2 or method == "radial" or not step.varies[-2] or sum(step.varies) > 1:
        return aspect
    rows = np.sqrt(np.clip(aspect[..., -2, -2], 0, _LONGEST**2)) / grid.spacing[-2]
    rate = np.abs(gradient(step.own_grid, step.values)[..., -2]) / step.values
    # Within a length of the pole the response is to go far round it.
    factor = (1 + _EXCESS * np.minimum(rate * rows, 1) ** 2) ** -0.5
    return rescale_axis(aspect, grid.ndim - 1, factor)
