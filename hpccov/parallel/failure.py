"""Failing together: an error on one rank never leaves the others waiting."""

import os
import pickle
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import TracebackType
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputError

Error = TypeVar("Error", bound=BaseException)

# What each launcher tells its processes: (name, their number, this one's rank). The
# innermost launcher comes first, since mpirun may itself run inside a SLURM step.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH, Intel MPI, srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)

# How long a rank stays silent so that the reporting rank can speak and end the job.
_GRACE_SECONDS = 3.0


def communicator(comm: MPI.Intracomm | None = None) -> MPI.Intracomm:
    """Return `comm`, or the world for None, and make an uncaught error end every rank."""
    if comm is None:
        _refuse_foreign_launcher()
        comm = MPI.COMM_WORLD
    elif not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise InputError(f"comm must be an mpi4py intracommunicator or None, not {comm!r}")
    if MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_errors()
    return comm


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank what the lowest failing rank raised in the block. Collective.

    The block itself must not communicate: a rank that failed would not take part.
    """
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    copy = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    if failure is not None and comm.rank == first:
        raise mark_shared(failure, reporter=True)
    raise mark_shared(copy, reporter=False)


def require_alike(comm: MPI.Intracomm, name: str, value: object) -> None:
    """Raise InputError on every rank unless `value` prints alike on all. Collective."""
    digest = zlib.crc32(repr(value).encode())
    extremes = np.array([digest, -digest])
    comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
    if extremes[0] != -extremes[1]:
        values = comm.allgather(repr(value))
        rank = next(r for r, other in enumerate(values) if other != values[0])
        problem = f"{name} differ: {values[0]} on rank 0, {values[rank]} on rank {rank}"
        raise mark_shared(InputError(problem), reporter=comm.rank == 0)


def mark_shared(error: Error, reporter: bool) -> Error:
    """Mark `error` as raised on every rank, and say whether this rank is to report it."""
    error.hpccov_reporter = reporter  # type: ignore[attr-defined]
    return error


def await_turn_to_report(error: BaseException) -> None:
    """Return once this rank should print `error`; a rank ahead of it ends the job first.

    Ranks that fail alike without having agreed on it would otherwise all speak at once.
    """
    if not getattr(error, "hpccov_reporter", MPI.COMM_WORLD.rank == 0):
        time.sleep(_GRACE_SECONDS + 0.5 * min(MPI.COMM_WORLD.rank, 8))


def abort(status: int) -> None:
    """End every rank of the job now."""
    sys.stdout.flush()
    sys.stderr.flush()
    # Launchers drop output that is still in their pipes when the abort reaches them.
    time.sleep(0.2)
    MPI.COMM_WORLD.Abort(status)


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@cache
def _abort_on_uncaught_errors() -> None:
    previous = sys.excepthook

    def report_and_abort(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if MPI.Is_finalized():
            return previous(kind, error, trace)
        await_turn_to_report(error)
        previous(kind, error, trace)
        abort(2 if isinstance(error, InputError) else 1)

    sys.excepthook = report_and_abort


def _refuse_foreign_launcher() -> None:
    if MPI.COMM_WORLD.size > 1:
        return
    for launcher, size_variable, rank_variable in _LAUNCHERS:
        size = os.environ.get(size_variable, "")
        if not size.isdigit():
            continue
        if int(size) == 1:
            return
        library = " ".join(MPI.Get_library_version().split(",")[0].split()[:3])
        error = InputError(
            f"{launcher} started {size} processes, but each is rank 0 of 1: the launcher does "
            f"not match mpi4py's MPI ({library}). Use that MPI's own mpirun, or srun with "
            f"--mpi=pmix (Open MPI) or --mpi=pmi2 (MPICH). To run independent copies on "
            f"purpose, unset {size_variable}"
        )
        raise mark_shared(error, reporter=os.environ.get(rank_variable, "0") == "0")
