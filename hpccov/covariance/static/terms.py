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
from hpccov.covariance.static.generations import (
    Layer,
    cells_per_length,
    choose_generations,
    make_layer,
    widest_moments,
)
from hpccov.covariance.static.narrow_kernels import resize_narrow_axes
from hpccov.covariance.static.poles import narrow_towards_poles
from hpccov.filters.arguments import spacing_squared
from hpccov.filters.as_sweeps import Wrapped
from hpccov.filters.axis_matrix import AxisMatrix
from hpccov.filters.line.chain import Sweep
from hpccov.filters.line.kernels import half_span
from hpccov.filters.line.sweeps import Block, DibetaSweeps, blocks_of, list_sweeps
from hpccov.filters.multigrid.hierarchy import LEAST_MARGIN, PADDED, Hierarchy, Levels, ladders_of
from hpccov.filters.multigrid.separable_field import Scale
from hpccov.filters.multigrid.transfer import average_onto
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid
from hpccov.grid.positions import Positions
from hpccov.parallel.scratch import Scratch
from hpccov.shapes.gaussian import Component

METHODS = ("line", "stretched", "radial", "diffusion")

# Stands for an infinite aspect, in squared cells, and is far past every ladder's top.
_ENDLESS = 1e30

# Fitted sums and side lobes get this many times the usual cells in a length, so that their
# profile owes little to the interpolation.
_FINER = 1.5

# A filter's grid reaches this many of its standard deviations past a closed edge, but no more
# than so many times the axis. What the edge then cuts off changes no correlation by 0.01.
_MARGIN_WIDTHS, _MOST_MARGIN = 1.5, 3


@dataclass(frozen=True)
class FilterSettings:
    """What all the terms of a covariance have in common."""

    grid: Grid
    method: str
    order: int
    dtype: np.dtype
    present: Compact
    scratch: Scratch
    positions: Positions | None = None
    """The columns' places, if kernels are sampled at them in place of any filter."""


@dataclass
class Term:
    """A filter on a generation, with the variance W of the noise that it smooths."""

    recipe: FilterSettings
    levels: Levels
    blocks: list[Block]
    weight: Scale
    steps: float = np.inf
    helmholtz: Compact | None = None
    matrices: tuple[tuple[int, np.ndarray], ...] = ()
    """By axis, the correlation of the noise."""
    one_sided: bool = False
    """Whether its Helmholtz weight takes differences as format 1 did."""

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

    def sweeps(self, grid: Grid, blocks: Sequence[Block], parted: bool = False) -> DibetaSweeps:
        """Return the line filter of some blocks, on a grid that matches where they vary."""
        return self.chain_sweeps(grid, self.list_sweeps(grid, blocks), parted)

    def chain_sweeps(self, grid: Grid, sweeps: list[Sweep], parted: bool = False) -> DibetaSweeps:
        """Return the same from its sweeps. Collective."""
        everywhere = Compact(grid, np.ones((1,) * grid.ndim, bool), (False,) * grid.ndim)
        recipe = self.recipe
        return DibetaSweeps(
            grid, sweeps, everywhere, recipe.order, recipe.dtype, recipe.scratch, parted
        )

    def list_sweeps(self, grid: Grid, blocks: Sequence[Block]) -> list[Sweep]:
        """Return that filter's sweeps, in their order. Collective."""
        moved = [(axes, replace(tensor, grid=grid)) for axes, tensor in blocks]
        # In binary order all lines within the last axes come before any that leaves them, so
        # horizontal and vertical sweeps stay apart and can be probed apart.
        return list_sweeps(grid, moved, self.recipe.order, range(2**grid.ndim), self.recipe.dtype)

    def correlation_aspect(self, hierarchy: Hierarchy) -> np.ndarray:
        """Return the second moment of P C Cᵀ Pᵀ, in the generation's cells."""
        rungs = zip(hierarchy.ladders, self.levels, strict=True)
        spread = [a.spread(n) / a.step(n) ** 2 * (a.points(n) > 1) for a, n in rungs]
        return 2 * (assemble_tensor(self.blocks) + np.diag(spread))

    @cached_property
    def lobes(self) -> Any:
        """The factor F of a Helmholtz weight, or None. Collective the first time."""
        if self.helmholtz is None:
            return None
        from hpccov.filters.helmholtz import HelmholtzFactor

        masked = self.recipe.method == "diffusion"
        mask = self.recipe.present.values if masked else None
        return HelmholtzFactor(self.grid, self.helmholtz.values, mask, self.one_sided)

    def weigh(self, noise: np.ndarray) -> None:
        """Multiply contiguous fields by W, which is R Rᵀ, in place."""
        if self._weighted_correlation:
            return self._weighted_correlation.multiply(noise)
        weight, axes = self.weight, [axis for axis, _ in self.matrices]
        if any(weight.column.shape[axis] > 1 or weight.plane.varies[axis] for axis in axes):
            weight = self._weight_root
            weight.multiply(noise, noise)
        for matrix in self._correlations:
            matrix.multiply(noise)
        if not weight.is_one:
            weight.multiply(noise, noise)

    def weigh_root(self, noise: np.ndarray, transposed: bool = False) -> None:
        """Multiply contiguous fields by R, or by Rᵀ, in place."""
        for matrix in () if transposed else self._correlation_roots:
            matrix.multiply(noise)
        self._weight_root.multiply(noise, noise)
        for matrix in self._correlation_roots if transposed else ():
            matrix.multiply(noise)

    @cached_property
    def _weight_root(self) -> Scale:
        return self.weight.map_factors(np.sqrt)

    @cached_property
    def _weighted_correlation(self) -> AxisMatrix | None:
        """All of W, if it acts along one axis alone. That saves a pass over the noise."""
        if len(self.matrices) != 1 or any(self.weight.plane.varies):
            return None
        (axis, matrix), root = self.matrices[0], self._weight_root.whole().values
        if root.size != root.shape[axis]:
            return None
        return self._along(axis, root.reshape(-1, 1) * matrix * root.ravel())

    @cached_property
    def _correlations(self) -> list[AxisMatrix]:
        return [self._along(axis, matrix) for axis, matrix in self.matrices]

    @cached_property
    def _correlation_roots(self) -> list[AxisMatrix]:
        return [self._along(axis, symmetric_root(matrix)) for axis, matrix in self.matrices]

    def _along(self, axis: int, matrix: np.ndarray) -> AxisMatrix:
        return AxisMatrix(matrix, axis - self.grid.ndim, self.recipe.dtype, self.recipe.scratch)

    @property
    def parts(self) -> int:
        """How many fields of noise it takes."""
        return self.lobes.parts if self.lobes else 1


