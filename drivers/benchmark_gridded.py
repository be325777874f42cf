"""Time the gridded operators: in seconds, in array copies, and against SciPy.

    mpiexec -n 2 python drivers/benchmark_gridded.py [CASE ...] [--peer COMMAND]

Each case runs on one core, on all ranks, on as many threads of one rank, and in float32. A timing
is the best of several plain `A @ x`, so it includes the check of the input and a fresh output
array. `COMMAND CASE` is to print another program's seconds for the same work. A round takes about
three minutes.
"""

import argparse
import os
import shlex
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import ndimage
from swirls import swirl

import hpccov as hc

WORLD = MPI.COMM_WORLD
LENGTHS = (1.7, 2.8, 2.8), (1.7, 5.7, 5.7)
Work = Callable[[], object]


class Case(NamedTuple):
    shape: tuple[int, ...]
    fields: int
    prepare: Callable[[hc.Grid, np.ndarray], Work]
    scipy: Callable[[np.ndarray], object] | None = None
    peer_uses_all_cores: bool = False


def sweeps(grid: hc.Grid, x: np.ndarray) -> Work:
    C = hc.LineFilter(grid, swirl(grid.local_slices), dtype=x.dtype)
    return lambda: C @ C.T @ x


def separable(grid: hc.Grid, x: np.ndarray) -> Work:
    C = hc.LineFilter(grid, np.diag([2.8, 2.8]) ** 2 / 2, dtype=x.dtype)
    return lambda: C @ C.T @ x


def multigrid(grid: hc.Grid, x: np.ndarray, lengths: Any = LENGTHS) -> Work:
    B = hc.Covariance(grid, hc.Mixture((1, hc.Gaussian(one)) for one in lengths), dtype=x.dtype)
    return lambda: B @ x


def set_up(grid: hc.Grid, x: np.ndarray) -> Work:
    return partial(hc.LineFilter, grid, swirl(grid.local_slices), dtype=x.dtype)


def gaussians(x: np.ndarray, lengths: Any = LENGTHS) -> object:
    return sum(ndimage.gaussian_filter(x, (0, *one)) for one in lengths)


def of_length(length: float) -> Case:
    lengths = [(length, length)]
    pair = partial(multigrid, lengths=lengths), partial(gaussians, lengths=lengths)
    return Case((1056, 1792), 4, *pair)


CASES = {
    "triad-64": Case((528, 896), 64, sweeps),
    "triad-tile": Case((64, 64), 304, sweeps),
    "triad-1": Case((1056, 1792), 1, sweeps),
    "hexad-6": Case((50, 264, 448), 6, sweeps),
    "hexad-1": Case((50, 264, 448), 1, sweeps),
    "decad": Case((6, 20, 132, 224), 1, sweeps),
    "multigrid": Case((50, 528, 896), 2, multigrid, gaussians, peer_uses_all_cores=True),
    "set-up": Case((50, 264, 448), 1, set_up),
    "separable": Case((528, 896), 64, separable, partial(gaussians, lengths=[(2.8, 2.8)])),
    **{f"length-{length}": of_length(length) for length in (2, 10, 100)},
}


def best_seconds(work: Work, comm: MPI.Intracomm = MPI.COMM_SELF, least: int = 5) -> float:
    times: list[float] = []
    while len(times) < least or sum(times) < 1:
        comm.Barrier()
        start = time.perf_counter()
        work()
        times.append(comm.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return min(times)


def prepared(case: Case, comm: MPI.Intracomm, dtype: type) -> tuple[Work, np.ndarray]:
    grid = hc.Grid(case.shape, comm=comm)
    x = np.random.default_rng(0).standard_normal((case.fields, *grid.local_shape), dtype)
    return case.prepare(grid, x), x


def peer_seconds(command: str, name: str) -> float:
    # The peer may have a launcher of its own, which ours must not confuse.
    plain = {key: os.environ[key] for key in ("PATH", "HOME") if key in os.environ}
    done = subprocess.run([*shlex.split(command), name], env=plain, capture_output=True, text=True)
    return float(done.stdout.split()[-1]) if done.returncode == 0 else np.inf


def with_threads(work: Work) -> None:
    os.environ["HPCCOV_THREADS"] = str(WORLD.size)
    work()
    os.environ["HPCCOV_THREADS"] = "1"


def timers_of_one_rank(name: str, peer: str | None) -> dict[str, Callable[[], float]]:
    case = CASES[name]
    work, x = prepared(case, MPI.COMM_SELF, np.float64)
    works: dict[str, Work] = {
        "core": work,
        "threads": partial(with_threads, work),
        "float32": prepared(case, MPI.COMM_SELF, np.float32)[0],
        "copy": partial(np.copyto, x.copy(), x),
    }
    timers: dict[str, Callable[[], float]] = {
        key: partial(best_seconds, one) for key, one in works.items()
    }
    if case.scipy:
        timers["scipy"] = partial(best_seconds, partial(case.scipy, x), least=1)
    return timers | ({"peer": partial(peer_seconds, peer, name)} if peer else {})


def measure(name: str, peer: str | None, rounds: int) -> dict[str, float]:
    """Return the best seconds of each way to run a case, on the first rank.

    The ways take turns, so that each meets the same moods of a shared machine. "Apart", each rank
    takes its tile for a grid, which shows what the shared caches and memory allow.
    """
    case = CASES[name]
    tile = case._replace(shape=hc.Grid(case.shape).local_shape)
    shared = {
        "ranks": prepared(case, WORLD, np.float64)[0],
        "apart": prepared(tile, MPI.COMM_SELF, np.float64)[0],
    }
    own = timers_of_one_rank(name, peer) if WORLD.rank == 0 else {}
    found: defaultdict[str, list[float]] = defaultdict(list)
    for _ in range(rounds):
        for key, timer in own.items():
            found[key].append(timer())
        # Waiting ranks sleep, since spinning would slow the one at work.
        barrier = WORLD.Ibarrier()
        while not barrier.Test():
            time.sleep(0.05)
        for key, work in shared.items():
            found[key].append(best_seconds(work, WORLD))
    return {key: min(seconds) for key, seconds in found.items() if min(seconds) < np.inf}


def row(name: str, seconds: dict[str, float]) -> str:
    def ratio(slow: str, fast: str) -> str:
        return f"{seconds[slow] / seconds[fast]:.2f}" if slow in seconds else ""

    cells = [name, f"{seconds['core']:.4g}", f"{seconds['core'] / seconds['copy']:.1f}"]
    cells += [ratio("core", faster) for faster in ("ranks", "apart", "threads", "float32")]
    against_peer = ratio("peer", "ranks" if CASES[name].peer_uses_all_cores else "core")
    cells += [
        ratio("scipy", "core"),
        f"{seconds['peer']:.4g}" if against_peer else "",
        against_peer,
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--peer", metavar="COMMAND")
    parser.add_argument("--rounds", type=int, default=3, help="more, on a machine that drifts")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    os.environ["HPCCOV_THREADS"] = "1"
    if WORLD.rank == 0:
        gains = f"{WORLD.size} ranks | The same, apart | {WORLD.size} threads | float32"
        print(f"| Case | Seconds | Copies | {gains} | vs SciPy | Peer's seconds | vs peer |")
        print("|---" * 10 + "|")
    for name in args.cases or CASES:
        seconds = measure(name, args.peer, args.rounds)
        if WORLD.rank == 0:
            print(row(name, seconds), flush=True)


if __name__ == "__main__":
    main()
