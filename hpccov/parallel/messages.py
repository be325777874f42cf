"""Messages between two ranks: a communicator of our own, and pieces that MPI can count."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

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


def split_message(array: np.ndarray, most: int = 2**30) -> Iterator[np.ndarray]:
    """Return views of an array's bytes, each few enough for MPI's 32-bit counts."""
    flat = array.reshape(-1).view(np.uint8)
    return (flat[start : start + most] for start in range(0, flat.size, most))
