"""Telling apart the patterns of missing points in a batch of fields."""

import hashlib

import numpy as np
from mpi4py import MPI


def mark_patterns(comm: MPI.Intracomm, missing: np.ndarray | None, count: int) -> np.ndarray:
    """Return `(2, count)`: how many points each field lacks, and a hash of which. Collective."""
    marks = np.zeros((2, count), np.int64)
    if missing is not None:
        marks[0] = [np.count_nonzero(own) for own in missing]
        for number in np.flatnonzero(marks[0]):
            data = np.packbits(missing[number]).tobytes() + str(comm.rank).encode()
            marks[1, number] = int.from_bytes(hashlib.sha256(data).digest()[:5])
    comm.Allreduce(MPI.IN_PLACE, marks)
    return marks
