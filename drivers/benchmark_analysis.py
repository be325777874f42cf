"""Time Barnes's analysis beside fast-barnes-py and MetPy, and the response filter beside Barnes's.

    python drivers/benchmark_analysis.py PressQFF_202007271200_3490.csv

One core, about a minute. The table (latitude, longitude, pressure, under a line of sizes) comes
with fast-barnes-py's sources; `pip install fast-barnes-py metpy` brings the peers, and a case
whose peer is absent is timed alone. Times are the best of several, without compilation.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import hpccov as hc

SOUTH_WEST = (34.5, -26.0)
KAPPA = 2.0  # σ = 1°, with degrees taken as planar, as the peers take them.


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    result, best = work(), np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best, result


def axes_at(step: float) -> list[np.ndarray]:
    return [SOUTH_WEST[0] + np.arange(0, 37.5, step), SOUTH_WEST[1] + np.arange(0, 75, step)]


def mesh(axes: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def fast(points: np.ndarray, values: np.ndarray) -> None:
    axes = axes_at(1 / 32)
    seconds, ours = timed(lambda: hc.fast_barnes(points, values, axes, KAPPA))
    print(f"Fast Barnes to {ours.shape[1]} x {ours.shape[0]}: {seconds:.4f} s")
    try:
        from fastbarnes.interpolation import barnes
    except ImportError:
        return
    corner, size = np.array(SOUTH_WEST[::-1]), ours.shape[::-1]
    peer, theirs = timed(partial(barnes, points[:, ::-1].copy(), values, 1.0, corner, 1 / 32, size))
    print(f"  fast-barnes-py: {peer:.4f} s, {peer / seconds:.1f} times as long")
    exact = hc.barnes(points, values, mesh(axes), KAPPA)
    both = np.isfinite(ours + theirs)
    for name, field in (("hpccov", ours), ("fast-barnes-py", theirs)):
        error = abs(field - exact)[both]
        print(
            f"  {name} against the exact sum, where both give a value: "
            f"rms {np.sqrt(np.mean(error**2)):.2g}, largest {error.max():.2g}"
        )


def exact(points: np.ndarray, values: np.ndarray) -> None:
    targets = mesh(axes_at(1 / 4)).reshape(-1, 2)
    ours = {
        "barnes": partial(hc.barnes, points, values, targets, KAPPA, radius=3.7, min_neighbors=3),
        "cressman": partial(hc.cressman, points, values, targets, 3.7, min_neighbors=3),
    }
    for kind, work in ours.items():
        seconds, field = timed(work)
        print(f"Exact {kind.title()} to 300 x 150, radius 3.7°: {seconds:.4f} s")
        try:
            from metpy.interpolate import inverse_distance_to_points as metpy
        except ImportError:
            continue
        peer, theirs = timed(
            partial(metpy, points, values, targets, 3.7, kappa=KAPPA, kind=kind), 2
        )
        print(
            f"  MetPy: {peer:.2f} s, {peer / seconds:.0f} times as long; largest difference "
            f"{np.nanmax(abs(field - theirs)):.1e}; "
            f"{np.count_nonzero(np.isnan(field) != np.isnan(theirs))} points missing in only one"
        )


def response() -> None:
    rng = np.random.default_rng(0)
    targets = np.linspace(0, 20, 801)
    points = np.arange(21) + rng.uniform(-0.5, 0.5, 21)
    for label, scale in (("21 observations", 1), ("801 observations", 40)):
        if scale > 1:
            points = np.arange(801) + rng.uniform(-0.5, 0.5, 801)
        case = points, np.cos(2 * np.pi * points / 5), scale * targets, KAPPA
        base = timed(partial(hc.barnes, *case, passes=3), 200)[0]
        print(f"1-D, 801 targets, {label}: three-pass Barnes {1e3 * base:.2f} ms")
        for form, weight in (("(15)", 1.0), ("(14)", 2.0)):
            seconds = timed(partial(hc.response_filter, *case, passes=3, phase_weight=weight), 200)[
                0
            ]
            print(f"  response filter {form}: {seconds / base:.1f} times as long")

    points = mesh([np.arange(317.0)] * 2).reshape(-1, 2) + rng.uniform(-0.5, 0.5, (317**2, 2))
    case = points, np.cos(points @ [0.6, 1.6]), rng.uniform(0, 316, (100_000, 2)), KAPPA
    seconds = timed(partial(hc.response_filter, *case), 1)[0]
    print(
        f"2-D response filter, 100,000 random targets among as many observations: {seconds:.1f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", help="without it, 3,490 random stations")
    path = parser.parse_args().table
    if path:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
    else:
        table = np.random.default_rng(0).uniform([34.5, -26, 990], [72, 49, 1025], (3490, 3))
    points, values = table[:, :2].copy(), table[:, 2].copy()
    fast(points, values)
    exact(points, values)
    response()


if __name__ == "__main__":
    main()
