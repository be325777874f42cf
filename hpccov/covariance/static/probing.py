"""The variance diag(U Uᵀ) of one term.

For tilted lines on the finest generation it comes from the rows of U. Otherwise it is the sum of
(U e)² over combs e of signed impulses: two teeth whose responses overlap cause an error, which
random signs keep small and unbiased. Where U is a product of factors on separate axes, each is
taken alone, so the numbers of probes add instead of multiplying.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import NamedTuple

import numpy as np

from hpccov.covariance.static.combs import (
    LatticeCombs,
    Trial,
    fewest_combs,
    rectangular_combs,
)
from hpccov.covariance.static.factors import Factor, split_axes
from hpccov.covariance.static.generations import widest_moments
from hpccov.covariance.static.probe_errors import ErrorEstimate, find_widest, sample_tensors
from hpccov.covariance.static.responses import Report, Responses
from hpccov.covariance.static.terms import Term
from hpccov.filters.line.rows import LEAST_TOLERANCE, Rows, can_follow
from hpccov.filters.line.sweeps import total_reach
from hpccov.filters.multigrid.hierarchy import Hierarchy
from hpccov.filters.multigrid.separable_field import Scale, reciprocal
from hpccov.filters.multigrid.taps import Taps
from hpccov.grid.coefficients import Compact, allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.noise import random_signs

# The few probes that first find the size of the variance, against which errors are measured.
_PILOT_CORRELATION, _PILOT_COMBS = 0.75, 24
# Probing that takes fewer values than this in all may as well be exact.
_CHEAP_VALUES = 5_000_000
# Rows are held to this much of the tolerance. The rest is for rounding, and for the variances of
# several terms under _TAILS, which are mere tails beyond their shares.
_PROVEN_SHARE, _TAILS = 0.9, 0.01


class Demand(NamedTuple):
    """How well a variance is wanted."""

    tolerance: float
    report: Report
    mean_squares: list[float]
    """Each probing that is not exact adds its mean squared relative error."""
    number: int | None = None
    """If the term is one of several whose variances sum to about 1: which."""


def variance(
    term: Term,
    hierarchy: Hierarchy,
    demand: Demand,
    partner: Term | None = None,
    splines: Sequence[Taps] = (),
) -> Scale:
    """Return the term's variance on the finest grid. Collective.

    With a narrower `partner` that takes the same noise, it is the covariance of the two at each
    point. With `splines`, outermost first, it is that of the points to which they lead.
    """
    pair = [term] if partner is None or partner is term else [term, partner]
    if splines:
        noise, ndim = term.weight.whole().values, term.grid.ndim
        whole = Factor(pair, hierarchy, term.levels, tuple(range(ndim)), (True,) * ndim)
        return Scale.of(_probe(Responses(whole, splines), noise, demand))
    column, plane = term.weight.column, term.weight.plane
    levels, ndim = term.levels, term.grid.ndim
    for axes in split_axes(pair):
        blocks = [block for one in pair for block in one.blocks if block[0][0] in axes]
        if not (widest_moments(blocks).any() or any(levels[axis] for axis in axes) or term.lobes):
            continue
        varied = np.any([tensor.varies for _, tensor in blocks], axis=0)
        alone = axes[-1] < ndim - 2 and not (
            varied[-2:].any() or any(plane.varies[a] for a in axes)
        )
        if alone:
            field = Scale(column, plane).upright
        elif axes[0] < ndim - 2:
            field, column = Scale(column, plane).whole(), np.ones((1,) * ndim)
        else:
            field = plane
        factor = Factor(pair, hierarchy, levels, axes, field.varies)
        result = _follow_rows(factor, field.values, demand)
        result, levels = result or _probe(Responses(factor), field.values, demand), factor.finished
        if alone:
            column, plane = result.values, replace(plane, grid=result.grid)
        else:
            plane = result
    return Scale(column, plane)


def _follow_rows(factor: Factor, noise: np.ndarray, demand: Demand) -> Compact | None:
    """Return what `_probe` would, or None where probes are the better way or the only one."""
    term, grid = factor.term, factor.grid
    plain = term.recipe.method == "line" and not term.lobes and len(factor.pair) == 1
    tilted = any(len(axes) > 1 for axes, _ in factor.blocks)
    if not (plain and tilted and factor.is_finest and demand.tolerance >= LEAST_TOLERANCE):
        return None
    sweeps = term.list_sweeps(grid, factor.blocks)
    footprint = np.minimum(2 * np.array(total_reach(sweeps, grid.ndim)) + 1, grid.shape)
    if _is_cheap(factor, footprint, factor.whole) or not can_follow(grid, sweeps):
        return None
    if len(factor.axes) == grid.ndim:
        # The term's filter is these very sweeps, whose polyads are dear.
        term.filter = term.chain_sweeps(term.grid, sweeps.copy())
    shared = _is_shared(factor, demand)
    rows, floor = Rows(grid, sweeps, term.recipe.order, noise, factor.margins), _TAILS * shared
    found = rows.sum_squares(_PROVEN_SHARE * demand.tolerance, floor, demand.report)
    total, exact = map(factor.cut_pads, found)
    # These errors all have one sign, so those of several terms add up.
    squares = (exact - total) ** 2 * reciprocal(exact) ** (1 if shared else 2)
    demand.mean_squares.append(_average_where(factor.whole, squares, exact != 0))
    return Compact(factor.whole, total, factor.kept)


def _probe(responses: Responses, noise: np.ndarray, demand: Demand) -> Compact:
    """Return the variance of a factor's output for independent `noise` of the given variances."""
    factor, footprint, whole = responses.factor, responses.footprint, responses.whole
    amplitude, key = np.sqrt(noise), demand.number or 0
    teeth = [(amplitude * random_signs(factor.grid, key, seed)).ravel() for seed in (0, 1)]
    trial = None
    if not _is_cheap(factor, footprint, whole):
        trial = _choose_lattice(responses, teeth, demand)
    combs = trial.combs if trial else rectangular_combs(factor.grid, footprint)
    total = responses.sum_of_squares(teeth[0], combs, demand.report)
    if trial:
        weight = 1 if _is_shared(factor, demand) else reciprocal(total) ** 2
        demand.mean_squares.append(_average_where(whole, trial.squared_error * weight, total != 0))
    return Compact(whole, total, factor.kept)


