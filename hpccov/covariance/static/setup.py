"""From a covariance's arguments to the numbers that define it: terms, weights, normalization."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hpccov.covariance.static.normalization import Demand, variance
from hpccov.covariance.static.terms import METHODS, FilterSettings, Term, terms_of
from hpccov.errors import InputError, float_type, one_of, real_array, require, whole_number
from hpccov.filters.arguments import spacing_squared
from hpccov.filters.multigrid.hierarchy import Hierarchy
from hpccov.filters.multigrid.separable_field import Scale, reciprocal
from hpccov.filters.multigrid.transfer import average_onto
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid, require_grid
from hpccov.parallel.memory import require_memory
from hpccov.parallel.progress import ProgressCallback
from hpccov.parallel.scratch import Scratch
from hpccov.shapes.gaussian import Component, Shape

# An error in a term's own variance moves only the shares of a mixture, and is averaged first.
_SHARE_TOLERANCE = 0.1


@dataclass(frozen=True)
class Setup:
    """All that a saved covariance holds."""

    recipe: FilterSettings
    hierarchy: Hierarchy
    terms: list[Term]
    normalization: Scale
    std: Compact
    aspect: Compact
    tolerance: float

    @property
    def unweighted(self) -> bool:
        """Whether W is 1 everywhere, as it is for a lone term."""
        return len(self.terms) == 1


def build_model(
    grid: Grid,
    shape: Shape,
    std: ArrayLike,
    method: str,
    order: int,
    mask: ArrayLike | None,
    dtype: DTypeLike,
    tolerance: float | None,
    progress: ProgressCallback | None,
) -> Setup:
    """Check the arguments of `Covariance`, and do its set-up. Collective."""
    require_grid(grid)
    with grid.checking():
        settings = (
            one_of("method", method, METHODS),
            whole_number("order", order, 1, 6),
            float_type(dtype),
        )
        if tolerance is not None and not (
            np.ndim(tolerance) == 0 and 0 < real_array("tolerance", tolerance) < 1
        ):
            raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}")
        if not isinstance(shape, Shape):
            raise InputError(f"shape must be a Gaussian, a Mixture or the like, not {shape!r:.60}")
        present = grid.local_mask(mask)
        spread = _local_std(grid, std, present)
        components = _local_components(grid, shape.for_filter(method, order))
    grid.require_same("method, order, dtype and tolerance", (*settings, tolerance))
    grid.require_same("the numbers of Gaussians in the shape", len(components))

    _refuse_what_cannot_fit(grid, components)
    recipe = FilterSettings(grid, *settings, Compact.of(grid, present), Scratch())
    hierarchy, terms = terms_of(recipe, components)
    if tolerance is None:
        coupled = (
            len(axes) > 2 and all(tensor.varies[a] for a in axes)
            for term in terms
            for axes, tensor in term.blocks
        )
        tolerance = 1e-2 if any(coupled) else 1e-3
    total = _weigh(
        terms, hierarchy, len(components), float(tolerance), progress or (lambda *_: None)
    )
    normalization = total.map_factors(lambda values: reciprocal(np.sqrt(values)))
    aspect = Compact.of(grid, _second_moment(grid, components), trailing=2)
    return Setup(
        recipe, hierarchy, terms, normalization, Compact.of(grid, spread), aspect, float(tolerance)
    )


def _refuse_what_cannot_fit(grid: Grid, components: Sequence[Component]) -> None:
    """Count only what set-up is sure to need: probes, and each Gaussian's tensors in cells."""
    coefficients = [*grid.spacing, *(part.aspect[..., 0, 0] for part in components)]
    varied = np.broadcast_shapes(*(array.shape for array in coefficients))
    probed = prod(varied[:-2]) * prod(grid.local_shape[-2:])
    needed = 48 * probed + 2 * sum(part.aspect.nbytes for part in components)
    require_memory(grid.comm, needed, f"a covariance on {grid}", "use more nodes")


