"""Compiling the usual loops on several ranks at once.

Ranks that run one program meet each loop together, so that one compiles it and the others wait.
Here they start on different loops, and find the rest in the cache.
"""

import numpy as np
from mpi4py import MPI

from hpccov.filters.line.filter import LineFilter
from hpccov.filters.line.polyads import COLOURS
from hpccov.filters.line.rows import Rows
from hpccov.filters.line.sweeps import blocks_of, list_sweeps
from hpccov.filters.multigrid.hierarchy import Hierarchy
from hpccov.filters.multigrid.transfer import average_onto
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid
from hpccov.grid.noise import white_noise
from hpccov.parallel.failure import together
from hpccov.parallel.finite import require_finite


def share_compiling(comm: MPI.Intracomm) -> None:
    """Compile what a 3-D line covariance in float64 needs. Collective."""
    # A pair of ranks works through the tasks from both ends, so the short ones are in the middle.
    tasks = [_sweep, _trace_halos, _move_halos, _scan, _follow_rows, _coarsen]
    start = comm.rank // 2 * len(tasks) // -(-comm.size // 2) % len(tasks)
    tasks = tasks[start:] + tasks[:start]
    with together(comm):
        for task in tasks[:: -1 if comm.rank % 2 else 1] if comm.size > 1 else ():
            task()


def _grid(*shape: int, periodic: bool = False) -> Grid:
    return Grid(shape, periodic=periodic, comm=MPI.COMM_SELF)


def _sweep() -> None:
    grid = _grid(4, 12, 12)
    smoother = LineFilter(grid, np.eye(3))
    smoother @ smoother.T @ np.ones((4, *grid.shape))


def _trace_halos() -> None:
    sizes = np.arange(1.0, 145).reshape(12, 12, 1, 1) / 100
    LineFilter(_grid(12, 12, periodic=True), sizes * np.eye(2))


def _move_halos() -> None:
    ring = _grid(4, periodic=True)
    for dtype in (np.float64, np.float32):
        Compact.of(ring, np.arange(4, dtype=dtype)).add_halos([1])


def _scan() -> None:
    require_finite("ones", np.ones(10**6))


def _follow_rows() -> None:
    grid = _grid(4, 12, 12)
    blocks = blocks_of(grid, np.broadcast_to(np.eye(3) + 0.5, (1, 1, 1, 3, 3)))
    sweeps = list_sweeps(grid, blocks, 2, COLOURS[3], np.dtype(float))
    Rows(grid, sweeps, 2, np.ones(()), (0, 0, 0)).sum_squares(0.1, 0.0, lambda *_: None)


def _coarsen() -> None:
    grid = _grid(4, 12, 12)
    noise = Compact.of(grid, white_noise(grid, 0))
    average_onto(noise, Hierarchy(grid.partition, (1, 1, 1)), (0, 1, 1))
