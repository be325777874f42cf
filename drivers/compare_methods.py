"""Measure what the choice of filter method changes: cost, roughness, leaks over land, shape.

    HPCCOV_THREADS=1 python drivers/compare_methods.py [costs widths roughness barrier matern]

One core, about two minutes for all. Times are the best of three, after compilation.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import ndimage

import hpccov as hc
from hpccov.filters.diffusion.filter import DiffusionFilter

FILTERS: dict[str, Callable[..., Any]] = {
    "line": hc.LineFilter,
    "stretched": partial(hc.LineFilter, kernel="stretched"),
    "radial": hc.RadialFilter,
    "diffusion": DiffusionFilter,
}


def alone(shape: tuple[int, ...], periodic: bool = False) -> hc.Grid:
    return hc.Grid(shape, periodic=periodic, comm=MPI.COMM_SELF)


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
    return best


def turning(shape: tuple[int, ...], long: float, short: float) -> np.ndarray:
    """Ellipsoids whose long axis turns through every direction; periodic in 256 cells."""
    *levels, y, x = 2 * np.pi * np.indices(shape) / 256
    angle = 0.1 + x + np.sin(y)
    axis = np.stack([*(0.3 * np.cos(y + 4 * z) for z in levels), np.sin(angle), np.cos(angle)], -1)
    return short**2 * np.eye(len(shape)) + (long**2 - short**2) * np.einsum(
        "...i,...j->...ij", axis, axis
    )


def twice(half: hc.Operator, x: np.ndarray) -> np.ndarray:
    return half @ (half.T @ x)


def costs() -> None:
    print("C Cᵀ on turning ellipses of 3 by 1.5 cells: ns a point to apply (and to set up)")
    for shape in [(512, 768), (16, 64, 128)]:
        grid, aspect, x = alone(shape), turning(shape, 3, 1.5), np.ones(shape)
        for name, make in FILTERS.items():
            half = make(grid, aspect)
            applying = seconds(partial(twice, half, x)) / x.size
            building = seconds(partial(make, grid, aspect), 1) / x.size
            print(f"  {shape!s:14} {name:10} {applying * 1e9:7.0f} ({building * 1e9:.0f})")


def widths() -> None:
    print("C Cᵀ along both axes of 1024 x 1024: ns a point at half-spans of 4 and 64")
    grid, x = alone((1024, 1024)), np.ones((1024, 1024))
    for name in ("line", "stretched", "diffusion"):
        halves = [FILTERS[name](grid, span**2 / 7 * np.eye(2)) for span in (4, 64)]
        narrow, wide = (seconds(partial(twice, half, x)) / x.size * 1e9 for half in halves)
        print(f"  {name:10} {narrow:7.1f} {wide:7.1f}   ratio {wide / narrow:.2f}")


def roughness() -> None:
    print("Laplacian of C Cᵀ 1 over 1/σ² of the short axis: rms within two cells of a change")
    print("of triad, rms elsewhere, and largest")
    shape = (256, 256)
    for long, short in [(3, 1.5), (8, 2)]:
        aspect = turning(shape, long, short)
        lines = np.abs(hc.polyad(aspect)[0] @ [1, 100])
        changes = sum((lines != np.roll(lines, 1, axis)).any(axis=-1) for axis in (0, 1))
        near = ndimage.maximum_filter(changes, 5, mode="wrap") > 0
        for name, make in FILTERS.items():
            response = twice(make(alone(shape, periodic=True), aspect), np.ones(shape))
            ripple = short**2 * np.abs(ndimage.laplace(response, mode="wrap"))
            rms = [np.sqrt(np.mean(ripple[where] ** 2)) for where in (near, ~near)]
            print(f"  {long} by {short}  {name:10} {rms[0]:.4f} {rms[1]:.4f} {ripple.max():.4f}")


def barrier() -> None:
    print("Correlation of the points facing each other across a one-cell wall, a Gaussian of")
    print("4 and of 16 cells: wall along an axis, wall on a diagonal (and with no wall)")
    shape, middle = (129, 129), 64
    y, x = np.indices(shape)
    for length in (4.0, 16.0):
        for name in FILTERS:
            found = []
            for mask in (x != middle, x != y, None):
                b = hc.Covariance(alone(shape), hc.Gaussian(length), method=name, mask=mask)
                found.append((b @ ((y == middle) & (x == middle - 1)))[middle, middle + 1])
            print(f"  {length:3.0f} {name:10} {found[0]:.3f} {found[1]:.3f} ({found[2]:.3f})")


def matern() -> None:
    print("Largest difference from the Matérn function in 2-D (and the filters that B uses),")
    print("for ℓ of 1, 2, 4 and 8 cells")
    for nu in (0.5, 1, 1.5, 2.5):
        for name in FILTERS:
            cells = []
            for length in (1.0, 2.0, 4.0, 8.0):
                shape, half = hc.Matern(length, nu), int(length * (5 + 3 * nu**0.5)) + 4
                offsets = np.moveaxis(np.indices((2 * half + 1,) * 2), 0, -1) - half
                b = hc.Covariance(alone(offsets.shape[:2]), shape, method=name, tolerance=5e-3)
                error = np.abs(b @ ~offsets.any(axis=-1) - shape.correlation(offsets)).max()
                cells.append(f"{error:.3f} ({len(b.summary()['generations'])})")
            print(f"  ν = {nu:<4} {name:10}", *cells)


def main() -> None:
    studies = {study.__name__: study for study in (costs, widths, roughness, barrier, matern)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; all by default")
    names = parser.parse_args().studies or studies
    if unknown := set(names) - set(studies):
        parser.error(f"no study named {', '.join(sorted(unknown))}")
    for name in names:
        studies[name]()


if __name__ == "__main__":
    main()
