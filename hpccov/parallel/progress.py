"""Reports of progress, which go to the logger "hpccov", and the time that work takes."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

LOG = logging.getLogger("hpccov")
ProgressCallback = Callable[[str, int, int], None]


class Progress:
    """Call it with (label, done, total). Rank 0 logs that, once work has lasted a few seconds."""

    def __init__(self) -> None:
        self._due = time.monotonic() + 3
        # A log keeps every line, so it gets fewer.
        self._interval = 2 if sys.stderr.isatty() else 10

    def __call__(self, label: str, done: int, total: int) -> None:
        if MPI.COMM_WORLD.rank == 0 and time.monotonic() >= self._due:
            self._due = time.monotonic() + self._interval
            LOG.info("%s: %d of %d", label, done, total)


class Stopwatch:
    """Adds up the seconds spent under each of some names."""

    def __init__(self, *names: str) -> None:
        self._seconds = dict.fromkeys(names, 0.0)

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[name] += time.perf_counter() - start

    def seconds(self, comm: MPI.Intracomm) -> dict[str, float]:
        """Return the slowest rank's total for each name. Collective."""
        return {n: round(comm.allreduce(s, op=MPI.MAX), 4) for n, s in self._seconds.items()}
