"""Real MPI ranks, the optional folder of real files, and the dot test."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"


def shared_file(name):
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"{name} is not in ../shared, which is optional")
    return path


def launcher():
    """The mpiexec beside this Python (the MPICH wheel's), or else the system's."""
    return shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


def environment(**extra):
    return {
        **os.environ,
        "PYTHONPATH": str(ROOT),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        # More ranks than cores, for Open MPI 4 and 5.
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_hwloc_base_binding_policy": "none",
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # The same for MPICH.
        "MPIR_CVAR_POLLS_BEFORE_YIELD": "1",
        # One machine: shared memory only, with no search for a network.
        "OMPI_MCA_pml": "ob1",
        "OMPI_MCA_oob_tcp_if_include": "lo",
        "HYDRA_IFACE": "lo",
        "OMPI_MCA_btl": "^tcp,ofi,openib,uct",
        **extra,
    }


def launch(ranks, *arguments, timeout=300, cwd=None, **variables):
    """Run `python *arguments` on real ranks (0: with no launcher); return the ended process."""
    prefix = [launcher(), "-n", str(ranks)] if ranks else []
    command = [*prefix, sys.executable, *map(str, arguments)]
    with subprocess.Popen(
        command,
        env=environment(**variables),
        cwd=cwd,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        try:
            out, err = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # Unlike a kill, this lets the launcher end its ranks.
            pytest.fail(f"{command} hung for {timeout} s:\n{process.communicate()[1]}")
    return subprocess.CompletedProcess(command, process.returncode, out, err)


def hpccov(*arguments, ranks=0, **options):
    """Run the command line."""
    return launch(ranks, "-m", "hpccov", *arguments, **options)


def on_ranks(counts, function, *arguments, **options):
    """Call a module-level `function(comm, *arguments)` on each number of ranks in `counts`.

    One launch serves all counts. Returns {count: what rank 0 returned}; a failure on any
    rank ends them all and fails the test.
    """
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job")
        job.write_bytes(pickle.dumps((counts, function.__module__, function.__name__, arguments)))
        done = launch(max(counts), "-m", "mpi4py", "-m", "tests.support", job, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return pickle.loads(job.with_suffix(".result").read_bytes())


def dot_test(operator, comm, batch=(2,), seed=0):
    """Return |<Ax, y> - <x, Aᵀy>| relative to |Ax| |y|."""
    rng = np.random.default_rng([seed, comm.rank])
    x = rng.standard_normal((*batch, *operator.domain.local_shape))
    y = rng.standard_normal((*batch, *operator.codomain.local_shape))
    forward, backward = operator @ x, operator.T @ y
    pairs = [(forward, y), (x, backward), (forward, forward), (y, y)]
    left, right, norm, other = (comm.allreduce(float(np.sum(a * b))) for a, b in pairs)
    return abs(left - right) / np.sqrt(norm * other)


def _serve(job):
    import time

    from mpi4py import MPI

    world = MPI.COMM_WORLD
    counts, module, name, arguments = pickle.loads(job.read_bytes())
    function, results = getattr(import_module(module), name), {}
    for count in counts:
        comm = world.Split(0 if world.rank < count else MPI.UNDEFINED)
        if world.rank < count:
            results[count] = function(comm, *arguments)
        # Idle ranks sleep: spinning would take the cores from those at work.
        barrier = world.Ibarrier()
        while not barrier.Test():
            time.sleep(0.01)
    if world.rank == 0:
        job.with_suffix(".result").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
