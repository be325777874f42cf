"""One term P C W Cᵀ Pᵀ of a multigrid covariance, and how a shape becomes terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hpccov.covariance.static.diffusion_terms import (
    bounded_spacing,
    diffusion_half,
    longest_moments,
    with_steps,
)
from hpccov.covariance.static.generations import Layer, cells_per_length, layers, widest_moments
from hpccov.covariance.static.narrow_kernels import resize_narrow_axes
from hpccov.covariance.static.uneven_spacing import for_uneven_spacing
from hpccov.filters.arguments import spacing_squared
from hpccov.filters.as_sweeps import Wrapped
from hpccov.filters.line.kernels import half_span
from hpccov.filters.line.sweeps import Block, DibetaSweeps, blocks_of
from hpccov.filters.multigrid.hierarchy import Hierarchy, Levels, ladders_of
from hpccov.filters.multigrid.separable_field import Scale
from hpccov.filters.multigrid.transfer import average_onto
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid
from hpccov.parallel.scratch import Scratch
from hpccov.shapes.gaussian import Component

METHODS = ("line", "stretched", "radial", "diffusion")

# Stands for an infinite aspect, in squared cells, and is far past every ladder's top.
_ENDLESS = 1e30

# Fitted sums and side lobes get this many times the usual cells in a length, so that their
# profile owes little to the interpolation.
_FINER = 1.5


@dataclass(frozen=True)
class FilterSettings:
    """What all the terms of a covariance have in common."""

    grid: Grid
    method: str
    order: int
    dtype: np.dtype
    present: Compact
    scratch: Scratch


@dataclass
class Term:
    """A filter on a generation, with the variance W of the noise that it smooths."""

    recipe: FilterSettings
    levels: Levels
    blocks: list[Block]
    weight: Scale
    steps: float = np.inf
    helmholtz: Compact | None = None

    @property
    def grid(self) -> Grid:
        return self.weight.plane.grid

    @cached_property
    def filter(self) -> DibetaSweeps | Wrapped:
        """C. Collective the first time."""
        recipe = self.recipe
        if recipe.method == "line":
            return self.sweeps(self.grid, self.blocks)
        tensor = assemble_tensor(self.blocks)
        if recipe.method == "stretched":
            from hpccov.filters.line.stretched import StretchedFilter

            return Wrapped(StretchedFilter(self.grid, tensor, recipe.order))
        if recipe.method == "radial":
            from hpccov.filters.radial.filter import RadialFilter

            return Wrapped(RadialFilter(self.grid, tensor, recipe.order))
        squared_spacing, mask = spacing_squared(recipe.grid.spacing), recipe.present.values
        return Wrapped(diffusion_half(recipe.grid, tensor, squared_spacing, mask, self.steps))

    def sweeps(self, grid: Grid, blocks: Sequence[Block]) -> DibetaSweeps:
        """Return the line filter of some blocks, on a grid that matches where they vary."""
        everywhere = Compact(grid, np.ones((1,) * grid.ndim, bool), (False,) * grid.ndim)
        moved = [(axes, replace(tensor, grid=grid)) for axes, tensor in blocks]
        # In binary order all lines within the last axes come before any that leaves them, so
        # horizontal and vertical sweeps stay apart and can be probed apart.
        colours, recipe = range(2**grid.ndim), self.recipe
        return DibetaSweeps(
            grid, moved, everywhere, recipe.order, colours, recipe.dtype, recipe.scratch
        )

    def correlation_aspect(self, hierarchy: Hierarchy) -> np.ndarray:
        """Return the second moment of P C Cᵀ Pᵀ, in the generation's cells."""
        rungs = zip(hierarchy.ladders, self.levels, strict=True)
        spread = [a.spread(n) / a.step(n) ** 2 * (a.sizes[n] > 1) for a, n in rungs]
        return 2 * (assemble_tensor(self.blocks) + np.diag(spread))

    @cached_property
    def lobes(self) -> Any:
        """The factor F of a Helmholtz weight, or None. Collective the first time."""
        if self.helmholtz is None:
            return None
        from hpccov.filters.helmholtz import HelmholtzFactor

        masked = self.recipe.method == "diffusion"
        mask = self.recipe.present.values if masked else None
        return HelmholtzFactor(self.grid, self.helmholtz.values, mask)

    @property
    def parts(self) -> int:
        """How many fields of noise it takes."""
        return self.lobes.parts if self.lobes else 1


