"""HDF5 files in which each rank reads or writes its own box of a dataset.

A parallel h5py moves the boxes collectively. With a serial one the ranks read side by side and
take turns to write. A box is a tuple of slices, with at most one `...`; it may be empty.
"""

import ctypes
import errno
import io
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.errors import InputError
from hpccov.parallel.atomic_output import PathLike, atomic_output
from hpccov.parallel.failure import together
from hpccov.parallel.rendezvous import Rendezvous

# Debian's h5py picks its serial build unless it recognizes the launcher, and it knows no srun.
if MPI.COMM_WORLD.size > 1:
    os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")

import h5py

Result = TypeVar("Result")
Hyperslab = tuple[Any, ...]

SLAB_BYTES = 2**30
"""The most that one rank moves in one call: MPI-IO counts bytes in 32 bits."""

# Compressed chunks often span several batches, and would be inflated once for each.
_CHUNK_CACHE = {"rdcc_nbytes": 2**26, "rdcc_nslots": 10007}


def is_collective(comm: MPI.Intracomm) -> bool:
    """Whether files on `comm` go through MPI-IO."""
    return comm.size > 1 and bool(h5py.get_config().mpi)


class Reader:
    """An open file. All its methods are collective."""

    def __init__(self, path: PathLike, comm: MPI.Intracomm, file: Any, alone: Any) -> None:
        self.path, self.comm, self._file, self._alone = path, comm, file, alone
        self._latest: tuple[str, Any] = ("", None)

    def inspect(self, function: Callable[[h5py.File], Result]) -> Result:
        """Return on every rank what `function(file)` gives on rank 0: attributes, small arrays."""
        with together(self.comm), _name_read_failures(self.path):
            result = function(self._alone) if self.comm.rank == 0 else None
        return self.comm.bcast(result)

    def read(self, name: str, box: Hyperslab = ()) -> np.ndarray:
        """Return this rank's `box` of a dataset, in the type it is stored in."""
        with together(self.comm), _name_read_failures(self.path):
            if self._latest[0] != name:
                self._latest = name, self._file[name]
            dataset = self._latest[1]
            ranges = box_ranges(box, dataset.shape)
            block = np.empty([len(r) for r in ranges], dataset.dtype)
        # A damaged compressed chunk fails on one rank only, which would strand a collective call.
        plain = dataset.id.get_create_plist().get_nfilters() == 0
        comm = self.comm if is_collective(self.comm) and plain and dataset.size else None
        with together(self.comm), _name_read_failures(self.path):
            _transfer(dataset, dataset.id.read, ranges, block, comm)
        # The view drops h5py's explicit "<" from the type, which mpi4py 3 does not know.
        native = block.dtype.newbyteorder("=")
        return block.astype(native, copy=False).view(native)


class Writer:
    """A file whose datasets are laid out and wait for their values."""

    def __init__(self, path: Path, comm: MPI.Intracomm, file: h5py.File | None) -> None:
        self._path, self.comm, self._file = path, comm, file
        self.aliases: dict[str, str] = {}
        """The datasets that are stored under another name than `write` is given."""

    def write(self, name: str, box: Hyperslab, block: np.ndarray) -> None:
        """Store this rank's `box` of a dataset. Collective."""
        name = self.aliases.get(name, name)
        if self._file is not None:
            with together(self.comm):
                arguments = _prepare_transfer(self._file[name], box, block)
            with together(self.comm):
                _transfer(*arguments, self.comm if self.comm.size > 1 else None)
            return
        for turn in range(self.comm.size):
            with together(self.comm):
                if turn == self.comm.rank and np.size(block):
                    with h5py.File(self._path, "r+", locking=False) as file:
                        _transfer(*_prepare_transfer(file[name], box, block), None)


@contextmanager
def open_file(path: PathLike, comm: MPI.Intracomm) -> Iterator[Reader]:
    """Open a file on all ranks. Collective."""
    # Every rank first opens it alone: a collective open that fails on some ranks hangs.
    with together(comm), _name_read_failures(path):
        alone = h5py.File(path, "r", **_CHUNK_CACHE)
    with alone:
        if not is_collective(comm):
            yield Reader(path, comm, alone, alone)
            return
        with _opened_together(path, "r", comm) as file:
            yield Reader(path, comm, file, alone)


@contextmanager
def create_file(
    path: PathLike,
    comm: MPI.Intracomm,
    define: Callable[[h5py.File], None],
    inputs: Iterable[PathLike] = (),
) -> Iterator[Writer]:
    """Make a file, which appears as `path` when the block ends without an error. Collective.

    `define(file)` runs on rank 0 alone. It writes attributes and small datasets, and calls
    `reserve` for those that the ranks are to fill. `path` may not be one of `inputs`.
    """
    with atomic_output(path, comm, inputs) as draft:
        with together(comm):
            if comm.rank == 0:
                _lay_out(draft, define)
        if is_collective(comm):
            with _opened_together(draft, "r+", comm) as file:
                yield Writer(draft, comm, file)
        elif comm.size == 1:
            with h5py.File(draft, "r+", locking=False) as file:
                yield Writer(draft, comm, file)
        else:
            yield Writer(draft, comm, None)


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> h5py.Dataset:
    """Create a dataset with its space set aside and nothing written. Write every element later."""
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    plan.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return group.create_dataset(name, shape, dtype, dcpl=plan, track_order=True, track_times=False)


