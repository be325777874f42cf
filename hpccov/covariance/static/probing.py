"""The variance diag(U Uᵀ) of one term, as the sum of (U e)² over combs e of signed impulses.

Two teeth whose responses overlap cause an error, which random signs keep small and unbiased.
Where U is a product of factors on separate axes, each factor is probed alone, so the numbers of
probes add instead of multiplying.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise, product
from math import prod
from typing import NamedTuple

import numpy as np

from hpccov.compiling.jit import compile_loop
from hpccov.covariance.static.generations import widest_moments
from hpccov.covariance.static.terms import Term
from hpccov.filters.line.sweeps import Block
from hpccov.filters.multigrid.hierarchy import PADDED, Hierarchy, Levels, descent
from hpccov.filters.multigrid.separable_field import Scale
from hpccov.filters.multigrid.taps import LatticeMap, Taps
from hpccov.filters.multigrid.transfer import Transfer
from hpccov.grid.coefficients import Compact, allreduce_max, collapsed_partition
from hpccov.grid.noise import random_signs
from hpccov.parallel.overlap import complete

Report = Callable[[int, int], None]
Comb = tuple[np.ndarray, ...]

# Values in one batch of probes, on the grid as a whole and for each rank.
_BATCH_VALUES = 2**21
_TRIAL_PROBES = 8
# Probing that takes fewer values than this in all may as well be exact.
_CHEAP_VALUES = 5_000_000


class Demand(NamedTuple):
    """How well a variance is wanted."""

    tolerance: float
    report: Report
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
        whole = _Factor(pair, hierarchy, term.levels, tuple(range(ndim)), (True,) * ndim, splines)
        return Scale.of(whole.variance(noise, demand))
    column, plane = term.weight.column, term.weight.plane
    levels, ndim = term.levels, term.grid.ndim
    for axes in _factors(pair):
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
        factor = _Factor(pair, hierarchy, levels, axes, field.varies)
        result, levels = factor.variance(field.values, demand), factor.finished
        if alone:
            column, plane = result.values, replace(plane, grid=result.grid)
        else:
            plane = result
    return Scale(column, plane)


def _factors(pair: list[Term]) -> Iterator[tuple[int, ...]]:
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


class _Factor:
    """The part of a term's U that acts along `axes`, from generation `levels` to `finished`."""

    def __init__(
        self,
        pair: list[Term],
        hierarchy: Hierarchy,
        levels: Levels,
        axes: tuple[int, ...],
        varies: tuple[bool, ...],
        splines: Sequence[Taps] = (),
    ) -> None:
        term = pair[0]
        recipe, ndim = term.recipe, term.grid.ndim
        parts = [_crop_blocks(one, hierarchy, levels, axes) for one in pair]
        self._term, self._axes, self._blocks = term, axes, [b for part in parts for b in part]
        self._kept = tuple(
            axis in axes or varies[axis] or any(tensor.varies[axis] for _, tensor in self._blocks)
            for axis in range(ndim)
        )
        self._grid = recipe.grid.on(collapsed_partition(hierarchy.partition(levels), self._kept))
        self._filters = [
            (one.filter if len(axes) == ndim else one.sweeps(self._grid, blocks), one.lobes)
            for one, blocks in zip(pair, parts, strict=True)
        ]
        self.finished = tuple(0 if axis in axes else level for axis, level in enumerate(levels))
        own = tuple(level - rest for level, rest in zip(levels, self.finished, strict=True))
        path = [tuple(np.add(step, self.finished).tolist()) for step in descent(own)]
        self._transfers = [
            Transfer(recipe.grid, hierarchy, fine, coarse, recipe.dtype, recipe.scratch, self._kept)
            for coarse, fine in pairwise(path)
        ]
        self._whole = recipe.grid.on(hierarchy.partition(self.finished))
        self._target = self._transfers[-1].fine if self._transfers else self._grid

        self._splines = [LatticeMap(taps, recipe.dtype) for taps in reversed(splines)]
        if splines:
            self._whole = self._target = splines[0].first.grid

        rungs = zip(hierarchy.ladders, own, strict=True)
        splined = np.isin(range(ndim), [taps.axis for taps in splines])
        self._spread = splined / 3 + [a.spread(level) / a.step(level) ** 2 for a, level in rungs]
        reaches = [np.add(one.reach, lobes.reach if lobes else 0) for one, lobes in self._filters]
        # All the interpolations together reach less than four coarse cells.
        span = np.where(np.array(own) > 0, 8, 1) + 3 * splined
        self._footprint = np.minimum(2 * np.max(reaches, axis=0) + span, self._grid.shape)
        busy = int(allreduce_max(self._grid, [prod(self._target.local_shape)])[0])
        self._batch = 4 * int(np.clip(_BATCH_VALUES // (4 * max(busy, 1)), 1, 16))

    def variance(self, noise: np.ndarray, demand: Demand) -> Compact:
        """Return the variance of the output for independent `noise` of the given variances."""
        amplitude, key = np.sqrt(noise), demand.number or 0
        teeth = [amplitude * random_signs(self._grid, key, seed) for seed in (0, 1)]
        periods = self._periods(self._footprint)
        if np.count_nonzero(self._footprint > 1) > 1:
            periods = self._shortest_periods(teeth, demand)
        total = self._sum_of_squares(teeth[0], periods, demand.report)
        return Compact(self._whole, total, self._kept)

    def _shortest_periods(self, teeth: list[np.ndarray], demand: Demand) -> tuple[int, ...]:
        """Widen the combs, from a little under what Gaussian tails would need, until they do."""
        widths = np.sqrt(widest_moments(self._blocks, teeth[0] != 0) + self._spread)
        gaps = widths * np.sqrt(2 * np.log(1 / demand.tolerance)) + 1
        exact = prod(self._footprint)
        if (
            exact <= 2 * prod(self._periods(gaps))
            or exact * prod(self._whole.shape) < _CHEAP_VALUES
        ):
            return self._periods(self._footprint)
        rough = self._periods(np.minimum(gaps, 1.5 * widths + 1))
        scale = self._sum_of_squares(teeth[0], rough, lambda *_: None)
        if demand.number is not None and len(self._axes) == self._grid.ndim:
            # The terms' errors add in squares, so one with a small share may be less exact.
            scale = np.maximum(scale, np.sqrt(scale))
        scale += 1e-3 * allreduce_max(self._grid, [scale.max(initial=0)])[0] + 1e-300
        while self._error(scale, teeth, self._periods(gaps), widths) > demand.tolerance:
            gaps = 1.06 * gaps + 0.3
        return self._periods(gaps)

    def _periods(self, gaps: np.ndarray) -> tuple[int, ...]:
        return tuple(int(n) for n in np.minimum(np.ceil(gaps - 1e-6), self._footprint))

    def _choices(self, periods: tuple[int, ...]) -> list[list[tuple[np.ndarray, bool]]]:
        """Return by axis each phase of a comb: its local indices, and if it has several teeth.

        The first axis is that of the parts of the noise. Every point has exactly one phase.
        """
        choices = [[(np.array([part]), False) for part in range(self._term.parts)]]
        grid = self._grid
        axes = zip(grid.shape, grid.periodic, grid.local_slices, periods, strict=True)
        for size, wraps, cut, period in axes:
            index, count = np.arange(cut.start, cut.stop), period
            phase = index % period
            if wraps:
                # Stretch the periods until a whole number of them goes round.
                turns = size // period
                phase, count = index * turns % size // turns, -(-size // turns)
            choices.append([(np.flatnonzero(phase == n), n + count < size) for n in range(count)])
        return choices

    def _combs(self, periods: tuple[int, ...], only_crowded: bool = False) -> list[Comb]:
        """Return the local indices of each comb, or only of those with the most teeth."""
        phases = []
        for axis in self._choices(periods):
            crowded = [indices for indices, several in axis if several and only_crowded]
            phases.append(crowded or [indices for indices, _ in axis])
        return list(product(*phases))

    def _respond(self, teeth: np.ndarray, combs: list[Comb]) -> tuple[np.ndarray, np.ndarray]:
        """Return the responses of the two terms, which most often are one."""
        term, recipe, responses = self._term, self._term.recipe, []
        for which, (smoother, lobes) in enumerate(self._filters):
            shape = (len(combs), term.parts, *self._grid.local_shape)
            probes = recipe.scratch.take(("probes", which), shape, recipe.dtype)
            probes[...] = 0
            for probe, comb in zip(probes, combs, strict=True):
                probe[np.ix_(*comb)] = teeth[np.ix_(*comb[1:])]
            field = lobes._forward(probes) if lobes else probes[:, 0]
            complete(smoother.forward(field, field))
            for number, transfer in enumerate(self._transfers):
                shape = (len(combs), *transfer.fine.local_shape)
                finer = recipe.scratch.take(("response", which, number), shape, recipe.dtype)
                complete(transfer.prolong(field, finer))
                field = finer
            for spline in self._splines:
                field = spline._forward(field)
            responses.append(field)
        return responses[0], responses[-1]

    def _sum_of_squares(
        self, teeth: np.ndarray, periods: tuple[int, ...], report: Report
    ) -> np.ndarray:
        combs, total = self._combs(periods), np.zeros(self._target.local_shape)
        for start in range(0, len(combs), self._batch):
            some = combs[start : start + self._batch]
            first, second = (
                one.reshape(len(some), total.size) for one in self._respond(teeth, some)
            )
            _add_products(first, second, total.reshape(-1))
            report(start + len(some), len(combs))
        return total

    def _error(
        self,
        scale: np.ndarray,
        teeth: list[np.ndarray],
        periods: tuple[int, ...],
        widths: np.ndarray,
    ) -> float:
        """Estimate the largest error over `scale`, from how a few responses change with signs."""
        if np.array_equal(periods, self._footprint):
            return 0.0
        combs = self._combs(periods, only_crowded=True)
        picks = np.random.default_rng(0).permutation(len(combs))[
            : _TRIAL_PROBES * self._term.parts + len(combs) // 200
        ]
        worst = 0.0
        for start in range(0, len(picks), 4):
            some = [combs[n] for n in picks[start : start + 4]]
            change = np.multiply(*self._respond(teeth[0], some)) - np.multiply(
                *self._respond(teeth[1], some)
            )
            worst = max(worst, (np.abs(change) / scale).max(initial=0))
        # So many probes have teeth that overlap at any one point, and their errors add in squares.
        overlapping = np.prod(np.clip(2 * widths, 1, periods)) * self._term.parts
        # Against exact variances this comes to 1.3 to 8 times the true error. The long tails of
        # diffusion overlap in more probes.
        safety = 3.2 if self._term.recipe.method == "diffusion" else 1.6
        return float(safety * allreduce_max(self._grid, [worst])[0] * np.sqrt(overlapping))


def _crop_blocks(
    term: Term, hierarchy: Hierarchy, levels: Levels, axes: tuple[int, ...]
) -> list[Block]:
    """Return a term's tensors for `axes`, less the pads of the axes that are finished."""
    grid, cuts = term.recipe.grid, []
    for axis, (cut, ladder) in enumerate(zip(grid.local_slices, hierarchy.ladders, strict=True)):
        start = ladder.pad * (cut.start == 0)
        cropped = term.levels[axis] == PADDED and levels[axis] == 0
        cuts.append(slice(start, start + cut.stop - cut.start) if cropped else slice(None))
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


@compile_loop(counts_references=False)
def _add_products(first: np.ndarray, second: np.ndarray, total: np.ndarray) -> None:
    for start in range(0, len(total), 2048):
        part = total[start : start + 2048]
        for field in range(len(first)):
            one, other = first[field, start : start + 2048], second[field, start : start + 2048]
            for n in range(len(part)):
                part[n] += np.float64(one[n]) * other[n]
