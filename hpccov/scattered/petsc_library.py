"""Finding petsc4py, which Debian installs where Python does not look."""

import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

# Debian reaches this folder through /usr/lib/petsc, a link that only its -dev package makes.
_DEBIAN_ROOT = Path("/usr/lib/petscdir")
_DEBIAN_PATTERN = "petsc*/*-real/lib/python3/dist-packages"


def load(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Any:
    """Return `petsc4py.PETSc` if a real, double-precision one works here, or None. Collective."""
    return _load(comm.size == MPI.COMM_WORLD.size)


@cache
def _load(all_ranks: bool) -> Any:
    try:
        if find_spec("petsc4py") is None and _uses_debian_packages():
            sys.path.extend(map(str, sorted(_DEBIAN_ROOT.glob(_DEBIAN_PATTERN), reverse=True)))
        import petsc4py

        # Starting PETSc on the world would wait for ranks that never come. Its signal handler
        # would replace the program's. This does nothing if the program has started it already.
        world = MPI.COMM_WORLD if all_ranks else MPI.COMM_SELF
        petsc4py.init([sys.argv[0], "-no_signal_handler"], comm=world)
        from petsc4py import PETSc
    except ImportError:
        return None
    return PETSc if PETSc.ScalarType is np.float64 else None


def _uses_debian_packages() -> bool:
    # Beside another MPI than Debian's own, its PETSc would crash the process.
    return "/usr/lib/python3/dist-packages" in sys.path and MPI.get_vendor()[0] == "Open MPI"
