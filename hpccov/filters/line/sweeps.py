"""A field of aspect tensors as chains of dibeta sweeps."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from hpccov.compiling.jit import as_writable
from hpccov.errors import InputError
from hpccov.filters.line import kernels as dibeta
from hpccov.filters.line.chain import Chain, Sweep
from hpccov.filters.line.lines import extend_reach
from hpccov.filters.line.polyads import pack_directions, packed_polyad, unpack_directions
from hpccov.grid.coefficients import Compact, allreduce_any, allreduce_max
from hpccov.grid.grid import Grid
from hpccov.parallel.overlap import Steps
from hpccov.parallel.scratch import Scratch

Block = tuple[tuple[int, ...], Compact]
"""Axes that a tensor couples with each other but with no other, and its entries for them."""


class DibetaSweeps:
    """C = S_n ⋯ S_1, for a list of `sweeps`, which is emptied.

    If `parted`, the sweeps that keep within a level have chains of their own.
    """

    def __init__(
        self,
        grid: Grid,
        sweeps: list[Sweep],
        present: Compact,
        order: int,
        dtype: np.dtype,
        scratch: Scratch,
        parted: bool = False,
    ) -> None:
        self.reach = total_reach(sweeps, grid.ndim)
        kinds = groupby(
            sweeps, lambda one: (one.batch_axes(present), parted and any(one.reach[:-2]))
        )
        series = [list(alike) for _, alike in kinds]
        sweeps.clear()  # A chain lets each sweep go once it has its tables.
        self.chains = [Chain(grid, alike, present, order, dtype, scratch) for alike in series]

    def forward(self, x: np.ndarray, out: np.ndarray) -> Steps:
        """Write C x to `out`, which may be `x`. Both are contiguous, and of this dtype."""
        for chain in self.chains:
            yield from chain.forward(x, out)
            x = out
        if x is not out:
            out[...] = x

    def transpose(self, x: np.ndarray, out: np.ndarray) -> Steps:
        """Write Cᵀ x likewise. `x` has been read by the first pause."""
        for chain in reversed(self.chains):
            yield from chain.transpose(x, out)
            x = out
        if x is not out:
            out[...] = x


def list_sweeps(
    grid: Grid, blocks: Sequence[Block], order: int, colours: Sequence[int], dtype: np.dtype
) -> list[Sweep]:
    """Return a sweep for each colour that has any weight, in the order of `colours`. Collective."""
    sweeps = [sweep for block in blocks for sweep in _sweeps(grid, block, order, dtype)]
    return sorted(sweeps, key=lambda sweep: colours.index(sweep.colour))


def total_reach(sweeps: Sequence[Sweep], ndim: int) -> tuple[int, ...]:
    return tuple(sum(sweep.reach[axis] for sweep in sweeps) for axis in range(ndim))


def blocks_of(grid: Grid, tensor: np.ndarray) -> list[Block]:
    """Split a block's tensors into independent parts, each stored compactly. Collective."""
    d = grid.ndim
    pairs = [(i, j) for i in range(d) for j in range(i)]
    coupled = allreduce_any(grid, [_any(tensor[..., i, j]) for i, j in pairs])
    label = list(range(d))
    for (i, j), linked in zip(pairs, coupled, strict=True):
        if linked:
            label = [label[j] if own == label[i] else own for own in label]
    blocks = []
    for axes in sorted({tuple(a for a in range(d) if label[a] == own) for own in label}):
        entries = tensor if len(axes) == d else tensor[..., np.array(axes)[:, None], axes]
        blocks.append((axes, Compact.of(grid, entries, trailing=2)))
    return blocks


def _any(values: np.ndarray) -> bool:
    # The first slab usually settles it.
    return bool(values[:1].any() or values.any())


def _sweeps(grid: Grid, block: Block, order: int, dtype: np.dtype) -> Iterator[Sweep]:
    axes, tensor = block
    with grid.checking():
        all_codes, all_weights = packed_polyad(tensor.values)
    heaviest = allreduce_max(grid, [weights.max(initial=0) for weights in all_weights])
    for digits, (codes, weights) in enumerate(zip(all_codes, all_weights, strict=True), 1):
        if heaviest[digits - 1] == 0:
            continue
        _refuse_long_kernels(order, heaviest[digits - 1], dtype)
        places = [4 - grid.ndim + axis for axis in axes]
        if places != list(range(4 - len(axes), 4)):
            steps = np.zeros((*codes.shape, 4), np.int16)
            steps[..., places] = unpack_directions(codes)[..., 4 - len(axes) :]
            codes = pack_directions(steps)
        tables = dibeta.tables(order, heaviest[digits - 1])
        reach = np.zeros(4, np.int64)
        extend_reach(as_writable(codes.ravel()), weights.ravel(), tables[0], reach)
        # Nothing lies beyond a closed edge.
        limits = np.where(grid.periodic, np.inf, np.array(grid.shape) - 1)
        cells = np.minimum(allreduce_max(grid, reach[4 - grid.ndim :]), limits)
        colour = sum((digits >> n & 1) << (grid.ndim - 1 - a) for n, a in enumerate(axes[::-1]))
        sweep_reach = tuple(int(n) for n in cells)
        yield Sweep(
            colour, tensor.with_values(codes), tensor.with_values(weights), sweep_reach, tables
        )


def _refuse_long_kernels(order: int, weight: float, dtype: np.dtype) -> None:
    # A kernel's sum is about h^(2p + 1), which has to stay inside the range of the numbers.
    most = min(dibeta.LONGEST_SPAN, (float(np.finfo(dtype).max) / 100) ** (1 / (2 * order + 1)))
    if (span := dibeta.half_span(order, weight)) > most:
        raise InputError(
            f"aspect needs a kernel {span:.3g} steps long; the most is {most:.0f} at order {order} "
            f"in {dtype}. Is it in the squared units of spacing? A Covariance takes any length"
        )
