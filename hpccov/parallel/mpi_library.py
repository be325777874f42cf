"""One line with the remedy, where mpi4py finds no MPI to load."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager


class MissingMPIError(ImportError):
    """mpi4py is installed, but no MPI library is."""


@contextmanager
def explain_missing_mpi() -> Iterator[None]:
    """Turn mpi4py's failure to load, within the block, into a MissingMPIError."""
    try:
        yield
    except (ImportError, RuntimeError) as error:
        files = " ".join(frame.filename for frame in traceback.extract_tb(error.__traceback__))
        if "mpi4py" not in files and "libmpi" not in str(error):
            raise
        raise MissingMPIError(
            "mpi4py cannot load an MPI library: run `pip install mpich`, or on a cluster load the "
            "site's MPI module"
        ) from None
