"""The sums Σⱼ Kᵢⱼ aⱼ xⱼ, for a symmetric kernel K and the cells' sizes a."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from hpccov.averaging.areas import cell_volumes
from hpccov.covariance.static.covariance import Covariance
from hpccov.covariance.static.diffusion_terms import bounded_spacing, longest_moments, with_steps
from hpccov.covariance.static.sampled.choice import choose_positions
from hpccov.covariance.static.uneven_cells import place_on_plane
from hpccov.errors import warn
from hpccov.filters.arguments import spacing_squared
from hpccov.filters.diffusion.filter import DiffusionFilter
from hpccov.filters.multigrid.separable_field import reciprocal
from hpccov.grid.coefficients import allreduce_any, allreduce_max
from hpccov.grid.grid import Grid
from hpccov.shapes.gaussian import Component, Shape

# So small that weights stay positive beside a front, and are still right far inside a gap.
_RESPONSE_ERROR = 1e-10


class Kernel(ABC):
    """All methods are collective."""

    grid: Grid
    sizes: np.ndarray
    """The cells' areas or volumes, in any unit, with 0 where the grid gives none."""
    mask: np.ndarray | None
    """True where it has weights."""
    has_lobes = False
    """Whether the shape is negative anywhere."""
    keeps_constants = False
    """Whether the sums of 1 are 1."""

    @abstractmethod
    def sum(self, x: np.ndarray) -> np.ndarray:
        """Return the sums for finite fields, which it may overwrite."""

    @abstractmethod
    def summary(self) -> dict[str, Any]:
        """Return how it is computed."""


class CorrelationKernel(Kernel):
    """K is the correlation of a covariance. `areas` are those of its horizontal cells."""

    def __init__(self, covariance: Covariance, areas: np.ndarray) -> None:
        self._covariance, self.grid, self.mask = covariance, covariance.grid, covariance.mask
        self.sizes = _scale_sizes(self.grid, cell_volumes(areas, self.grid))
        self.has_lobes = any(part.helmholtz is not None for part in covariance._model.asked)
        if allreduce_any(self.grid, [not covariance.std.all()])[0]:
            self.mask = (covariance.std > 0) & (True if self.mask is None else self.mask)
        self._after = reciprocal(covariance.std).astype(covariance.dtype)
        self._before = (self.sizes * self._after).astype(covariance.dtype)

    def sum(self, x: np.ndarray) -> np.ndarray:
        x *= self._before
        self._covariance.apply(x, out=x, check=False)
        x *= self._after
        return x

    def summary(self) -> dict[str, Any]:
        described = self._covariance.summary()
        return {key: value for key, value in described.items() if key in ("method", "order")}


class DiffusionKernel(Kernel):
    """The field itself diffuses, in one pass that needs no normalization."""

    keeps_constants = True

    def __init__(
        self, grid: Grid, part: Component, areas: np.ndarray, mask: np.ndarray | None
    ) -> None:
        self.grid, self.mask = grid, mask
        self.sizes = _scale_sizes(grid, cell_volumes(areas, grid))
        present = grid.local_mask(mask)
        choose_positions(grid, "diffusion", [part], present)  # Warns of a pole or a fold.
        part, half_steps = with_steps(grid, part)
        bounded = bounded_spacing(grid)
        cut = (bounded[-1] > 1.05 * grid.spacing[-1]) & present
        if allreduce_any(grid, [cut.any() and part.aspect[..., -1, -1].any()])[0]:
            warn(
                "with barriers, the mean is too narrow along x where cells are over 6.5 times "
                "narrower than the widest, as beyond 81° of latitude"
            )
        cells = np.minimum(part.aspect, 1e100) / spacing_squared(bounded)
        longest = longest_moments(grid)
        shrink = np.sqrt(longest / np.maximum(np.diagonal(cells, 0, -2, -1), longest))
        cells = cells * shrink[..., :, None] * shrink[..., None, :]
        self._filter = DiffusionFilter(
            grid,
            cells * spacing_squared(grid.spacing),
            mask=present & (self.sizes > 0),
            steps=2 * half_steps,
            volume=self.sizes,
            error=_RESPONSE_ERROR,
        )

    def sum(self, x: np.ndarray) -> np.ndarray:
        return self._filter._forward(x)

    def summary(self) -> dict[str, Any]:
        return {"method": "diffusion", "iterations": self._filter.iterations}


def build_kernel(
    grid: Grid, shape: Shape, areas: np.ndarray, mask: np.ndarray | None, **options: Any
) -> Kernel:
    """Return the cheapest kernel of a shape. `options` are those of `Covariance`. Collective."""
    if options.get("method") == "diffusion" and (part := _find_lone_part(grid, shape)):
        return DiffusionKernel(grid, part, areas, mask)
    covariance = Covariance(place_on_plane(grid), shape, mask=mask, **options)
    return CorrelationKernel(covariance, areas)


def _find_lone_part(grid: Grid, shape: Shape) -> Component | None:
    """Return a shape that is one horizontal Gaussian or Matérn function, and else None."""
    with grid.checking():
        part, *others = shape.for_filter("diffusion", 2).components(grid.ndim)
        aspect = grid.block("aspect or length", part.aspect, trailing=2)
    if others or part.helmholtz is not None or part.similar or grid.stands_for_mesh:
        return None
    upright = allreduce_any(grid, [aspect[..., :-2, :].any()])[0]
    return None if upright else part._replace(aspect=aspect)


def _scale_sizes(grid: Grid, sizes: np.ndarray) -> np.ndarray:
    """Return sizes of at most 1, which single precision can hold."""
    sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, 0)
    return sizes / (allreduce_max(grid, [sizes.max(initial=0)])[0] or 1)
