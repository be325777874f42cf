"""G = scale · [P₁C₁  P₂C₂ ⋯], which takes one field on each term's generation to the finest grid.

Generations form a tree, so terms share the transfers that they have in common. Branches and terms
run side by side, so that what they have for one neighbour goes in one message.

A rank takes its own points through all the generations, on windows that overlap its neighbours'.
Only a term's filter needs them added up, so the pauses do not grow with the depth of the tree.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hpccov.covariance.static.terms import FilterSettings, Term
from hpccov.filters.multigrid.hierarchy import Hierarchy, Levels, descent
from hpccov.filters.multigrid.separable_field import Scale
from hpccov.filters.multigrid.transfer import Transfer
from hpccov.parallel.overlap import Steps, side_by_side


@dataclass(eq=False)
class Generation:
    transfer: Transfer | None = None
    """To the next finer one."""
    gathered: bool = False
    """Whether it has moved to fewer ranks. Coarser ones then start from its blocks."""
    terms: list[int] = field(default_factory=list)
    children: list[tuple[Transfer, Generation]] = field(default_factory=list)


class Arrays(NamedTuple):
    blocks: dict[Generation, np.ndarray]
    windows: dict[Generation, np.ndarray]
    parts: list[np.ndarray]
    """One for each term. A generation's first term has the generation's own block."""


class Multigrid:
    """Applies G and Gᵀ in place, to the arrays that `arrays` hands out."""

    def __init__(
        self,
        recipe: FilterSettings,
        hierarchy: Hierarchy,
        terms: Sequence[Term],
        scale: Scale,
        holes: bool,
    ) -> None:
        self._recipe, self._scale = recipe, scale
        self._filters = [term.filter for term in terms]
        self._root = Generation()
        self.edges: dict[tuple[Levels, Levels], Transfer] = {}
        """The transfers, by their (fine, coarse) generations."""
        self._tree: dict[Levels, Generation] = {(0,) * recipe.grid.ndim: self._root}
        for number, term in enumerate(terms):
            for fine, coarse in pairwise(descent(term.levels)[::-1]):
                if coarse not in self._tree:
                    transfer = Transfer(
                        recipe.grid,
                        hierarchy,
                        fine,
                        coarse,
                        recipe.dtype,
                        recipe.scratch,
                        chained=True,
                    )
                    self._tree[coarse] = Generation(transfer, hierarchy.gathers(coarse))
                    self._tree[fine].children.append((transfer, self._tree[coarse]))
                    self.edges[fine, coarse] = transfer
            self._tree[term.levels].terms.append(number)
        # A transfer can scale as it reads, which saves a pass; but NaN in a hole must go first.
        self._scales_first = bool(self._root.terms) or holes

    def arrays(self, finest: np.ndarray) -> Arrays:
        """Return the arrays for one apply, with `finest` as the root's."""
        batch, recipe = finest.shape[: -self._recipe.grid.ndim], self._recipe
        blocks, windows = {self._root: finest}, {self._root: finest}
        parts = [finest] * len(self._filters)
        for generation in self._tree.values():
            if transfer := generation.transfer:
                if generation.terms or generation.gathered:
                    shape = batch + transfer.coarse.local_shape
                    blocks[generation] = recipe.scratch.take(generation, shape, recipe.dtype)
                windows[generation] = transfer.window(batch, blocks.get(generation))
            for n in generation.terms[:1]:
                parts[n] = blocks[generation]
            for n in generation.terms[1:]:
                parts[n] = recipe.scratch.take(("term", n), blocks[generation].shape, recipe.dtype)
        return Arrays(blocks, windows, parts)

    def transpose(self, x: np.ndarray, arrays: Arrays) -> Steps:
        """Write Gᵀ x to the parts."""
        if not self._scales_first:
            return self._down(self._root, x, self._scale, arrays)
        self._scale.multiply(x, arrays.blocks[self._root])
        return self._down(self._root, arrays.blocks[self._root], None, arrays)

    def forward(self, arrays: Arrays) -> Steps:
        """Write G times the parts to the root's array."""
        return self._up(self._root, self._scale, arrays)

    def _down(
        self, generation: Generation, values: np.ndarray, scale: Scale | None, arrays: Arrays
    ) -> Steps:
        """Carry `values`, the generation's window, to its terms and to all coarser ones."""
        transfer, block = generation.transfer, arrays.blocks.get(generation, values)

        def filtered() -> Steps:
            if transfer and not generation.gathered:
                yield from transfer.fold(values, block)
            source = block if transfer else values
            # All have read the source by their first pause, so the term that overwrites it is last.
            terms = generation.terms[::-1]
            yield from side_by_side(
                self._filters[n].transpose(source, arrays.parts[n]) for n in terms
            )

        if transfer and generation.gathered:
            yield from transfer.fold(values, block)
            values = block
        for onward, child in generation.children:
            onward.collect(values, arrays.windows[child], scale)
        works = [
            self._down(child, arrays.windows[child], None, arrays)
            for _, child in generation.children
        ]
        yield from side_by_side(works + [filtered()] * bool(generation.terms))

    def _up(self, generation: Generation, scale: Scale | None, arrays: Arrays) -> Steps:
        """The transpose of `_down`."""
        transfer, window, parts = generation.transfer, arrays.windows[generation], arrays.parts
        block = arrays.blocks.get(generation, window)

        def filtered() -> Steps:
            terms = generation.terms
            yield from side_by_side(self._filters[n].forward(parts[n], parts[n]) for n in terms)
            for n in terms[1:]:
                np.add(block, parts[n], out=block)
            if transfer and not generation.gathered:
                yield from transfer.fill(block, window)

        works = [self._up(child, None, arrays) for _, child in generation.children]
        yield from side_by_side(works + [filtered()] * bool(generation.terms))
        total = block if generation.gathered else window
        for n, (onward, child) in enumerate(generation.children, 1):
            adds, last = bool(generation.terms) or n > 1, n == len(generation.children)
            onward.interpolate(arrays.windows[child], total, adds, scale if last else None)
        if scale and not generation.children:
            scale.multiply(total, total)
        if transfer and generation.gathered:
            yield from transfer.fill(block, window)