def _local_components(grid: Grid, shape: Shape) -> list[Component]:
    return [
        part._replace(
            weight=grid.block("weight", part.weight),
            aspect=grid.block("aspect or length", part.aspect, trailing=2),
            helmholtz=None if part.helmholtz is None else grid.block("helmholtz", part.helmholtz),
        )
        for part in shape.components(grid.ndim)
    ]


def _local_std(grid: Grid, std: ArrayLike, present: np.ndarray) -> np.ndarray:
    values = real_array("std", std).astype(np.float64)
    values = grid.block("std", values) if values.ndim else values
    if not np.isfinite(values).all():
        values = np.where(np.isfinite(values) | present, values, 0) if values.ndim else values
        require(np.isfinite(values), "std is not finite", values)
    require(values >= 0, "std is negative", values)
    return values


def _weigh(
    terms: Sequence[Term],
    hierarchy: Hierarchy,
    gaussians: int,
    tolerance: float,
    progress: ProgressCallback,
) -> Scale:
    """Turn each term's share of the variance into its W, and return the variance of their sum."""
    if len(terms) == 1:
        terms[0].weight = Scale.of(Compact.of(terms[0].grid, 1.0))
        return variance(terms[0], hierarchy, Demand(tolerance, partial(progress, "normalizing")))
    total = None
    for number, term in enumerate(terms):
        which, share = f"term {number + 1} of {len(terms)}", term.weight
        if gaussians == 1 and max(len(axes) for axes, _ in term.blocks) > 2:
            # Generations that carry the same Gaussian share the formula's error, so it cancels.
            unit = _gaussian_variance(term, hierarchy)
        else:
            term.weight = Scale.of(Compact.of(term.grid, 1.0))
            demand = Demand(_SHARE_TOLERANCE, partial(progress, f"weighing {which}"))
            fine = variance(term, hierarchy, demand)
            column, plane = (
                average_onto(f, hierarchy, term.levels) for f in (fine.upright, fine.plane)
            )
            unit = Scale(column.values, plane)
        term.weight = share * unit.map_factors(reciprocal)
        demand = Demand(tolerance, partial(progress, f"normalizing {which}"), number)
        own = variance(term, hierarchy, demand)
        total = own if total is None else total + own
    assert total is not None
    return total


def _gaussian_variance(term: Term, hierarchy: Hierarchy) -> Scale:
    """Return the variance that the term would give unit noise, were its kernel a Gaussian."""
    volume = _volume(term.correlation_aspect(hierarchy))
    return Scale.of(Compact.of(term.grid, 1 / volume))


def _volume(cells: np.ndarray) -> np.ndarray:
    """Return about the sum over the lattice of exp(-rᵀA⁻¹r/2), for A in squared cells."""
    # A Gaussian that is narrower than a cell still covers one.
    thin = 1 / (1 + 2 * np.pi * np.diagonal(cells, 0, -2, -1)) ** 2
    return np.sqrt(
        np.abs(np.linalg.det(2 * np.pi * cells + np.eye(cells.shape[-1]) * thin[..., None]))
    )


def _second_moment(grid: Grid, components: Sequence[Component]) -> np.ndarray:
    """Return the whole correlation's second moment, to which each Gaussian adds by its mass."""
    if len(components) == 1 and components[0].helmholtz is None:
        return components[0].aspect
    moment, total = np.zeros(()), np.zeros(())
    for part in components:
        endless = np.isinf(part.aspect)
        finite = np.where(endless, 0, part.aspect)
        volume = _volume(finite / spacing_squared(grid.spacing))
        lobes = np.zeros(()) if part.helmholtz is None else part.helmholtz
        smoothed = np.count_nonzero(np.diagonal(finite, 0, -2, -1), axis=-1)
        mass = part.weight * volume / (1 + smoothed * lobes)
        own = (mass * (1 - 2 * lobes))[..., None, None] * finite
        moment, total = moment + np.where(endless, np.inf, own), total + mass
    return moment * reciprocal(total)[..., None, None]
