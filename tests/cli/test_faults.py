"""One line, a non-zero status, no hang, no half-written output, and the earlier output intact."""

import os
import time

import numpy as np
import pytest
from mpi4py import MPI

from tests.cli.running import refuse
from tests.io.files import lat_lon, noise, write
from tests.support import hpccov, launch

APPLY = ("apply", "in.nc", "out.nc", "--var", "t", "--length", "200km")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    infinite = noise(3).T
    infinite[30, 20, 2] = np.inf
    write("in.nc", lat_lon() | {"t": ("lev lat lon", noise(30)), "bad": ("lon lat lev3", infinite)})
    (tmp_path / "cut.nc").write_bytes((tmp_path / "in.nc").read_bytes()[:-999])
    (tmp_path / "out.nc").write_text("earlier")
    before = sorted(os.listdir())
    yield
    # After a kill, the draft is removed by a process that outlives the job.
    for _ in range(100):
        if sorted(os.listdir()) == before:
            break
        time.sleep(0.05)
    assert sorted(os.listdir()) == before
    assert (tmp_path / "out.nc").read_text() == "earlier"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("apply in.nc out.nc --var q --length 1km", "no variable 'q'; it has t, bad"),
        ("apply in.nc out.nc --length 1km", "choose a variable with --var; in.nc has t, bad"),
        ("apply none.nc out.nc --var t --length 1km", "cannot read none.nc: No such file"),
        ("apply cut.nc out.nc --var t --length 1km", "cut.nc: the file is truncated"),
        ("apply in.nc ./in.nc --var t --length 1km", "would replace an input"),
        ("apply in.nc no/out.nc --var t --length 1km", "there is no folder"),
        ("apply in.nc . --var t --length 1km", "it is a folder"),
        ("apply in.nc out.nc --var t --length -3km", "--length is negative"),
        ("apply in.nc out.nc --var t --length 3", "--length needs a unit"),
        ("apply in.nc out.nc --var t", "--length or --model"),
        ("apply in.nc out.nc --var t --lenght 3km", "--lenght"),
        ("apply in.nc out.nc --var t --model in.nc", "in.nc is not a model"),
        ("apply in.nc out.nc --var bad --length 1km", "not finite (inf) at index (30, 20, 2)"),
        ("dirac in.nc out.nc --var t --length 1km --at 24,3", "lat has indices 0 to 23"),
        ("dirac in.nc out.nc --var t --length 1km --at 10S,3E", "outside the grid"),
        ("dirac in.nc out.nc --var t --length 1km --at 1,2,3,4", "4 indices"),
        ("sample in.nc out.nc --var t --length 1km --members 0", "--members must be from 1"),
        ("plot in.nc -o out.nc", "end its name in .png"),
        ("plot in.nc --select lev=30", "from 0 to 29"),
    ],
)
def test_bad_input(words, message):
    assert message in refuse(*words.split())


def test_an_unwritable_folder(monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions do not bind root.
    assert "is not writable" in refuse(*APPLY)


def lines(done):
    assert done.returncode != 0
    assert "Traceback" not in done.stderr
    return [line for line in done.stderr.splitlines() if line.startswith("hpccov")]


def test_a_bad_value_on_the_last_rank_gives_one_line():
    done = hpccov("apply", "in.nc", "out.nc", "--var", "bad", "--length", "1km", ranks=3)
    assert done.returncode == 2
    (line,) = lines(done)
    assert line.endswith("at index (30, 20, 2)")


def test_a_foreign_launcher_is_caught_before_anything_is_written():
    done = hpccov(*APPLY, SLURM_STEP_NUM_TASKS="4", SLURM_PROCID="0")
    (line,) = lines(done)
    assert "each is rank 0 of 1" in line


@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="the launcher is to be another MPI's")
def test_open_mpi_s_launcher_does_not_crash_mpich_first():
    given = {"OMPI_COMM_WORLD_SIZE": "2", "PMIX_NAMESPACE": "job", "PMIX_RANK": "0"}
    (line,) = lines(hpccov(*APPLY, **given))
    assert "Open MPI's mpirun started 2 processes" in line


AFTER_A_WRITE = """
import os, signal, sys
from mpi4py import MPI
from hpccov.cli.main import main
from hpccov.io.fields.axis_order import Output

rank, write = MPI.COMM_WORLD.rank, Output.write
def write_then_fail(*arguments):
    write(*arguments)
    {fault}
Output.write = write_then_fail
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("os.kill(os.getpid(), signal.SIGTERM)", "stopped by SIGTERM"),
        ("if rank == 0: os.kill(os.getpid(), signal.SIGKILL)", "killed|stopped by SIGTERM"),
        ("if rank == 1: raise MemoryError", "out of memory"),
    ],
    ids=["time limit", "kill", "one rank's error"],
)
def test_a_fault_in_mid_write(fault, message):
    done = launch(2, "-c", AFTER_A_WRITE.format(fault=fault), *APPLY, "--batch", 10, timeout=200)
    (line,) = lines(done)
    assert any(words in line for words in message.split("|"))


def test_a_full_disk():
    script = (
        "import resource, sys; from mpi4py import MPI; from hpccov.cli.main import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (50000, 50000)); sys.exit(main(sys.argv[1:]))"
    )
    assert lines(launch(2, "-c", script, *APPLY)) == [
        "hpccov apply: cannot write out.nc: File too large"
    ]
