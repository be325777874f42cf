"""Time the set-up of covariances in applies of the same B, and some applies beside a baseline.

    HPCCOV_THREADS=1 python drivers/benchmark_setup.py [CASE ...] [--terrain FILE VARIABLE]

A set-up is the best of three, after one that compiles. An apply is the best of
twelve plain `B @ x`. Terrain is mirrored until it fills the grid; by default it is random, with
the spectrum and the range of mountains. All cases take about three minutes.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from spheres import spiral
from swirls import swirl

import hpccov as hc

WORLD = MPI.COMM_WORLD
Make = Callable[[], hc.Covariance]
Case = Callable[[], tuple[Make, Make | None]]
"""Returns what is timed, and any baseline for its apply."""


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    WORLD.Barrier()
    start = time.perf_counter()
    result = work()
    return WORLD.allreduce(time.perf_counter() - start, MPI.MAX), result


def best(work: Callable[[], Any], tries: int = 12) -> float:
    return min(timed(work)[0] for _ in range(tries))


def hexad(tolerance: float | None) -> tuple[Make, None]:
    grid = hc.Grid((25, 132, 224))
    shape = hc.Gaussian(aspect=2 * swirl(grid.local_slices))
    return partial(hc.Covariance, grid, shape, tolerance=tolerance), None


def random_terrain() -> np.ndarray:
    waves = np.hypot(*np.meshgrid(*[np.fft.fftfreq(512)] * 2))
    noise = np.fft.fft2(np.random.default_rng(0).standard_normal(waves.shape))
    terrain = np.fft.ifft2(noise * (waves**2 + 0.005**2) ** -0.8).real
    return 3000 * (terrain - terrain.min()) / np.ptp(terrain)


def similar(terrain: np.ndarray) -> tuple[Make, Make]:
    grid = hc.Grid((1056, 1792))
    pads = [(0, max(size - own, 0)) for size, own in zip(grid.shape, terrain.shape, strict=True)]
    heights = np.pad(terrain, pads, "symmetric")[grid.local_slices]
    aspect = hc.across_gradient(100 * np.eye(2), hc.gradient(grid, heights), 300)
    return (
        partial(hc.Covariance, grid, hc.SimilarIn(hc.Gaussian(10), heights, 300)),
        partial(hc.Covariance, grid, hc.Gaussian(aspect=aspect), tolerance=0.5),
    )


def mesh(levels: int) -> tuple[Make, None]:
    lat, lon = (np.array_split(own, WORLD.size)[WORLD.rank] for own in spiral(163_842))
    points = hc.Mesh(lat, lon, np.arange(levels) if levels > 1 else None)
    return partial(hc.Covariance, points, hc.Gaussian((3, 500e3, 500e3)[-points.ndim - 1 :])), None


def globe() -> tuple[Make, Make]:
    rows = 720
    grid = hc.Grid.from_lat_lon(np.linspace(-90, 90, rows + 1), np.arange(2 * rows) * 180 / rows)
    closed = hc.Grid(grid.shape, periodic=grid.periodic).with_spacing(list(grid.spacing))
    shape = hc.Gaussian(300e3)
    return partial(hc.Covariance, grid, shape), partial(hc.Covariance, closed, shape)


def measure(case: Case) -> str:
    make, baseline = case()
    B, seconds = make(), best(make, 3)
    x = B.domain.draw_noise(0)
    apply, copy = best(lambda: B @ x), best(partial(np.copyto, np.empty_like(x), x))
    report = (
        f"set-up {seconds:.3g} s = {seconds / apply:.3g} applies; apply {apply:.3g} s = "
        f"{apply / copy:.3g} copies; rms error of the variance {B.summary()['variance_rms_error']}"
    )
    if baseline:
        other = baseline()
        pairs = np.array([(best(lambda: B @ x), best(lambda: other @ x)) for _ in range(2)])
        report += f"; apply over its baseline's {np.divide(*pairs.min(axis=0)):.3g}"
    return report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--terrain", nargs=2, metavar=("FILE", "VARIABLE"))
    args = parser.parse_args()
    terrain = random_terrain()
    if args.terrain:
        with hc.open_field(*args.terrain, comm=MPI.COMM_SELF) as field:
            terrain = field.read()
    cases: dict[str, Case] = {
        "hexad": partial(hexad, None),
        "hexad-0.1": partial(hexad, 0.1),
        "similar": partial(similar, terrain),
        "mesh-1": partial(mesh, 1),
        "mesh-55": partial(mesh, 55),
        "globe": globe,
    }
    for name in args.cases or cases:
        report = measure(cases[name])
        if WORLD.rank == 0:
            print(f"{name}: {report}", flush=True)


if __name__ == "__main__":
    main()
