"""A term's square root as a product of factors on separate axes, each with a variance."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from hpccov.covariance.static.terms import Term
from hpccov.filters.line.sweeps import Block
from hpccov.filters.multigrid.hierarchy import PADDED, Hierarchy, Levels, descent
from hpccov.filters.multigrid.transfer import Transfer
from hpccov.grid.coefficients import collapsed_partition
from hpccov.grid.grid import Grid


class Factor:
    """The part of a term's U that acts along `axes`, from generation `levels` to `finished`.

    `pair` is the term, and any partner that takes the same noise, which `varies` on some axes.
    """

    def __init__(
        self,
        pair: list[Term],
        hierarchy: Hierarchy,
        levels: Levels,
        axes: tuple[int, ...],
        varies: tuple[bool, ...],
    ) -> None:
        self.pair, self.term, self.axes, self._hierarchy = pair, pair[0], axes, hierarchy
        self.blocks_by_term = parts = [_crop_blocks(one, hierarchy, levels, axes) for one in pair]
        self.blocks, fine = parts[0], self.term.recipe.grid
        varied = np.any([varies, *(tensor.varies for part in parts for _, tensor in part)], axis=0)
        self.kept = tuple(axis in axes or bool(varied[axis]) for axis in range(fine.ndim))
        self.grid = fine.on(collapsed_partition(hierarchy.partition(levels), self.kept))
        self.finished = tuple(0 if axis in axes else level for axis, level in enumerate(levels))
        self.whole = fine.on(hierarchy.partition(self.finished))
        self.own_levels = tuple(np.subtract(levels, self.finished).tolist())
        self.is_finest = max(self.own_levels) <= 0
        rungs = list(zip(hierarchy.ladders, self.own_levels, strict=True))
        self.margins = [
            0 if a.periodic or not n else a.pad if n == PADDED else a.margin * (n < a.top)
            for a, n in rungs
        ]
        """By axis, the points of `grid` that lie beyond each closed edge."""
        self.spread = np.array([a.spread(level) / a.step(level) ** 2 for a, level in rungs])
        """By axis, the second moment that interpolation adds, in the cells of `grid`."""

    def make_transfers(self) -> list[Transfer]:
        """Return the interpolations from `grid` to the generation `finished`, in their order."""
        recipe = self.term.recipe
        path = [tuple(np.add(step, self.finished).tolist()) for step in descent(self.own_levels)]
        rest = recipe.dtype, recipe.scratch, self.kept
        return [
            Transfer(recipe.grid, self._hierarchy, fine, coarse, *rest)
            for coarse, fine in pairwise(path)
        ]

    def cut_pads(self, block: np.ndarray) -> np.ndarray:
        """Return a block of `grid` without the pads of this factor's own axes."""
        padded = [level == PADDED for level in self.own_levels]
        return block[_cut_pads(self.term.recipe.grid, self._hierarchy, padded)]


def split_axes(pair: list[Term]) -> Iterator[tuple[int, ...]]:
    """Yield runs of axes, last first, for which U = U_n ⋯ U_1 with each U_i on one run.

    Then one path leads from any noise to any output, and squares may be summed factor by
    factor. The earlier axes' sweeps must commute with the later axes' interpolation.
    """
    term, blocks = pair[0], [block for one in pair for block in one.blocks]
    stop = ndim = term.grid.ndim
    for cut in range(ndim - 1, 0, -1) if term.recipe.method == "line" and not term.lobes else ():
        earlier = [(axes, tensor) for axes, tensor in blocks if axes[0] < cut]
        coarse = [axis for axis in range(cut, ndim) if term.levels[axis] > 0]
        if not any(axes[-1] >= cut or any(t.varies[a] for a in coarse) for axes, t in earlier):
            yield tuple(range(cut, stop))
            stop = cut
    yield tuple(range(stop))


def _cut_pads(grid: Grid, hierarchy: Hierarchy, axes: Sequence[bool]) -> tuple[slice, ...]:
    """Return the index that takes the pads of some `axes` off this rank's block."""
    cuts = []
    for padded, cut, ladder in zip(axes, grid.local_slices, hierarchy.ladders, strict=True):
        start = ladder.pad * (cut.start == 0)
        cuts.append(slice(start, start + cut.stop - cut.start) if padded else slice(None))
    return tuple(cuts)


def _crop_blocks(
    term: Term, hierarchy: Hierarchy, levels: Levels, axes: tuple[int, ...]
) -> list[Block]:
    """Return a term's tensors for `axes`, less the pads of the axes that are finished."""
    finished = [(own, now) == (PADDED, 0) for own, now in zip(term.levels, levels, strict=True)]
    cuts = _cut_pads(term.recipe.grid, hierarchy, finished)
    return [
        (
            own,
            tensor.with_values(
                tensor.values[
                    tuple(c if v else slice(None) for c, v in zip(cuts, tensor.varies, strict=True))
                ]
            ),
        )
        for own, tensor in term.blocks
        if own[0] in axes
    ]
