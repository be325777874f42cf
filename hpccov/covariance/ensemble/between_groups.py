"""Correlating groups of variables whose localizations U Uᵀ live on different generations.

Between groups the localization is w U_g Q_g Q_hᵀ U_hᵀ, where Q takes one field of noise on the
finest grid to a control vector. Q = A E: E shares the noise among the terms of U by a unit vector
at each point, and A sums each coarse cell's fine noise to unit variance. As |Q| ≤ 1, the whole is
positive semi-definite for w ≤ 1, and each group keeps exactly its own localization.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import prod

import numpy as np

from hpccov.covariance.controls import Controls, stacks_of
from hpccov.covariance.ensemble.common_nodes import MOST_RATIO
from hpccov.covariance.ensemble.node_sums import NodeSums
from hpccov.covariance.static.branches import Branch
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import warn
from hpccov.filters.multigrid.hierarchy import PADDED, Hierarchy, Ladder, Levels
from hpccov.filters.multigrid.taps import Taps
from hpccov.grid.coefficients import allreduce_any, allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.window_exchange import WindowExchange
from hpccov.parallel.overlap import complete


class CellSums:
    """A for one generation. Its margins, beyond a closed edge, are `covered` by no fine cell."""

    def __init__(
        self, fine: Grid, branch: Branch, hierarchy: Hierarchy, levels: Levels, parts: int
    ) -> None:
        self._fine, coarse, self.parts = fine, fine.on(hierarchy.partition(levels)), parts
        bounds = [_bounds(*rung) for rung in zip(hierarchy.ladders, levels, strict=True)]
        for taps in (lattice.taps for lattice in branch.lattices):
            bounds[taps.axis] = np.searchsorted(_find_layers(taps), bounds[taps.axis])
        windows = tuple(
            tuple(pairwise(ends[list(edges)].tolist()))
            for ends, edges in zip(bounds, coarse.partition.edges, strict=True)
        )
        self._exchange = WindowExchange(fine, windows)
        self._counts = [np.diff(b)[cut] for b, cut in zip(bounds, coarse.local_slices, strict=True)]
        cells = np.asarray(prod(np.ix_(*self._counts)))
        self.covered, self._scale = cells > 0, np.maximum(cells, 1) ** -0.5

    def forward(self, fields: np.ndarray) -> np.ndarray:
        sums = self._exchange.window_of(np.ascontiguousarray(fields))
        for axis, counts in enumerate(self._counts, -len(self._counts)):
            # The added zero is what a margin's empty range starts at.
            padded = np.insert(sums, sums.shape[axis], 0, axis)
            sums = np.add.reduceat(padded, np.cumsum(counts) - counts, axis)
        return sums * (self._scale * self.covered)

    def transpose(self, sums: np.ndarray) -> np.ndarray:
        window = sums * self._scale
        for axis, counts in enumerate(self._counts, -len(self._counts)):
            window = np.repeat(window, counts, axis)
        fields = np.empty(sums.shape[: -self._fine.ndim] + self._fine.local_shape)
        complete(self._exchange.fold(window, fields))
        return fields


def _bounds(ladder: Ladder, level: int) -> np.ndarray:
    """Return the fine index at which each point of a level starts, and the last one ends."""
    if ladder.points(level) == 1:
        return np.array([0, ladder.size])
    fine = np.arange(-ladder.size * ladder.periodic, ladder.size)
    position = fine.astype(np.float64)
    for above in [PADDED] if level == PADDED else range(1, level + 1):
        position = ladder.position(above, position)
    return fine[0] + np.searchsorted(position, np.arange(ladder.points(level) + 1) - 0.5 - 1e-6)


def _find_layers(taps: Taps) -> np.ndarray:
    """Return the layer of a lattice that each level lies nearest to, in its highest column."""
    nearest = taps.first.values + abs(taps.weights.values).argmax(axis=-1)
    others = tuple(axis for axis in range(nearest.ndim) if axis != taps.axis)
    grid = taps.first.grid
    layers = np.broadcast_to(nearest.max(axis=others, initial=0), grid.shape[taps.axis])
    return np.maximum.accumulate(allreduce_max(grid, layers))


def _sums_of(grid: Grid, branch: Branch) -> list[CellSums | NodeSums]:
    if term := branch.sampled:
        plain = Hierarchy(term.recipe.grid.partition, (1,) * grid.ndim)
        hierarchy = term.coarsening.hierarchy if term.coarsening else plain
        return [NodeSums(CellSums(grid, branch, hierarchy, term.levels, 1), term)]
    own = branch.sums[0]
    return [CellSums(grid, branch, own.hierarchy, term.levels, term.parts) for term in own.terms]


class Link:
    """Q for one localization, on `(..., count, *local_shape)` stacks of fine noise. Collective."""

    def __init__(self, localization: Covariance) -> None:
        self._grid = localization.grid
        self._sums: list[CellSums | NodeSums] = []
        for branch in localization._model.branches:
            copies = prod(taps.layers for taps in branch.similarities)
            self._sums += _sums_of(self._grid, branch) * copies
        self._controls = Controls(stacks_of(localization.sqrt.domain))
        self._ends = np.cumsum([sums.parts for sums in self._sums])
        self.count, ndim = int(self._ends[-1]), self._grid.ndim
        self.covered = np.concatenate([np.tile(a.covered.ravel(), a.parts) for a in self._sums])
        # A term's response to constant noise shows where it carries the correlation.
        units = np.eye(self.count).reshape(self.count, self.count, *[1] * ndim)
        noise = np.broadcast_to(units, units.shape[:2] + self._grid.local_shape)
        reached = localization.sqrt.apply(self.sum_cells(noise), check=False)
        shares = abs(reached.astype(np.float64)) + 1e-100
        self._shares = shares / np.linalg.norm(shares, axis=0)

    def sum_cells(self, stack: np.ndarray) -> np.ndarray:
        """A."""
        lead = stack.ndim - self._grid.ndim - 1
        pairs = zip(self._sums, np.split(stack, self._ends[:-1], lead), strict=True)
        return np.concatenate([flatten_axes(a.forward(part), lead) for a, part in pairs], axis=-1)

    def spread(self, control: np.ndarray) -> np.ndarray:
        """Aᵀ."""
        pairs = zip(self._sums, self._controls.stacks(control), strict=True)
        return np.concatenate([a.transpose(part) for a, part in pairs], control.ndim - 1)

    def share_out(self, field: np.ndarray) -> np.ndarray:
        """E."""
        return np.expand_dims(field, -self._grid.ndim - 1) * self._shares

    def collect_shares(self, stack: np.ndarray) -> np.ndarray:
        """Eᵀ."""
        return (stack * self._shares).sum(axis=-self._grid.ndim - 1)


def flatten_axes(array: np.ndarray, lead: int) -> np.ndarray:
    """Join all axes after the first `lead`; unlike a size of -1, this suits an empty tile."""
    return array.reshape(*array.shape[:lead], prod(array.shape[lead:]))


def _are_alike(one: Covariance, other: Covariance) -> bool:
    """Whether two square roots make the same field of the same noise. Collective."""
    if one is other or one.sqrt.domain != other.sqrt.domain:
        return one is other
    same = np.allclose(one.sample(1), other.sample(1), rtol=0, atol=1e-10)
    return not allreduce_any(one.grid, [not same])[0]


class Coupling:
    """M with M Mᵀ = 1 on each group's controls and `weight` Q_g Q_hᵀ between them. Collective.

    M takes flat vectors that hold `stacks`. Q is 1 if all groups share one localization, or if
    theirs are `on_one_noise`.
    """

    def __init__(
        self, localizations: Sequence[Covariance], weight: float, on_one_noise: bool
    ) -> None:
        self._weight = weight if len(localizations) > 1 else 0.0
        self._grid = localizations[0]._model.recipe.grid
        differ = self._weight and not on_one_noise
        differ = differ and not all(_are_alike(localizations[0], b) for b in localizations)
        self._links = [Link(one._on_row()) for one in localizations] if differ else []
        branches = [branch for one in localizations for branch in one._model.branches]
        if differ and any(branch.lattices or branch.similarities for branch in branches):
            warn(
                "the groups' localizations differ, and one lies on layers of its own (SimilarIn, "
                "or heights or vertical lengths that differ by column): covariances between groups "
                "may be far too weak. Give them one localization, or `between=0`"
            )
        elif differ and any(branch.sampled for branch in branches):
            warn(
                "on a mesh, or across a pole or fold, the localization between groups is uneven "
                "and up to 0.3 off, unless each group's is one Gaussian, the same on all levels, "
                f"and their lengths differ {MOST_RATIO}-fold at most. Give them one localization, "
                "or `between=0`"
            )
        parts = [stacks_of(one.sqrt.domain) for one in localizations]
        if self._links:
            parts += [[(link.count, self._grid)] for link in self._links] + [[(1, self._grid)]]
        elif self._weight:
            parts.append(parts[0])
        self._groups, self.stacks = len(localizations), [s for part in parts for s in part]
        sizes = [sum(n * prod(grid.local_shape) for n, grid in part) for part in parts]
        self._ends = np.cumsum(sizes)[:-1]

    def squared(self, controls: list[np.ndarray]) -> list[np.ndarray]:
        """Apply M Mᵀ."""
        weight, links = self._weight, self._links
        if not links:
            common = weight * sum(controls)
            return [(1 - weight) * own + common for own in controls]
        fine = [
            link.collect_shares(link.spread(own)) for link, own in zip(links, controls, strict=True)
        ]
        total = sum(fine)
        return [
            own + link.sum_cells(link.share_out(weight * (total - part)))
            for link, own, part in zip(links, controls, fine, strict=True)
        ]

    def forward(self, x: np.ndarray) -> list[np.ndarray]:
        parts, shared, alone = (
            np.split(x, self._ends, -1),
            *np.sqrt([self._weight, 1 - self._weight]),
        )
        if not self._links:
            common = shared * parts[-1] if self._weight else 0
            return [alone * own + common for own in parts[: self._groups]]
        batch, controls = x.shape[:-1], []
        common = shared * parts[-1].reshape(batch + self._grid.local_shape)
        for link, own, fine in zip(self._links, parts, parts[self._groups :], strict=False):
            stack = fine.reshape(*batch, link.count, *self._grid.local_shape)
            stack = stack + link.share_out(common + (alone - 1) * link.collect_shares(stack))
            controls.append(link.sum_cells(stack) + own * ~link.covered)
        return controls

    def transpose(self, controls: list[np.ndarray]) -> np.ndarray:
        shared, alone = np.sqrt([self._weight, 1 - self._weight])
        if not self._links:
            common = [shared * sum(controls)] if self._weight else []
            return np.concatenate([*(alone * own for own in controls), *common], axis=-1)
        margins, stacks, total = [], [], np.zeros(())
        for link, own in zip(self._links, controls, strict=True):
            along = link.collect_shares(stack := link.spread(own))
            margins.append(own * ~link.covered)
            stacks.append(stack + link.share_out((alone - 1) * along))
            total = total + shared * along
        lead = controls[0].ndim - 1
        return np.concatenate([flatten_axes(p, lead) for p in (*margins, *stacks, total)], axis=-1)
