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


def share_compiling(comm: MPI.Intracomm) -> None:
    """Compile this rank's share of what a 3-D line covariance in float64 needs. Collective."""
    grid = Grid((4, 12, 12), comm=MPI.COMM_SELF)

    def sweep() -> None:
        smoother = LineFilter(grid, np.eye(3))
        smoother @ smoother.T @ np.ones((4, *grid.shape))

    def follow_rows() -> None:
        blocks = blocks_of(grid, np.broadcast_to(np.eye(3) + 0.5, (1, 1, 1, 3, 3)))
        sweeps = list_sweeps(grid, blocks, 2, COLOURS[3], np.dtype(float))
        Rows(grid, sweeps, 2, np.ones(()), (0, 0, 0)).sum_squares(0.1, 0.0, lambda *_: None)

    def coarsen() -> None:
        noise = Compact.of(grid, white_noise(grid, 0))
        average_onto(noise, Hierarchy(grid.partition, (1, 1, 1)), (0, 1, 1))

    # The first rank's share is about as long as the second's.
    shares = (
        [[sweep], [coarsen, follow_rows]] if comm.size == 2 else [[sweep], [coarsen], [follow_rows]]
    )
    with together(comm):
        for task in shares[comm.rank] if comm.size > 1 and comm.rank < len(shares) else ():
            task()
