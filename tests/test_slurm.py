"""The job scripts, through a real sbatch."""

import json
import sys

import numpy as np
import pytest
from mpi4py import MPI

from tests import slurm
from tests.cli.running import succeed
from tests.io import files
from tests.support import ROOT

APPLY = ROOT / "jobscripts" / "apply.sbatch"
ARGUMENTS = ["in.nc", "out.nc", "--var", "t", "--length", "300km", "--json"]
SRUN = ["srun", "--mpi=pmix" if MPI.get_vendor()[0] == "Open MPI" else "--mpi=pmi2"]

THREADS = """
from mpi4py import MPI
from hpccov.parallel.threads import thread_count
counts = MPI.COMM_WORLD.gather(thread_count())
if counts:
    print(counts)
"""


@pytest.fixture(scope="module")
def cluster():
    # With no binding, nothing but hpccov's own count keeps threads off other tasks' cores.
    with slurm.cluster(cores=2, binding="none") as node:
        yield node


@pytest.fixture
def folder(tmp_path):
    files.write(tmp_path / "in.nc", files.lat_lon() | {"t": ("time lat lon", files.noise(3))})
    return tmp_path


def test_apply_on_two_ranks_equals_one(cluster, folder):
    succeed("apply", folder / "in.nc", folder / "alone.nc", *ARGUMENTS[2:-1])
    status, output = cluster.sbatch(APPLY, *ARGUMENTS, cwd=folder, HPCCOV_PYTHON=sys.executable)
    assert status == 0, output
    assert json.JSONDecoder().raw_decode(output, output.index("{"))[0]["ranks"] == 2
    expected = files.read(folder / "alone.nc", "t")
    np.testing.assert_allclose(files.read(folder / "out.nc", "t"), expected, rtol=0, atol=1e-11)


def test_srun_without_mpi_is_refused_before_anything_is_written(cluster, folder):
    settings = {"HPCCOV_PYTHON": sys.executable, "HPCCOV_SRUN_MPI": "none"}
    status, output = cluster.sbatch(APPLY, *ARGUMENTS, cwd=folder, **settings)
    assert status != 0
    # Open MPI 4 refuses by itself, inside MPI_Init.
    by_mpi = MPI.get_vendor()[0] == "Open MPI" and 'direct launched using "srun"' in output
    assert by_mpi or output.count("each is rank 0 of 1") == 1, output
    assert {path.name for path in folder.iterdir()} == {"in.nc", "job.out"}


@pytest.mark.parametrize(
    ("flags", "counts"),
    [("-n1 -c2", [2]), ("-n1 -c1", [1]), ("-n2", [1, 1])],
)
def test_threads_fill_the_allocation_and_no_more(cluster, flags, counts):
    done = cluster.run(*SRUN, *flags.split(), sys.executable, "-c", THREADS, OMP_NUM_THREADS="8")
    assert done.stdout == f"{counts}\n", done.stderr


def test_nothing_listens_beyond_loopback(cluster):
    listing = cluster.run(*SRUN, "-n1", "ss", "-Hltnup").stdout
    assert all(name in listing for name in ("slurmctld", "slurmd", "srun"))
    links = json.loads(cluster.run("ip", "-json", "link", "show", "up").stdout)
    assert [link["ifname"] for link in links if link] == ["lo"]
