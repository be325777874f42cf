"""Grids on a caller's own blocks, also where those form no rows and columns."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from hashlib import sha256
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hpccov.errors import InputError
from hpccov.grid import block_layout
from hpccov.grid.block_move import BlockMove
from hpccov.grid.coefficients import allreduce_any
from hpccov.grid.grid import Grid, Spacing
from hpccov.grid.measuring import check_shape, per_axis
from hpccov.grid.partition import Box, Partition
from hpccov.operator import Operator
from hpccov.parallel.failure import together
from hpccov.parallel.overlap import complete
from hpccov.parallel.scratch import Scratch


def grid_of_blocks(comm: MPI.Intracomm, shape: Any, periodic: Any, local_slices: Any) -> Grid:
    """Return the grid of `Grid.from_blocks`, as yet with no spacing. Collective."""
    sizes, wraps = check_shape(comm, shape, periodic)
    with together(comm):
        box = block_layout.box_of_slices(sizes, local_slices, comm.rank)
    boxes = np.array(comm.allgather(box))
    with together(comm):
        block_layout.refuse_overlap(boxes, comm.rank)
    with together(comm):
        block_layout.refuse_hole(boxes, sizes)
    partition = block_layout.find_rows_and_columns(boxes, wraps)
    grid = Grid.__new__(Grid)
    grid.comm, grid._has_own_blocks = comm, True
    grid._take(partition or block_layout.lay_tiles_over(boxes, sizes, wraps))
    return grid if partition else LooseBlocks(grid, boxes)


def require_rows_and_columns(grid: Grid) -> None:
    if isinstance(grid, LooseBlocks):
        raise _refusal(grid)


def _refusal(blocks: LooseBlocks) -> InputError:
    return InputError(
        f"this needs blocks that form rows and columns and hold all levels, unlike those of "
        f"{blocks}: only a Covariance takes any blocks"
    )


class LooseBlocks(Grid):
    """Blocks that form no rows and columns. `tiled` is the same grid on tiles that do.

    It has no partition, so whatever would exchange halos on it is refused.
    """

    def __init__(self, tiled: Grid, boxes: np.ndarray) -> None:
        self.comm, self.tiled, self._boxes, self._scratch = tiled.comm, tiled, boxes, Scratch()
        self.shape, self.periodic, self.ndim = tiled.shape, tiled.periodic, tiled.ndim
        self._holes, self._coordinates, self._gaps = None, {}, {}
        self.local_slices = tuple(slice(*ends) for ends in self.box_of(self.comm.rank))
        self.local_shape = tuple(cut.stop - cut.start for cut in self.local_slices)
        self._tiles = np.array([tiled.box_of(rank) for rank in range(self.comm.size)])
        both = np.concatenate([boxes, self._tiles])
        self._split = (np.diff(both)[..., 0] != self.shape).any(axis=0)
        self.move = BlockMove(self.comm, boxes, self._tiles)

    @property
    def partition(self) -> Partition:  # type: ignore[override]
        raise _refusal(self)

    def __repr__(self) -> str:
        return f"Grid({self.shape}, periodic={self.periodic}, ranks={self.comm.size}, loose blocks)"

    def _layout(self) -> Hashable:
        return self._boxes.tobytes(), self.periodic

    def box_of(self, rank: int) -> Box:
        return tuple(map(tuple, self._boxes[rank].tolist()))

    def with_tiled(self, tiled: Grid) -> LooseBlocks:
        """Return these blocks with the geometry of another grid on the same tiles. Collective."""
        grid = copy.copy(self)
        grid._follow(tiled)
        return grid

    def _follow(self, tiled: Grid) -> None:
        self.tiled, self.levels_fall = tiled, tiled.levels_fall
        self.labels = tiled.labels or self.labels
        self.spacing = tuple(map(self.from_tiles, tiled.spacing))
        self._coordinates = {a: self.from_tiles(own) for a, own in tiled._coordinates.items()}

    def _measure(self, spacing: Spacing, levels: ArrayLike | None, times: ArrayLike | None) -> None:
        named = self._name_axes(levels, times)
        if isinstance(spacing, list | tuple) and len(spacing) == 2 == self.ndim - len(named):
            spacing = [1.0] * len(named) + list(spacing)
        self._follow(self.with_spacing(spacing).with_coordinates(named).tiled)

    def with_spacing(self, spacing: Spacing) -> LooseBlocks:
        with together(self.comm):
            steps = enumerate(per_axis("spacing", spacing, self.ndim))
        moved = [self._axis_to_tiles(f"spacing of axis {axis}", own, axis) for axis, own in steps]
        return self.with_tiled(self.tiled.with_spacing(moved))

    def with_coordinates(self, coordinates: Mapping[int, ArrayLike]) -> LooseBlocks:
        moved = {
            axis: self._axis_to_tiles("levels" if axis == self.ndim - 3 else "times", own, axis)
            for axis, own in coordinates.items()
        }
        return self.with_tiled(self.tiled.with_coordinates(moved))

    def with_positions(self, lat: ArrayLike, lon: ArrayLike) -> LooseBlocks:
        self.require_same("the numbers of axes of lat", np.ndim(lat) == 1)
        if np.ndim(lat) != 1:
            upper = (0,) * (self.ndim - 2)
            fields = (self.to_tiles(*pair) for pair in (("lat", lat), ("lon", lon)))
            lat, lon = (own[upper] if own.ndim == self.ndim else own for own in fields)
        return self.with_tiled(self.tiled.with_positions(lat, lon))

    def _axis_to_tiles(self, name: str, value: ArrayLike, axis: int) -> np.ndarray:
        with self.checking():
            values = self.align(name, value)
        if values.ndim == 1:
            values = values.reshape([-1 if own == axis else 1 for own in range(self.ndim)])
        return self.to_tiles(name, values)

    def to_tiles(self, name: str, value: Any, trailing: int = 0) -> np.ndarray:
        """Return a coefficient of the blocks as one of `tiled`. Collective."""
        with self.checking():
            values = self.align(name, value, trailing)
            if values.ndim < trailing:
                raise InputError(f"{name} has shape {values.shape}, with too few axes")
            block = self.block(name, values, trailing)
        self.require_same(f"the last axes of {name}", block.shape[self.ndim :])
        sizes = zip(values.shape[::-1][trailing:], self.shape[::-1], strict=False)
        if self._is_common(values, all(n in (1, whole) for n, whole in sizes)):
            return values
        return self._move_coefficient(block, self._boxes, self._tiles)

    def from_tiles(self, values: np.ndarray) -> np.ndarray:
        """Return a coefficient of `tiled`, with all its axes, as one of the blocks. Collective."""
        sizes = zip(values.shape, self._split, strict=False)
        if self._is_common(values, all(n == 1 or not split for n, split in sizes)):
            return values
        return self._move_coefficient(values, self._tiles, self._boxes)

    def _is_common(self, values: np.ndarray, whole: bool) -> bool:
        """Whether all ranks have the same array, and on each it stands for the `whole` grid."""
        mark = whole and (values.shape, sha256(values.tobytes()).digest())
        return len(set(self.comm.allgather(mark))) == 1 and whole

    def _move_coefficient(self, block: np.ndarray, *sides: np.ndarray) -> np.ndarray:
        # One value on a split axis may still differ from rank to rank.
        varies = self._split | allreduce_any(self, [n != 1 for n in block.shape[: self.ndim]])
        here, there = (np.where(varies[:, None], boxes, (0, 1)) for boxes in sides)
        start, end = (tuple(np.diff(boxes[self.comm.rank]).ravel()) for boxes in (here, there))
        tail, own = block.shape[self.ndim :], range(self.ndim, block.ndim)
        source = np.moveaxis(np.broadcast_to(block, start + tail), own, range(len(own)))
        target = np.empty(tail + end)
        complete(BlockMove(self.comm, here, there).forth(source, target))
        target = np.ascontiguousarray(np.moveaxis(target, range(len(own)), own))
        return target > 0 if block.dtype == bool else target

    def work_tile(self, x: np.ndarray) -> np.ndarray:
        """Return an array on `tiled` for the fields `x`, valid until the next is asked for."""
        return self._scratch.take("tile", x.shape[: -self.ndim] + self.tiled.local_shape, x.dtype)


class FromTiles(Operator):
    """An operator onto the tiles of loose blocks, as one onto the blocks."""

    def __init__(self, blocks: LooseBlocks, onto_tiles: Operator) -> None:
        self._inner, self._blocks = onto_tiles, blocks
        self.domain, self.codomain = onto_tiles.domain, blocks

    def _forward(self, x: np.ndarray) -> np.ndarray:
        tile, blocks = self._inner._forward(x), self._blocks
        out = np.empty(tile.shape[: -blocks.ndim] + blocks.local_shape, tile.dtype)
        complete(blocks.move.back(tile, out))
        return out

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        tile = self._blocks.work_tile(y)
        complete(self._blocks.move.forth(y, tile))
        return self._inner._transpose(tile)
