"""How a covariance uses diffusion, which has no coarse grids to carry its long lengths."""

import numpy as np

from hpccov.filters.diffusion.filter import DiffusionFilter
from hpccov.grid.coefficients import allreduce_any, allreduce_max
from hpccov.grid.grid import Grid
from hpccov.operator import Operator
from hpccov.shapes.gaussian import Component, smoothed_axes

# The cost grows with the length in cells. So diffusion sees no more than this shrinking of cells
# towards a pole (at 81°), and no length beyond so many times the axis.
_MOST_SHRINKING = 6.5
_MOST_EXTENTS = 2


def longest_moments(grid: Grid) -> np.ndarray:
    """Return the largest second moment of a correlation along each axis, in squared cells."""
    return (_MOST_EXTENTS * np.array(grid.shape, float)) ** 2


def bounded_spacing(grid: Grid) -> list[np.ndarray]:
    """Return the spacing by which lengths are turned into cells. Collective."""
    *others, along_x = grid.spacing
    if grid.periodic[-1] and others:
        along_x = np.maximum(
            along_x, allreduce_max(grid, [along_x.max(initial=0)]) / _MOST_SHRINKING
        )
    return [*others, along_x]


def with_steps(grid: Grid, component: Component) -> tuple[Component, float]:
    """Return a component as this grid sees it, and the implicit steps of its C. Collective."""
    if np.isinf(component.nu):
        return component, np.inf
    smoothed = allreduce_any(
        grid, smoothed_axes(component.aspect).any(axis=tuple(range(grid.ndim)))
    )
    # C Cᵀ is (1 - ℓ²∇²)^-(ν + d/2), where an axis of one point is no dimension.
    power = component.nu + np.sum(smoothed, where=np.array(grid.shape) > 1) / 2
    shrink = power / (component.nu + sum(smoothed) / 2)
    return component._replace(aspect=shrink * component.aspect), float(power / 2)


def diffusion_half(
    grid: Grid, cells: np.ndarray, squared_spacing: np.ndarray, mask: np.ndarray, steps: float
) -> "DiffusionFilter | _Levelled":
    """Return C for its aspect in squared `cells`. Collective."""
    moments = np.diagonal(cells, 0, -2, -1).min(axis=tuple(range(grid.ndim)), initial=np.inf)
    endless = -allreduce_max(grid, -moments) > 0.499 * longest_moments(grid)
    # Diffusion would leave a rough shape partly uncorrelated along an axis of infinite length.
    endless[-2:] = False
    kept = ~(endless[:, None] | endless)
    half = DiffusionFilter(grid, cells * kept * squared_spacing, mask=mask, steps=steps)
    return _Levelled(half, np.flatnonzero(endless).tolist()) if endless.any() else half


class _Levelled(Operator):
    """A filter of the mean along some axes that are not split over ranks."""

    def __init__(self, half: DiffusionFilter, axes: list[int]) -> None:
        grid = self.domain = self.codomain = half.grid
        self._half, self._axes = half, tuple(axis - grid.ndim for axis in axes)
        self.reach = tuple(grid.shape[a] if a in axes else n for a, n in enumerate(half.reach))

    def _mean(self, x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(x.mean(axis=self._axes, keepdims=True), x.shape)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._half._forward(self._mean(x))

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        return self._mean(self._half._transpose(y)).copy()
