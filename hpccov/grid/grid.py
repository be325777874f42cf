"""A grid, split over the ranks of a communicator."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from hpccov.errors import InputError, PointError, finite_array, real_array, require, whole_number
from hpccov.grid.coordinates import measure_meridians
from hpccov.grid.partition import Partition, index_of
from hpccov.operator import Space
from hpccov.parallel.failure import communicator, mark_shared, together
from hpccov.parallel.finite import require_finite

Spacing = ArrayLike | Sequence[ArrayLike]


class Grid(Space):
    """A grid whose last two axes are split over ranks. Collective.

    Parameters
    ----------
    shape
        The points along 1 to 4 axes: `(t, z, y, x)`, or a tail of that.
    spacing
        The distance between points, in the unit that lengths will have: one value, or one for each
        axis. An axis's value may be an array, 1-D along it or broadcasting against the grid.
    periodic
        Whether the axes wrap: one value, or one for each.
    comm
        The ranks to split it over; by default all.
    """

    comm: MPI.Intracomm

    def __init__(
        self,
        shape: int | Sequence[int],
        spacing: Spacing = 1.0,
        periodic: bool | Sequence[bool] = False,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self.comm = communicator(comm)
        with together(self.comm):
            sizes = tuple(
                whole_number("shape", n, 1) for n in np.atleast_1d(np.asarray(shape, "O"))
            )
            if not 1 <= len(sizes) <= 4:
                raise InputError(f"shape must have 1 to 4 axes, not {len(sizes)}")
            flags = _per_axis("periodic", periodic, len(sizes))
            if any(flag not in (True, False) for flag in flags):
                raise InputError(f"periodic must be True or False, not {periodic!r}")
            wraps = tuple(bool(flag) for flag in flags)
        self.require_same("shape and periodic", (sizes, wraps))
        self._take(Partition.balanced(sizes, wraps, self.comm.size))
        self.spacing = self._local_spacing(spacing)

    @classmethod
    def from_lat_lon(
        cls, lat: ArrayLike, lon: ArrayLike, comm: MPI.Intracomm | None = None
    ) -> Grid:
        """Return the `(lat, lon)` grid on the Earth, spaced in metres. Collective.

        It wraps if the longitudes circle the globe, and a pole row is as wide as its cap.

        Parameters
        ----------
        lat, lon
            All the latitudes and longitudes in degrees, 1-D, rising or falling, even or not.
        comm
            The ranks to split it over; by default all.
        """
        with together(comm := communicator(comm)):
            north, east = finite_array("lat", lat), finite_array("lon", lon)
            if (north.ndim, east.ndim) != (1, 1) or not (north.size and east.size):
                raise InputError(f"lat and lon must be 1-D, not {north.shape} and {east.shape}")
            dy, dx, _, wraps, repeats = measure_meridians(north, east, ("lat", "lon"))
            if repeats:
                raise InputError(f"lon goes round more than once: leave out its last {repeats}")
        return cls((north.size, east.size), (dy, dx), (False, wraps), comm)

    def _take(self, partition: Partition) -> None:
        self.partition = partition
        self._holes: np.ndarray | None = None
        self.shape, self.periodic = partition.shape, partition.periodic
        self.ndim = len(self.shape)
        box = partition.box(self.comm.rank)
        self.local_slices = tuple(slice(start, stop) for start, stop in box)
        self.local_shape = tuple(stop - start for start, stop in box)

    def on(self, partition: Partition) -> Grid:
        """Return a grid of unit spacing with another partition, over the same ranks."""
        grid = copy.copy(self)
        grid._take(partition)
        grid.spacing = (np.ones((1,) * grid.ndim),) * grid.ndim
        return grid

    def with_spacing(self, spacing: Spacing) -> Grid:
        """Return this grid with another spacing. Collective.

        Parameters
        ----------
        spacing
            As for a new grid, but an array may also be this rank's block.
        """
        grid = copy.copy(self)
        grid.spacing = self._local_spacing(spacing)
        return grid

    def with_holes(self, holes: np.ndarray) -> Grid:
        """Return this grid as the space of fields that may hold anything where `holes` is true."""
        grid = copy.copy(self)
        grid._holes = holes
        return grid

    @property
    def mask(self) -> np.ndarray | None:
        """True where this space's fields have data, or None if they have everywhere."""
        return None if self._holes is None else ~self._holes

    def intersect(self, other: Space) -> Grid:
        assert isinstance(other, Grid)
        if self._holes is None or other._holes is None:
            return self if self._holes is None else other
        return self.with_holes(self._holes & other._holes)

    def __repr__(self) -> str:
        return f"Grid({self.shape}, periodic={self.periodic}, ranks={self.comm.size})"

    def __eq__(self, other: object) -> bool:
        """Grids are equal when their fields are laid out alike."""
        return isinstance(other, Grid) and self.partition == other.partition

    def __hash__(self) -> int:
        return hash(self.partition)

    def scatter(self, whole: ArrayLike | None) -> np.ndarray:
        """Return this rank's block of a whole field. Collective.

        Parameters
        ----------
        whole
            `(..., *shape)` on rank 0. It is not read on the others.
        """
        with together(self.comm):
            if self.comm.rank == 0:
                array = np.asarray(whole)
                if array.shape[-self.ndim :] != self.shape:
                    raise InputError(f"whole has shape {array.shape}; it must end in {self.shape}")
        batch, dtype = self.comm.bcast(
            (array.shape[: -self.ndim], array.dtype) if self.comm.rank == 0 else None
        )
        block = np.empty(batch + self.local_shape, dtype)
        channel = duplicate_comm(self.comm)
        if self.comm.rank > 0:
            for piece in _pieces(block):
                channel.Recv(piece, source=0)
            return block
        for rank in range(1, self.comm.size):
            for piece in _pieces(np.ascontiguousarray(array[self._index_of(rank)])):
                channel.Send(piece, dest=rank)
        block[...] = array[self._index_of(0)]
        return block

    def gather(self, x: ArrayLike) -> np.ndarray | None:
        """Return a whole field on rank 0, and None elsewhere. Collective.

        Parameters
        ----------
        x
            This rank's block, `(..., *local_shape)`.
        """
        with together(self.comm):
            block = np.ascontiguousarray(x)
            batch = self.batch_shape(block)
        self.require_same("the batch axes and dtype of x", (batch, block.dtype.str))
        channel = duplicate_comm(self.comm)
        if self.comm.rank > 0:
            for piece in _pieces(block):
                channel.Send(piece, dest=0)
            return None
        whole = np.empty(batch + self.shape, block.dtype)
        whole[self._index_of(0)] = block
        for rank in range(1, self.comm.size):
            target = whole[self._index_of(rank)]
            received = np.empty(target.shape, block.dtype)
            for piece in _pieces(received):
                channel.Recv(piece, source=rank)
            target[...] = received
        return whole

    def _index_of(self, rank: int) -> tuple[Any, ...]:
        return index_of(self.partition.box(rank))

    def batch_shape(self, x: np.ndarray) -> tuple[int, ...]:
        """Return the leading axes of a field, refusing an array that is not one."""
        if x.shape[-self.ndim :] != self.local_shape:
            raise InputError(
                f"x has shape {x.shape}; on rank {self.comm.rank} it must end in "
                f"the grid's local_shape {self.local_shape}"
            )
        return x.shape[: -self.ndim]

    def checked(self, x: ArrayLike) -> np.ndarray:
        with self.checking():
            field = real_array("x", x)
            batch = self.batch_shape(field)
            require_finite("x", field, self._holes)
        self.require_same("the batch axes and dtype of x", (batch, field.dtype.name))
        return field

    @contextmanager
    def checking(self) -> Iterator[None]:
        """`together`, with the local index of a PointError moved to the grid's. Collective."""
        with together(self.comm):
            try:
                yield
            except PointError as error:
                starts = (0,) * len(error.index) + tuple(s.start for s in self.local_slices)
                index = [i + s for i, s in zip(error.index[::-1], starts[::-1], strict=False)]
                raise PointError(error.problem, index[::-1]) from None

    def require_same(self, name: str, value: object) -> None:
        """Raise InputError on every rank unless `value` prints alike on all. Collective."""
        digest = zlib.crc32(repr(value).encode())
        extremes = np.array([digest, -digest])
        self.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
        if extremes[0] != -extremes[1]:
            values = self.comm.allgather(repr(value))
            rank = next(r for r, other in enumerate(values) if other != values[0])
            problem = f"{name} differ: {values[0]} on rank 0, {values[rank]} on rank {rank}"
            raise mark_shared(InputError(problem), reporter=self.comm.rank == 0)

    def block(self, name: str, array: np.ndarray, trailing: int = 0) -> np.ndarray:
        """Return this rank's part of a coefficient, with one axis for each of the grid's.

        Each axis of `array` has length 1, the local length or the global one, and `trailing`
        further axes follow. Axes of length 1 stay so: a constant costs no memory.
        """
        lead = array.ndim - trailing
        padded = array.reshape((1,) * (self.ndim - lead) + array.shape)
        sizes = list(zip(padded.shape, self.local_shape, self.shape, strict=False))
        if lead > self.ndim or any(n not in (1, local, whole) for n, local, whole in sizes):
            raise InputError(
                f"{name} has shape {array.shape}, which does not broadcast against "
                f"rank {self.comm.rank}'s block {self.local_shape} of the grid {self.shape}"
            )
        cuts = zip(sizes, self.local_slices, strict=True)
        return padded[tuple(slice(None) if n in (1, local) else cut for (n, local, _), cut in cuts)]

    def local_mask(self, mask: ArrayLike | None) -> np.ndarray:
        """Return this rank's part of a mask, true where there is data, as `block` does."""
        values = self.block("mask", real_array("mask", True if mask is None else mask))
        require((values == 0) | (values == 1), "mask is neither true nor false", values)
        return values > 0

    def _local_spacing(self, spacing: Spacing) -> tuple[np.ndarray, ...]:
        local = []
        with self.checking():
            for axis, value in enumerate(_per_axis("spacing", spacing, self.ndim)):
                name = f"spacing of axis {axis}"
                steps = real_array(name, value)
                if steps.ndim == 1:
                    steps = steps.reshape((-1,) + (1,) * (self.ndim - 1 - axis))
                steps = self.block(name, steps) if steps.ndim else steps
                require(finite_array(name, steps) > 0, f"{name} is not positive", steps)
                local.append(self.block(name, steps).astype(np.float64))
        return tuple(local)


_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, duplicate: duplicate.Free())


def duplicate_comm(comm: MPI.Intracomm) -> MPI.Intracomm:
    """Return our own duplicate of `comm`, so that no message of ours meets the caller's.

    Collective the first time.
    """
    duplicate: Any = comm.Get_attr(_PRIVATE)
    if duplicate is None:
        duplicate = comm.Dup()
        comm.Set_attr(_PRIVATE, duplicate)
    return duplicate


def _pieces(array: np.ndarray, most: int = 2**30) -> Iterator[np.ndarray]:
    # MPI counts are 32-bit.
    flat = array.reshape(-1).view(np.uint8)
    return (flat[start : start + most] for start in range(0, flat.size, most))


def _per_axis(name: str, value: Any, ndim: int) -> list[Any]:
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return [value] * ndim
    if ndim == 1 and isinstance(value, np.ndarray) and name == "spacing":
        return [value]
    if len(value) != ndim:
        raise InputError(f"{name} has {len(value)} values for a grid of {ndim} axes")
    return list(value)


def require_grid(grid: object) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, not {grid!r:.60}")
