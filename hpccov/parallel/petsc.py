"""Finding petsc4py, which Debian installs where Python does not look, and freeing its objects."""

import atexit
import sys
import weakref
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

# Debian reaches this folder through /usr/lib/petsc, a link that only its -dev package makes.
_DEBIAN_ROOT = Path("/usr/lib/petscdir")
_DEBIAN_PATTERN = "petsc*/*-real/lib/python3/dist-packages"

_OWNERS = MPI.Comm.Create_keyval()
_undestroyed: dict[int, list[Any]] = {}


def load(comm: MPI.Intracomm = MPI.COMM_WORLD) -> Any:
    """Return `petsc4py.PETSc` if a real, double-precision one works here, or None. Collective."""
    # Starting PETSc on the world would wait for any rank that is absent, or has started it.
    newcomers = comm.allreduce(int("petsc4py.PETSc" not in sys.modules))
    return _load(newcomers == MPI.COMM_WORLD.size)


def objects_of(owner: object, comm: MPI.Intracomm) -> list[Any]:
    """Return a list for the parallel objects of `owner`, which frees them after it. Collective.

    Ranks drop an owner at different moments, so it is the next call that frees its objects.
    petsc4py 3.18 would do the like itself, but can hang at exit when it has more than a few.
    """
    owners: Any = comm.Get_attr(_OWNERS) or []
    dropped = np.array([alive() is None for alive, _ in owners], np.int8)
    comm.Allreduce(MPI.IN_PLACE, dropped, op=MPI.MIN)
    kept = []
    for entry, gone in zip(owners, dropped, strict=True):
        if gone:
            destroy(entry[1])
        else:
            kept.append(entry)
    objects: list[Any] = []
    _undestroyed[id(objects)] = objects
    comm.Set_attr(_OWNERS, [*kept, (weakref.ref(owner), objects)])
    return objects


def destroy(objects: list[Any]) -> None:
    """Free now the objects in a list from `objects_of`. Collective."""
    _undestroyed.pop(id(objects), None)
    while objects:
        objects.pop().destroy()


@atexit.register
def _destroy_all() -> None:
    if _undestroyed and not MPI.Is_finalized():
        for objects in list(_undestroyed.values()):
            destroy(objects)


@cache
def _load(all_ranks: bool) -> Any:
    try:
        if find_spec("petsc4py") is None and _uses_debian_packages():
            sys.path.extend(map(str, sorted(_DEBIAN_ROOT.glob(_DEBIAN_PATTERN), reverse=True)))
        import petsc4py

        # Its signal handler would replace the program's. A second start does nothing.
        world = MPI.COMM_WORLD if all_ranks else MPI.COMM_SELF
        petsc4py.init([sys.argv[0], "-no_signal_handler"], comm=world)
        from petsc4py import PETSc
    except ImportError:
        return None
    return PETSc if PETSc.ScalarType is np.float64 else None


def _uses_debian_packages() -> bool:
    # Beside another MPI than Debian's own, its PETSc would crash the process.
    return "/usr/lib/python3/dist-packages" in sys.path and MPI.get_vendor()[0] == "Open MPI"