def terms_of(
    recipe: FilterSettings, components: Sequence[Component]
) -> tuple[Hierarchy, list[Term]]:
    """Return the terms, each weighted by its share of the variance. Collective."""
    grid, ladders = recipe.grid, ladders_of(recipe.grid.partition)
    parts = []
    for whole in components:
        component, steps = with_steps(grid, whole)
        blocks, share = _cell_blocks(recipe, component.aspect), Compact.of(grid, component.weight)
        least_cells = cells_per_length(recipe.method, recipe.order)
        if component.fitted:
            settings = recipe.method, recipe.order, grid.ndim
            blocks = [
                (axes, t.with_values(resize_narrow_axes(t.values, *settings))) for axes, t in blocks
            ]
        if component.fitted or component.helmholtz is not None:
            least_cells *= _FINER
        divided = layers(blocks, share, ladders, least_cells)
        parts += [(component, steps, layer) for layer in divided]

    widest = np.zeros(grid.ndim)
    for *_, layer in parts:
        if any(layer.levels):
            widest = np.maximum(widest, widest_moments(layer.blocks))
    # Each colour that moves along an axis adds its half-span to the halo; most often two do.
    thinnest = tuple(int(2 * half_span(recipe.order, moment)) + 2 for moment in widest)
    hierarchy = Hierarchy(grid.partition, thinnest)
    return hierarchy, [_term(recipe, hierarchy, *part) for part in parts]


def _term(
    recipe: FilterSettings, hierarchy: Hierarchy, component: Component, steps: float, layer: Layer
) -> Term:
    levels = layer.levels
    blocks = [(axes, average_onto(tensor, hierarchy, levels)) for axes, tensor in layer.blocks]
    weight = Scale.of(average_onto(layer.share, hierarchy, levels))
    term = Term(recipe, levels, blocks, weight, steps)
    if component.helmholtz is not None:
        strength = average_onto(Compact.of(recipe.grid, component.helmholtz), hierarchy, levels)
        aspect = term.correlation_aspect(hierarchy)
        term.helmholtz = Compact.of(
            term.grid, strength.values[..., None, None] * aspect, trailing=2
        )
    return term


def _cell_blocks(recipe: FilterSettings, aspect: np.ndarray) -> list[Block]:
    grid, spacing = recipe.grid, list(recipe.grid.spacing)
    longest = np.full(grid.ndim, _ENDLESS)
    if recipe.method == "diffusion":
        longest, spacing = longest_moments(grid), bounded_spacing(grid)
    else:
        aspect = for_uneven_spacing(grid, aspect, recipe.method)
    blocks = []
    for axes, tensor in blocks_of(grid, aspect):
        cells = tensor.values / spacing_squared([spacing[axis] for axis in axes])
        moments, limits = np.diagonal(cells, 0, -2, -1), longest[list(axes)]
        if (moments > limits).any():
            shrink = np.sqrt(limits / np.maximum(moments, limits))
            finite = (
                np.where(np.isinf(cells), 0, cells) * shrink[..., :, None] * shrink[..., None, :]
            )
            finite[..., *np.diag_indices(len(axes))] = np.minimum(moments, limits)
            cells = finite
        blocks.append((axes, Compact.of(grid, cells, trailing=2)))
    return blocks


def assemble_tensor(blocks: Sequence[Block]) -> np.ndarray:
    """Return the whole tensor that `blocks` are the parts of."""
    d = blocks[0][1].grid.ndim
    tensor = np.zeros((*np.broadcast_shapes(*(part.values.shape[:d] for _, part in blocks)), d, d))
    for axes, part in blocks:
        tensor[..., np.array(axes)[:, None], axes] = part.values
    return tensor
