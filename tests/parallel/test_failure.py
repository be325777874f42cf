from tests.support import launch

START = "import hpccov as hc, numpy as np; grid = hc.Grid((8, 9)); "


def test_one_rank_s_error_ends_the_others_with_one_message():
    done = launch(3, "-c", START + "1 / (grid.comm.rank - 1); grid.comm.Barrier()", timeout=60)
    assert done.returncode != 0
    assert done.stderr.count("ZeroDivisionError") == 1


def test_an_error_that_all_ranks_share_is_reported_once():
    field = "np.full(grid.local_shape, np.nan if grid.comm.rank else 0)"
    done = launch(3, "-c", START + f"grid.checked({field})", timeout=60)
    assert done.returncode == 2
    assert done.stderr.count("x is not finite") == 1


def test_a_launcher_of_another_mpi_is_refused():
    done = launch(
        0, "-c", "from mpi4py import MPI; import os; os.environ['PMI_SIZE'] = '2'; " + START
    )
    assert done.returncode != 0
    assert "started 2 processes, but each is rank 0 of 1" in done.stderr
