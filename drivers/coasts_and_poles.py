"""Measure variances along real coasts, and widths on the globe, for every method.

    python drivers/coasts_and_poles.py globe [--degrees 1] [--length 300km]
    mpirun -n 2 python drivers/coasts_and_poles.py coasts FILE --var sst --length 100km

`coasts` takes land from the missing values of --var, or from its zeros with --zero-is-land.
Seconds for a regional grid; minutes for diffusion on a million points.
"""

import argparse
import time
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import ndimage

import hpccov as hc
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import open_source
from hpccov.units import parse_distance

RADIUS = 6371e3


def column(b: hc.Operator, grid: hc.Grid, at: tuple[int, ...]) -> np.ndarray:
    """Return the whole column of B for one point, on every rank."""
    impulse = np.zeros(grid.shape)
    impulse[at] = 1
    return grid.comm.bcast(grid.gather(b @ impulse[grid.local_slices]))


def timed_covariance(grid: hc.Grid, length: float, **keywords: Any) -> tuple[hc.Operator, str]:
    start = time.perf_counter()
    b = hc.Covariance(grid, hc.Gaussian(length), **keywords)
    built = time.perf_counter()
    b @ np.ones(grid.local_shape)
    return b, f"set-up {built - start:.2f} s, apply {time.perf_counter() - built:.3f} s"


def width(values: np.ndarray, distances: np.ndarray) -> float:
    return float(np.sqrt(np.sum(values * distances**2) / values.sum()))


def globe(args: argparse.Namespace, length: float, method: str) -> str:
    rows = round(180 / args.degrees)
    lat, step = np.linspace(-90, 90, rows + 1), np.pi * RADIUS / rows
    along = step * np.cos(np.radians(lat))
    grid = hc.Grid((rows + 1, 2 * rows), (step, along[:, None]), periodic=(False, True))
    b, times = timed_covariance(grid, length, method=method)
    lines = [times]
    for degrees in (0, 45, 60, 70, 80, 85, 88, 90):
        j = int(np.abs(lat - degrees).argmin())
        found = column(b, grid, (j, rows))
        east = width(found[j], along[j] * (np.arange(2 * rows) - rows)) / length
        north = width(found[:, rows], step * (np.arange(rows + 1) - j)) / length
        across = np.exp(-((2 * step * (rows - j) / length) ** 2) / 2)
        lines.append(
            f"  {lat[j]:4.0f}°  variance {found[j, rows]:.4f}  width east {east:.3f} north "
            f"{north:.3f}  across the pole {found[j, 0]:.3f} (on a sphere {across:.3f})"
        )
    return "\n".join(lines)


def coasts(args: argparse.Namespace, length: float, method: str) -> str:
    with open_source(args.file, comm=MPI.COMM_WORLD) as source:
        field = Field(source, args.var)
        grid, values = field.grid, field.read(0, 1)[0]
    sea = np.isfinite(values) & ~(args.zero_is_land & (values == 0))
    b, times = timed_covariance(grid, length, method=method, mask=sea)
    whole = grid.comm.bcast(grid.gather(sea))
    shore = np.argwhere(whole & ndimage.binary_dilation(~whole))
    points = np.random.default_rng(0).permutation(shore)[: args.points]
    error = max(abs(column(b, grid, tuple(at))[tuple(at)] - 1) for at in points)
    on_land = grid.comm.allreduce(np.count_nonzero((b @ np.where(sea, 1.0, np.nan))[~sea]))
    return (
        f"{times}; variance within {error:.1e} of 1 at {len(points)} of {len(shore)} coastal "
        f"points; {on_land} land points not 0"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    studies = parser.add_subparsers(required=True)
    on_globe, on_file = studies.add_parser("globe"), studies.add_parser("coasts")
    on_globe.add_argument("--degrees", type=float, default=1.0, help="spacing, with pole rows")
    on_file.add_argument("file")
    on_file.add_argument("--var", required=True)
    on_file.add_argument("--zero-is-land", action="store_true")
    on_file.add_argument("--points", type=int, default=100, help="coastal points to try")
    for own, study in ((on_globe, globe), (on_file, coasts)):
        own.add_argument("--length", default="300km", help="of the Gaussian")
        own.add_argument("--methods", default="line,stretched,radial,diffusion")
        own.set_defaults(study=study)
    args = parser.parse_args()
    for method in args.methods.split(","):
        report = args.study(args, parse_distance(args.length, "--length"), method)
        if MPI.COMM_WORLD.rank == 0:
            print(f"{method}: {report}", flush=True)


if __name__ == "__main__":
    main()