def box_ranges(box: Hyperslab, shape: tuple[int, ...]) -> list[range]:
    """Return the indices that `box` takes on each axis of an array."""
    at = box.index(...) if ... in box else len(box)
    before, after = box[:at], box[at + 1 :]
    cuts = (*before, *[slice(None)] * (len(shape) - len(before) - len(after)), *after)
    return [range(size)[cut] for size, cut in zip(shape, cuts, strict=True)]


def _prepare_transfer(
    dataset: h5py.Dataset, box: Hyperslab, block: np.ndarray
) -> tuple[Any, Any, Any, Any]:
    ranges = box_ranges(box, dataset.shape)
    shape = tuple(len(r) for r in ranges)
    values = np.broadcast_to(block, shape) if prod(shape) else np.empty(shape)
    return dataset, dataset.id.write, ranges, np.require(values, dataset.dtype, "C")


def _transfer(
    dataset: h5py.Dataset,
    move: Callable[..., None],
    ranges: list[range],
    block: np.ndarray,
    comm: MPI.Intracomm | None,
) -> None:
    slabs = list(_slabs(ranges, block)) if block.size else []
    plan, rounds = None, len(slabs)
    if comm is not None and ranges:
        plan = h5py.h5p.create(h5py.h5p.DATASET_XFER)
        plan.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
        rounds = comm.allreduce(rounds, op=MPI.MAX)
    for number in range(rounds):
        space = dataset.id.get_space()
        if number < len(slabs):
            part, piece = slabs[number]
            memory = h5py.h5s.create_simple(piece.shape)
            if part:
                starts, steps = tuple(r.start for r in part), tuple(r.step for r in part)
                space.select_hyperslab(starts, piece.shape, steps)
        else:
            # A rank with nothing left still takes part, which h5py's slicing would not.
            piece, memory = np.empty(1, block.dtype), h5py.h5s.create_simple((1,))
            memory.select_none()
            space.select_none()
        move(memory, space, piece, dxpl=plan)


def _slabs(ranges: list[range], block: np.ndarray) -> Iterator[tuple[list[range], np.ndarray]]:
    if block.nbytes <= SLAB_BYTES or block.size == 1:
        yield ranges, block
        return
    # Cutting the first long axis keeps each piece contiguous in memory.
    axis = next(a for a, size in enumerate(block.shape) if size > 1)
    step = max(1, SLAB_BYTES * block.shape[axis] // block.nbytes)
    for start in range(0, block.shape[axis], step):
        cut = slice(start, start + step)
        part = [*ranges[:axis], ranges[axis][cut], *ranges[axis + 1 :]]
        yield from _slabs(part, block[(slice(None),) * axis + (cut,)])


class _ForgivingFile(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one and may crash."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = error
        return size or 0


def _lay_out(path: Path, define: Callable[[h5py.File], None]) -> None:
    with _ForgivingFile(path, "r+") as raw:
        with h5py.File(raw, "w", track_order=True) as file:
            define(file)
        if raw.failure is not None:
            raise raw.failure
        _claim_space(path, raw.fileno())


def _claim_space(path: Path, descriptor: int) -> None:
    # A full disk must show now: some MPI-IO libraries let a failed write pass, or hang on it.
    size = os.fstat(descriptor).st_size
    usage = shutil.disk_usage(path.parent)
    if usage.total and size > usage.free:
        raise OSError(errno.ENOSPC, "")
    # Unlike os.posix_fallocate, this does not write every block where it is not supported.
    with suppress(AttributeError):
        fallocate = ctypes.CDLL(None, use_errno=True).fallocate
        failed = fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size))
        if failed and ctypes.get_errno() in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise OSError(ctypes.get_errno(), "")


# Files that one rank alone has abandoned. Closing one would wait for the others for ever.
_abandoned: list[h5py.File] = []


@contextmanager
def _opened_together(path: PathLike, mode: str, comm: MPI.Intracomm) -> Iterator[h5py.File]:
    file = h5py.File(path, mode, driver="mpio", comm=comm, **_CHUNK_CACHE)
    failing = Rendezvous(comm)
    try:
        yield file
    except BaseException:
        if _abandoned or not failing.all_arrive():
            _abandoned.append(file)
        raise
    finally:
        if not any(file is other for other in _abandoned):
            failing.close()
            file.close()


@contextmanager
def _name_read_failures(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, KeyError) as error:
        code, text = getattr(error, "errno", None), " ".join(str(error).split())
        if "truncated file" in text:
            cause = "the file is truncated"
        elif "signature not found" in text:
            cause = "it is not an HDF5 file"
        elif "unable to lock" in text.lower():
            cause = "another program has it open for writing"
        else:
            cause = os.strerror(code) if code else f"it is damaged or incomplete ({text})"
        raise InputError(f"cannot read {path}: {cause}") from None
