"""Arrays in memory, read as if they were a file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.io.formats.source import Source
from hpccov.io.formats.variable import Variable
from hpccov.parallel.hdf5 import Hyperslab

LabelledArray = tuple[Sequence[str], Any, Mapping[str, Any]]
"""Names of dimensions, values that can be sliced, and attributes."""


def source_from_arrays(
    name: str,
    arrays: Mapping[str, LabelledArray],
    comm: MPI.Intracomm = MPI.COMM_SELF,
    attrs: Mapping[str, Any] | None = None,
) -> Source:
    """Return a Source, called `name` in messages, of arrays that every rank holds whole.

    A variable that only stands for a grid takes no memory as `np.broadcast_to(0.0, shape)`.
    """
    variables = {}
    for key, (dims, values, described) in arrays.items():
        dtype = values.dtype if isinstance(values.dtype, np.dtype) else np.dtype(object)
        if dtype.kind in "mM":
            units = "seconds" + " since 1970-01-01" * (dtype.kind == "M")
            described, dtype = {**described, "axis": "T", "units": units}, np.dtype(np.float64)
        variables[key] = Variable(key, tuple(map(str, dims)), values.shape, dtype, dict(described))

    def read(key: str, box: Hyperslab) -> np.ndarray:
        values = np.asarray(arrays[key][1][box])
        if values.dtype.kind in "mM":
            values = np.asarray((values - np.zeros((), values.dtype)) / np.timedelta64(1, "s"))
        # A copy, since decoding overwrites what it is given.
        return values.astype(variables[key].dtype, order="C")

    return Source(name, comm, variables, dict(attrs or {}), read)
