"""The cost of fitting to observations, and of a localized ensemble.

    mpirun -n 2 python drivers/benchmark_assimilation.py

It fits a mixture to ever more observations of a known field, and applies a localized ensemble
with all members together and one by one. About 30 s on two cores.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

import hpccov as hc
from hpccov.analysis.variational.gross_errors import THRESHOLD, screened_fit
from hpccov.analysis.variational.likelihood import KnownStatistics
from hpccov.analysis.variational.site_means import Departures

COMM = MPI.COMM_WORLD


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    COMM.Barrier()
    start = time.perf_counter()
    result = work()
    return COMM.allreduce(time.perf_counter() - start, op=MPI.MAX), result


def say(text: str) -> None:
    if COMM.rank == 0:
        print(text, flush=True)


def fitting() -> None:
    grid, rng = hc.Grid((1000, 1000), comm=MPI.COMM_SELF), np.random.default_rng(0)
    shape = hc.Mixture([(4, hc.Gaussian(100.0)), (1, hc.Gaussian(15.0))])
    truth = hc.Covariance(grid, shape, std=5**0.5, order=4).sample(1)[0]

    def fit(points: np.ndarray, values: np.ndarray) -> Any:
        network, used = (
            Departures.of(points, values, None, False, False),
            np.ones(len(values), bool),
        )
        return screened_fit(network, used, KnownStatistics(), THRESHOLD, 0.0, COMM)[0]

    # The first round only compiles.
    for count in (100, 2_000, 20_000, 200_000, 1_000_000):
        points = rng.uniform(0, 999, (count, 2))
        values = hc.Interpolation(grid, points) @ truth + 0.3 * rng.standard_normal(count)
        seconds, found = timed(partial(fit, points, values))
        if count > 100:
            say(
                f"{count} observations: {seconds:.2f} s; error {found.error:.3f} (true 0.3), "
                f"lengths {found.lengths.round(1)} (100, 15), variances {found.variances.round(2)}"
            )


def localization(members: int = 40) -> None:
    grid = hc.Grid((256, 256))
    taper = hc.Covariance(grid, hc.Gaussian(12.0))
    fields = hc.Covariance(grid, hc.Gaussian(4.0)).sample(members + 1)
    ensemble, x = hc.EnsembleCovariance(fields[1:], taper), fields[0]
    together = min(timed(lambda: ensemble @ x)[0] for _ in range(5))
    apart = min(
        timed(lambda: sum(one * taper.apply(one * x, check=False) for one in fields[1:]))[0]
        for _ in range(5)
    )
    say(f"{members} members: {1e3 * together:.1f} ms together, {1e3 * apart:.1f} ms one by one")


if __name__ == "__main__":
    fitting()
    localization()
