"""Time the scattered smoother: against SciPy, as the points multiply, and on other networks.

    python drivers/benchmark_smoother.py scipy
    mpirun -n 2 python drivers/benchmark_smoother.py scale [--points 10000 100000 1000000]
    mpirun -n 2 python drivers/benchmark_smoother.py networks [--points 100000]

Each takes under a minute, and a million points take 9 GiB. Points are random, one unit apart on
average, and dealt to the ranks at random; the RBF's width is 1 and the nugget 0.001. Times cover
everything from the points to the result, but not compilation.
"""

import argparse
import resource
import time
import warnings
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.interpolate import RBFInterpolator
from scipy.special import gamma
from threadpoolctl import threadpool_limits

import hpccov as hc

COMM = MPI.COMM_WORLD
WIDTH, NUGGET, BETA = 1.0, 1e-3, 0.5


def say(text: str) -> None:
    if COMM.rank == 0:
        print(text, flush=True)


def scattered(total: int, ndim: int = 2, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's points, and white noise at them."""
    rng = np.random.default_rng(seed)
    points, values = rng.random((total, ndim)) * total ** (1 / ndim), rng.standard_normal(total)
    return points[COMM.rank :: COMM.size].copy(), values[COMM.rank :: COMM.size].copy()


def clock() -> float:
    COMM.Barrier()
    return time.perf_counter()


def against_scipy(total: int, solver: str) -> None:
    (points, values), (targets, _) = scattered(total), scattered(total, seed=1)
    start = clock()
    options = {"kernel": "gaussian", "epsilon": 0.5**0.5 / WIDTH, "smoothing": NUGGET, "degree": -1}
    expected = RBFInterpolator(points, values, **options)(targets)
    peer = clock() - start
    say(f"SciPy's RBFInterpolator, {total:,} points: {peer:.2f} s")
    for name, length, norm in [("fit and evaluation", 0.0, False), ("whole smoother", 10.0, True)]:
        best = np.inf
        for _ in range(3):
            start = clock()
            S = hc.Smoother(points, WIDTH, length, BETA, NUGGET, solver=solver, estimate_norm=norm)
            got = S.at(targets) @ values
            best = min(best, clock() - start)
        gap = (
            "" if length else f", differs by {abs(got - expected).max() / abs(expected).max():.0e}"
        )
        say(f"{name} ({S.summary()['solver']}): {best:.3f} s, {peer / best:.0f} times as fast{gap}")


def error_of(points: np.ndarray, S: Any, length: float) -> float:
    """Smooth a sum of RBFs with random coefficients, and compare with the convolution itself."""
    everywhere = np.concatenate(COMM.allgather(points))
    rng, ndim = np.random.default_rng(2), points.shape[1]
    chosen, coefficients = rng.choice(len(everywhere), 50, replace=False), rng.standard_normal(50)
    own = np.cumsum([0, *COMM.allgather(len(points))])[COMM.rank] + np.arange(len(points))
    values, nearest = np.zeros(len(points)), []
    for index, coefficient in zip(chosen, coefficients, strict=True):
        gaps = np.sum((points - everywhere[index]) ** 2, axis=1)
        values += coefficient * (np.exp(-gaps / (2 * WIDTH**2)) + NUGGET * (own == index))
        nearest.append(np.argmin(gaps))
    sample = np.append(nearest, np.arange(50))
    gaps = np.sum((points[sample, None] - everywhere[chosen]) ** 2, axis=2)
    expected = np.zeros(sample.size)
    for a in np.exp(np.arange(-60, 4, 0.25)):
        variance, weight = WIDTH**2 + 2 * length**2 * a, 0.25 * a**BETA * np.exp(-a) / gamma(BETA)
        rbfs = (WIDTH**2 / variance) ** (ndim / 2) * np.exp(-gaps / (2 * variance))
        expected += weight * rbfs @ coefficients
    gap, size = np.abs((S @ values)[sample] - expected).max(), np.abs(expected).max()
    return COMM.allreduce(gap, MPI.MAX) / COMM.allreduce(size, MPI.MAX)


def whole(
    name: str, points: np.ndarray, values: np.ndarray, length: float, **options: Any
) -> float:
    """Report one set-up, with its estimate of the norm, and one application."""
    start = clock()
    S = hc.Smoother(points, options.pop("rbf_width", WIDTH), length, BETA, NUGGET, **options)
    built = clock()
    S @ values
    end = clock()
    peak = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    summary = S.summary()
    plain = "sphere" not in options and np.ndim(S.rbf_width) == 0
    say(
        f"{name}: {end - start:.2f} s (set-up {built - start:.2f}, S @ z {end - built:.2f}), "
        f"peak so far {peak:.2f} GiB, {summary['iterations']} iterations of {summary['solver']}, "
        f"{summary['gaussians']} Gaussians"
        + (f", error {error_of(points, S, length):.0e}" if plain else "")
    )
    return end - start


def scale(totals: list[int], solver: str) -> None:
    times = [whole(f"{n:,} points", *scattered(n), 10.0, solver=solver) for n in totals]
    say(
        "ratios of successive times: "
        + ", ".join(f"{r:.1f}" for r in np.exp(np.diff(np.log(times))))
    )


def networks(total: int, solver: str) -> None:
    points, values = scattered(total)
    whole("line", *scattered(total, 1), 10.0, solver=solver)
    whole("plane", points, values, 10.0, solver=solver)
    whole("plane, ℓ = 300", points, values, 300.0, solver=solver)
    widths = 0.6 + 0.8 * points[:, 0] / total**0.5
    whole("plane, widths 0.6 to 1.4", points, values, 10.0, rbf_width=widths, solver=solver)
    sine, turn = (points / total**0.5).T
    globe = np.stack([np.degrees(np.arcsin(2 * sine - 1)), 360 * turn], axis=1)
    radius = (total / (4 * np.pi)) ** 0.5
    whole("sphere", globe, values, 10.0, sphere=True, radius=radius, solver=solver)
    whole(f"volume, {total // 4:,} points", *scattered(total // 4, 3), 10.0, solver=solver)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=("scipy", "scale", "networks"))
    parser.add_argument("--points", type=int, nargs="+")
    parser.add_argument("--solver", choices=("auto", "petsc", "scipy"), default="auto")
    args = parser.parse_args()
    if args.case == "scipy" and COMM.size > 1:
        parser.error("the comparison with SciPy is for one process")
    # The standard case's small nugget does amplify, and would be told so at every size.
    warnings.filterwarnings("ignore", "this smoother amplifies")
    points, values = scattered(3000)
    hc.Smoother(points, WIDTH, 10.0, BETA, NUGGET, solver=args.solver) @ values
    with threadpool_limits(1):
        if args.case == "scale":
            scale(args.points or [10_000, 100_000, 1_000_000], args.solver)
        elif args.case == "scipy":
            against_scipy((args.points or [10_000])[0], args.solver)
        else:
            networks((args.points or [100_000])[0], args.solver)


if __name__ == "__main__":
    main()
