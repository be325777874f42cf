"""From a covariance's arguments to the numbers that define it: terms, weights, normalization."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from hpccov.covariance.static.asked import AskedGaussian, record_components
from hpccov.covariance.static.branches import Branch, build_branches
from hpccov.covariance.static.normalization import Goal, gaussian_volume
from hpccov.covariance.static.sampled.choice import (
    TOO_COSTLY,
    choose_positions,
    warn_of_seam,
    widen_narrowest,
)
from hpccov.covariance.static.terms import METHODS, FilterSettings
from hpccov.covariance.static.vertical import lead_axes
from hpccov.errors import InputError, float_type, one_of, real_array, require, warn, whole_number
from hpccov.filters.arguments import spacing_squared
from hpccov.filters.line.sweeps import blocks_of
from hpccov.filters.multigrid.separable_field import reciprocal
from hpccov.filters.sampled.weights import TooManyTaps
from hpccov.grid.coefficients import Compact, allreduce_any
from hpccov.grid.gap_filling import fill_gaps
from hpccov.grid.grid import Grid, require_grid
from hpccov.grid.labels import is_labelled
from hpccov.mesh.mesh import Mesh
from hpccov.parallel.memory import require_memory
from hpccov.parallel.progress import ProgressCallback
from hpccov.parallel.scratch import Scratch
from hpccov.shapes.gaussian import Component, Shape, Similarity, similarities_of


@dataclass(frozen=True)
class Setup:
    """All that a saved covariance holds."""

    recipe: FilterSettings
    branches: list[Branch]
    std: Compact
    aspect: Compact
    tolerance: float
    asked: list[AskedGaussian]
    """The shape itself. A file of format 1 may not tell it."""
    rms_error: float | None = None
    """That of the variance, relative. Files before format 3 do not tell it."""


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
    if isinstance(grid, Mesh):
        grid, shape, std, mask = _lay_along_row(grid, shape, std, mask)
    with grid.checking():
        require_shape(shape)
        settings = check_settings(method, order, dtype, tolerance)
        present = grid.local_mask(mask)
        spread = _local_std(grid, std, present)
        shape = shape.map_fields(lambda name, v, n: grid.align(name, v, n) if is_labelled(v) else v)
    grid.require_same("method, order, dtype and tolerance", (*settings, tolerance))
    if allreduce_any(grid, [not present.all()])[0]:
        slots: list[str] = []
        shape.map_fields(lambda name, *_: slots.append(name))
        grid.require_same("the kinds of fields in the shape", slots)
        shape = shape.map_fields(partial(_fill_masked, grid, present))
    with grid.checking():
        plain = _local_components(grid, shape)
    grid.require_same("the numbers of Gaussians in the shape", len(plain))
    _refuse_what_cannot_fit(grid, plain)
    positions = choose_positions(grid, method, plain, present)
    recipe = FilterSettings(grid, *settings, Compact.of(grid, present), Scratch(), positions)
    asked, report = record_components(grid, plain), progress or (lambda *_: None)
    components, goal = plain, Goal(float(tolerance or 1e-3), report)
    if not (positions and (branches := _sample_branches(recipe, plain, goal))):
        recipe = replace(recipe, positions=None)
        components = _fit_components(recipe, shape, plain)
        goal = Goal(float(tolerance or _usual_tolerance(grid, components)), report)
        branches = list(build_branches(recipe, components, goal))
    aspect = asked[0].aspect
    if len(components) > 1 or components[0].helmholtz is not None or len(plain) > 1:
        aspect = Compact.of(grid, _second_moment(grid, components), trailing=2)
    return Setup(
        recipe, branches, Compact.of(grid, spread), aspect, goal.tolerance, asked, goal.rms_error
    )


def _sample_branches(recipe: FilterSettings, parts: list[Component], goal: Goal) -> list[Branch]:
    """Return branches that follow great circles, or none if they cost too much."""
    assert recipe.positions is not None
    with suppress(TooManyTaps):
        return list(build_branches(recipe, parts, goal))
    # Long kernels must sample the fine lattices of narrow ones beside them.
    widened, least = widen_narrowest(recipe.grid, parts)
    pairs = zip(widened, parts, strict=True)
    if allreduce_any(recipe.grid, [any((a.aspect != b.aspect).any() for a, b in pairs)])[0]:
        with suppress(TooManyTaps):
            branches = list(build_branches(recipe, widened, goal))
            warn(
                f"horizontal lengths under half a row's height, {least:.3g}, are raised to that: "
                "beside much longer ones they would take too much memory"
            )
            return branches
    warn_of_seam(recipe.grid, parts, recipe.present.values, TOO_COSTLY)
    return []


def _fit_components(
    recipe: FilterSettings, shape: Shape, plain: list[Component]
) -> list[Component]:
    """Return the Gaussians that come closest to the shape through the filter. Collective."""
    grid = recipe.grid
    with grid.checking():
        fitted = shape.for_filter(recipe.method, recipe.order)
        parts = plain if fitted is shape else _local_components(grid, fitted)
    grid.require_same("the numbers of Gaussians in the shape", len(parts))
    # A Matérn function is no product of a horizontal and a vertical one, as a Gaussian is.
    return plain if any(p.nu < np.inf and lead_axes(grid, p.aspect) for p in parts) else parts


def _usual_tolerance(grid: Grid, parts: Sequence[Component]) -> float:
    blocks = (block for part in parts for block in blocks_of(grid, part.aspect))
    coupled = any(len(axes) > 2 and all(tensor.varies[a] for a in axes) for axes, tensor in blocks)
    return 1e-2 if coupled else 1e-3


def require_shape(shape: object) -> None:
    if not isinstance(shape, Shape):
        raise InputError(f"shape must be a Gaussian, a Mixture or the like, not {shape!r:.60}")


def _lay_along_row(
    mesh: Mesh, shape: Shape, std: ArrayLike, mask: ArrayLike | None
) -> tuple[Grid, Shape, np.ndarray, np.ndarray]:
    """Return the arguments for a mesh as those for a grid of one row. Collective."""
    with mesh.checking():
        require_shape(shape)
        return (
            mesh.as_row(),
            shape.map_fields(mesh.lay_along_row),
            mesh.lay_along_row("std", std),
            mesh.lay_along_row("mask", True if mask is None else mask),
        )


def check_settings(
    method: str, order: int, dtype: DTypeLike, tolerance: float | None
) -> tuple[str, int, np.dtype]:
    """Return the method, order and precision, refusing what no covariance can have."""
    settings = (
        one_of("method", method, METHODS),
        whole_number("order", order, 1, 6),
        float_type(dtype),
    )
    if tolerance is not None and not (
        np.ndim(tolerance) == 0 and 0 < real_array("tolerance", tolerance) < 1
    ):
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}")
    return settings


def _refuse_what_cannot_fit(grid: Grid, components: Sequence[Component]) -> None:
    """Count only what set-up is sure to need: probes, and each Gaussian's tensors in cells."""
    coefficients = [*grid.spacing, *(part.aspect[..., 0, 0] for part in components)]
    varied = np.broadcast_shapes(*(array.shape for array in coefficients))
    probed = prod(varied[:-2]) * prod(grid.local_shape[-2:])
    needed = 48 * probed + 2 * sum(part.aspect.nbytes for part in components)
    require_memory(grid.comm, needed, f"a covariance on {grid}", "use more nodes")


