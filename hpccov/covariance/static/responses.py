"""The responses of a factor of a term's square root to combs of impulses."""

from collections.abc import Callable, Iterator, Sequence
from math import prod

import numpy as np

from hpccov.compiling.jit import compile_loop
from hpccov.covariance.static.asked import Point
from hpccov.covariance.static.combs import Combs
from hpccov.covariance.static.factors import Factor
from hpccov.covariance.static.terms import Term
from hpccov.filters.line.sweeps import Block
from hpccov.filters.multigrid.taps import LatticeMap, Taps
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.point_values import make_impulses
from hpccov.parallel.overlap import complete

Report = Callable[[int, int], None]

# Values in one batch of probes, for each rank.
_BATCH_VALUES = 2**21


class Responses:
    """Sends combs through a `factor`, and on through any `splines`, outermost first. Collective."""

    def __init__(self, factor: Factor, splines: Sequence[Taps] = ()) -> None:
        self.factor, self.term, self.grid = factor, factor.term, factor.grid
        term, recipe = self.term, self.term.recipe
        parted = len(factor.pair) == 1 and _tilts_out_of_levels(term, factor.blocks)
        whole = len(factor.axes) == self.grid.ndim and not parted
        self._filters = [
            (one.filter if whole else one.sweeps(self.grid, blocks, parted), one.lobes)
            for one, blocks in zip(factor.pair, factor.blocks_by_term, strict=True)
        ]
        self._chains = self._filters[0][0].chains if parted else []  # type: ignore[union-attr]
        leaving = [n for n, chain in enumerate(self._chains) if any(chain.widths[:-2])]
        self.within_levels = min(leaving, default=0) * any(c.widths[-3] for c in self._chains)
        """How many first chains keep within levels, and so can serve several combs at once."""
        # If all that follows the filter is to drop its pads, that can wait for the sum.
        self._crops = factor.is_finest and not splines
        self._transfers = [] if self._crops else factor.make_transfers()
        self._splines = [LatticeMap(taps, recipe.dtype) for taps in reversed(splines)]
        self.whole = splines[0].first.grid if splines else factor.whole
        last = self._transfers[-1].fine if self._transfers else self.grid
        self._reached = (self.whole if splines else last).local_shape

        splined = np.isin(range(self.grid.ndim), [taps.axis for taps in splines])
        self.spread = splined / 3 + factor.spread
        reaches = [np.add(one.reach, lobes.reach if lobes else 0) for one, lobes in self._filters]
        # All the interpolations together reach less than four coarse cells.
        span = np.where(np.array(factor.own_levels) > 0, 8, 1) + 3 * splined
        self.footprint = np.minimum(2 * np.max(reaches, axis=0) + span, self.grid.shape)
        busy = int(allreduce_max(self.grid, [prod(self._reached)])[0])
        self._batch = 4 * int(np.clip(_BATCH_VALUES // (4 * max(busy, 1)), 1, 16))

    def rows_at(self, points: list[Point]) -> Iterator[np.ndarray]:
        for point in points:
            row = make_impulses(self.grid, point, self.term.recipe.dtype)
            complete(self._filters[0][0].transpose(row, row))
            yield row.ravel().astype(float)

    def products(
        self, teeth: np.ndarray, combs: Combs, numbers: np.ndarray
    ) -> Iterator[np.ndarray]:
        for start in range(0, len(numbers), self._batch):
            some = numbers[start : start + self._batch]
            yield from map(self._finish, np.multiply(*self._respond(teeth, combs, some)))

    def _respond(
        self, teeth: np.ndarray, combs: Combs, numbers: Sequence[int] | np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat responses of the two terms, which most often are one."""
        parts, recipe, responses = self.term.parts, self.term.recipe, []
        for which, (smoother, lobes) in enumerate(self._filters):
            probes = recipe.scratch.take(
                ("probes", which), (len(numbers), parts, teeth.size), recipe.dtype
            )
            probes[...] = 0
            for probe, number in zip(probes, numbers, strict=True):
                points = combs.teeth(number // parts)
                probe[number % parts, points] = teeth[points]
            probes = probes.reshape(len(numbers), parts, *self.grid.local_shape)
            field = lobes._forward(probes) if lobes else probes[:, 0]
            complete(smoother.forward(field, field))
            responses.append(self._interpolate(field, which))
        return responses[0], responses[-1]

    def _interpolate(self, field: np.ndarray, which: int) -> np.ndarray:
        recipe = self.term.recipe
        for number, transfer in enumerate(self._transfers):
            shape = (len(field), *transfer.fine.local_shape)
            finer = recipe.scratch.take(("response", which, number), shape, recipe.dtype)
            complete(transfer.prolong(field, finer))
            field = finer
        for spline in self._splines:
            field = spline._forward(field)
        return field.reshape(len(field), prod(self._reached))

    def _respond_by_phase(
        self, teeth: np.ndarray, combs: Combs, numbers: range
    ) -> Iterator[np.ndarray]:
        """Yield the responses to all phases of some combs, which share the sweeps within levels."""
        scratch, phases = self.term.recipe.scratch, combs.phases
        shape, dtype = (len(numbers), *self.grid.local_shape), self.term.recipe.dtype
        together, field = (scratch.take(("probes", n), shape, dtype) for n in range(2))
        together[...] = 0
        for probe, number in zip(together, numbers, strict=True):
            points = combs.teeth(number * phases, phases)
            probe.reshape(-1)[points] = teeth[points]
        for chain in self._chains[: self.within_levels]:
            complete(chain.forward(together, together))
        one = scratch.take(("probes", 2), shape, dtype)
        one[...] = 0
        for phase in range(phases):
            source, levels = one, (..., slice(phase, None, phases), slice(None), slice(None))
            one[levels] = together[levels]
            for chain in self._chains[self.within_levels :]:
                complete(chain.forward(source, field))
                source = field
            one[levels] = 0
            yield self._interpolate(field, 0)

    def _finish(self, flat: np.ndarray) -> np.ndarray:
        field = flat.reshape(self._reached)
        return self.factor.cut_pads(field) if self._crops else field

    def sum_of_squares(self, teeth: np.ndarray, combs: Combs, report: Report) -> np.ndarray:
        total = np.zeros(prod(self._reached))
        numbers = range(combs.count * self.term.parts // combs.phases)
        for start in range(0, len(numbers), self._batch):
            some = numbers[start : start + self._batch]
            if combs.phases == 1:
                _add_products(*self._respond(teeth, combs, some), total)
            else:
                for responses in self._respond_by_phase(teeth, combs, some):
                    _add_products(responses, responses, total)
            report((start + len(some)) * combs.phases, len(numbers) * combs.phases)
        return self._finish(total)


def _tilts_out_of_levels(term: Term, blocks: Sequence[Block]) -> bool:
    tilts = any(len(axes) > 2 and term.grid.ndim - 3 in axes for axes, _ in blocks)
    return tilts and term.recipe.method == "line" and not (term.lobes or term.grid.periodic[-3])


@compile_loop(counts_references=False)
def _add_products(first: np.ndarray, second: np.ndarray, total: np.ndarray) -> None:
    for start in range(0, len(total), 2048):
        part = total[start : start + 2048]
        for field in range(len(first)):
            one, other = first[field, start : start + 2048], second[field, start : start + 2048]
            for n in range(len(part)):
                part[n] += np.float64(one[n]) * other[n]