def _is_cheap(factor: Factor, footprint: np.ndarray, whole: Grid) -> bool:
    """Whether combs may as well be so sparse that they are exact."""
    values = prod(footprint.tolist()) * prod(whole.shape)
    return int(np.sum(footprint > 1)) < 2 or not all(factor.kept[-2:]) or values < _CHEAP_VALUES


def _is_shared(factor: Factor, demand: Demand) -> bool:
    """Whether the variance is a share of about 1, so that a small one may be less exact."""
    return demand.number is not None and len(factor.axes) == factor.grid.ndim


def _average_where(grid: Grid, values: np.ndarray, counted: np.ndarray) -> float:
    return grid.dot(values, counted) / max(grid.dot(counted, counted), 1)


def _choose_lattice(responses: Responses, teeth: list[np.ndarray], demand: Demand) -> Trial | None:
    factor, footprint, grid = responses.factor, responses.footprint, responses.grid
    noisy = teeth[0].reshape(grid.local_shape) != 0
    inner = noisy.copy()
    for index, size, margin in zip(
        np.ogrid[grid.local_slices], grid.shape, factor.margins, strict=True
    ):
        inner &= (index >= margin) & (index < size - margin)
    widest = find_widest(grid, factor.blocks, inner)
    tensors = 2 * (sample_tensors(grid, factor.blocks, widest, noisy) + np.diag(responses.spread))
    lattices = LatticeCombs(grid, tensors, footprint, responses.within_levels > 0)

    pilot = lattices.choose(max(lattices.count_within(_PILOT_CORRELATION), _PILOT_COMBS))
    scale = abs(responses.sum_of_squares(teeth[0], pilot, lambda *_: None))
    scale = np.maximum(scale, np.sqrt(scale)) if _is_shared(factor, demand) else scale
    # Beyond a term's share, its variance is mere tails.
    least = 1e-6 if demand.number is None else 1e-3
    scale += least * allreduce_max(grid, [scale.max(initial=0)])[0]
    estimate = ErrorEstimate(
        grid, responses.products, teeth, factor.term.parts, scale, responses.rows_at(widest)
    )
    return fewest_combs(lattices, estimate, demand.tolerance, prod(footprint.tolist()))