def _local_components(grid: Grid, shape: Shape) -> list[Component]:
    parts, local = shape.components(grid.ndim), {}
    for own in similarities_of(parts):
        local[own] = Similarity(grid.block(name := "the field of SimilarIn", own.places))
        require(~np.isnan(local[own].places), f"{name} is not finite (nan)")
    return [
        part._replace(
            weight=grid.block("weight", part.weight),
            aspect=grid.block("aspect or length", part.aspect, trailing=2),
            helmholtz=None if part.helmholtz is None else grid.block("helmholtz", part.helmholtz),
            similar=tuple(local[own] for own in part.similar),
        )
        for part in parts
    ]


def _fill_masked(grid: Grid, present: np.ndarray, name: str, value: Any, trailing: int) -> Any:
    """Return a shape's field with no NaN, if it has those under the mask alone. Collective."""
    with grid.checking():
        values = real_array(name, value)
        flawed = values.ndim >= min(grid.ndim, 2) + trailing and np.isnan(values).any()
    if not allreduce_any(grid, [flawed])[0]:
        return value
    with grid.checking():
        values = grid.block(name, values, trailing)
        missing = np.isnan(values).any(axis=tuple(range(grid.ndim, values.ndim)))
        require(~(missing & present), f"{name} is not finite (nan)")
    grid.require_same(f"the upper axes of {name}", missing.shape[:-2])
    return fill_gaps(grid, values, trailing)


def _local_std(grid: Grid, std: ArrayLike, present: np.ndarray) -> np.ndarray:
    values = grid.align("std", std).astype(np.float64)
    values = grid.block("std", values) if values.ndim else values
    if not np.isfinite(values).all():
        values = np.where(np.isfinite(values) | present, values, 0) if values.ndim else values
        require(np.isfinite(values), "std is not finite", values)
    require(values >= 0, "std is negative", values)
    return values


def _second_moment(grid: Grid, components: Sequence[Component]) -> np.ndarray:
    """Return the whole correlation's second moment, to which each Gaussian adds by its mass."""
    if len(components) == 1 and components[0].helmholtz is None:
        return components[0].aspect
    moment, total = np.zeros(()), np.zeros(())
    for part in components:
        endless = np.isinf(part.aspect)
        finite = np.where(endless, 0, part.aspect)
        volume = gaussian_volume(finite / spacing_squared(grid.spacing))
        lobes = np.zeros(()) if part.helmholtz is None else part.helmholtz
        smoothed = np.count_nonzero(np.diagonal(finite, 0, -2, -1), axis=-1)
        mass = part.weight * volume / (1 + smoothed * lobes)
        own = (mass * (1 - 2 * lobes))[..., None, None] * finite
        moment, total = moment + np.where(endless, np.inf, own), total + mass
    return moment * reciprocal(total)[..., None, None]
