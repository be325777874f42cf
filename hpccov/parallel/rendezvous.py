"""Finding out, after an error, whether the other ranks have failed too."""

import time

from mpi4py import MPI


class Rendezvous:
    """A meeting point apart from all other traffic on `comm`. Making one is collective."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm.Dup()

    def all_arrive(self, seconds: float = 1.0) -> bool:
        """Whether every rank calls this in time. If not, the job can only be aborted."""
        request, deadline = self._comm.Ibarrier(), time.monotonic() + seconds
        while not request.Test():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.002)
        return True

    def claim_report(self) -> None:
        """Tell rank 0 that this rank has explained the abort that is coming."""
        self._claim = self._comm.Isend(b"", dest=0)

    def report_claimed(self) -> bool:
        """Whether some rank has claimed the report. For any thread of rank 0."""
        return MPI.Query_thread() == MPI.THREAD_MULTIPLE and self._comm.Iprobe()

    def close(self) -> None:
        self._comm.Free()