def symmetric_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.where(values > 1e-10, values, 0)) @ vectors.T


def terms_of(
    recipe: FilterSettings, sizes: Sequence[Sequence[Component]]
) -> tuple[Hierarchy, list[list[Term]]]:
    """Return the terms of each list of Gaussians, weighted by their shares. Collective.

    The lists differ in their tensors alone, and their terms take the same noise.
    """
    grid, ladders = recipe.grid, ladders_of(recipe.grid.partition)
    planned: list[list[tuple[Component, float, Layer]]] = [[] for _ in sizes]
    for wholes in zip(*sizes, strict=True):
        parts, steps = zip(*(with_steps(grid, whole) for whole in wholes), strict=True)
        blocks, first = [_cell_blocks(recipe, part) for part in parts], parts[0]
        least_cells = cells_per_length(recipe.method, recipe.order)
        if first.fitted or first.helmholtz is not None:
            least_cells *= _FINER
        share, joined = Compact.of(grid, first.weight), [axis for axis, _ in first.matrices]
        for levels, own in choose_generations(blocks, share, ladders, least_cells, joined).items():
            for plan, part, step, tensors in zip(planned, parts, steps, blocks, strict=True):
                plan.append((part, step, make_layer(tensors, levels, own, ladders)))

    # By term and axis, the second moment of the widest filter, in its own cells.
    widths = np.array(
        [[widest_moments(layer.blocks) for *_, layer in plan] for plan in planned]
    ).max(0)
    rungs = np.array([layer.levels for *_, layer in planned[0]])
    widest = widths.max(axis=0, initial=0, where=rungs.any(axis=1, keepdims=True))
    # Each colour that moves along an axis adds its half-span to the halo; most often two do.
    thinnest = tuple(int(2 * half_span(recipe.order, moment)) + 2 for moment in widest)
    lobed = np.array([[part.helmholtz is not None] for part, *_ in planned[0]])
    reach = np.where(widths > 0, _MARGIN_WIDTHS * np.sqrt(widths) + lobed, 0)
    reach = np.minimum(reach, _MOST_MARGIN * np.array(grid.shape) / 2.0**rungs)
    # Edges are walls to diffusion.
    reach *= ~np.array(grid.periodic) & (recipe.method != "diffusion")
    margins = np.ceil(reach.max(axis=0, initial=LEAST_MARGIN, where=rungs > 0) - 1e-6)
    pads = np.ceil(reach.max(axis=0, initial=0, where=rungs == 0) - 1e-6)
    hierarchy = Hierarchy(
        grid.partition,
        thinnest,
        tuple((int(m), int(p)) for m, p in zip(margins, pads, strict=True)),
    )
    padded = [tuple(row) for row in np.where((rungs == 0) & (reach > 1e-6), PADDED, rungs).tolist()]
    return hierarchy, [
        [
            _term(recipe, hierarchy, levels, *entry)
            for levels, entry in zip(padded, plan, strict=True)
        ]
        for plan in planned
    ]


def _term(
    recipe: FilterSettings,
    hierarchy: Hierarchy,
    levels: Levels,
    component: Component,
    steps: float,
    layer: Layer,
) -> Term:
    blocks = [(axes, average_onto(tensor, hierarchy, levels)) for axes, tensor in layer.blocks]
    weight = Scale.of(average_onto(layer.share, hierarchy, levels))
    term = Term(recipe, levels, blocks, weight, steps, matrices=component.matrices)
    if component.helmholtz is not None:
        strength = average_onto(Compact.of(recipe.grid, component.helmholtz), hierarchy, levels)
        aspect = term.correlation_aspect(hierarchy)
        term.helmholtz = Compact.of(
            term.grid, strength.values[..., None, None] * aspect, trailing=2
        )
    return term


def _cell_blocks(recipe: FilterSettings, part: Component) -> list[Block]:
    grid, spacing, aspect = recipe.grid, list(recipe.grid.spacing), part.aspect
    longest = np.full(grid.ndim, _ENDLESS)
    if recipe.method == "diffusion":
        longest, spacing = longest_moments(grid), bounded_spacing(grid)
    else:
        aspect = narrow_towards_poles(grid, aspect, recipe.method)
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
        if part.fitted:
            cells = resize_narrow_axes(cells, recipe.method, recipe.order, grid.ndim)
        blocks.append((axes, Compact.of(grid, cells, trailing=2)))
    return blocks


def assemble_tensor(blocks: Sequence[Block]) -> np.ndarray:
    """Return the whole tensor that `blocks` are the parts of."""
    d = blocks[0][1].grid.ndim
    tensor = np.zeros((*np.broadcast_shapes(*(part.values.shape[:d] for _, part in blocks)), d, d))
    for axes, part in blocks:
        tensor[..., np.array(axes)[:, None], axes] = part.values
    return tensor
