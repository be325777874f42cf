"""Time B on the ranks and threads at hand: one row of a scaling study.

    mpirun -n 2 python drivers/scaling.py [--shape NY NX] [--per-core] [--fields N] [--table CSV]

B has two Gaussians whose tensors turn from point to point, the second four times as wide. The
scaling scripts in jobscripts/ launch it. The default case needs about 5 GiB over all ranks.
"""

import argparse
import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from swirls import swirl

import hpccov as hc
from hpccov.parallel.threads import thread_count

FORMATS = {
    "nodes": "d",
    "ranks": "d",
    "threads": "d",
    "ny": "d",
    "nx": "d",
    "fields": "d",
    "setup_s": ".3g",
    "apply_s": ".3g",
    "core_ns": ".3g",
    "efficiency": ".2f",
    "rms": ".6g",
}


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text} is not positive")
    return int(text)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--shape", type=positive, nargs=2, default=(1056, 1792), metavar=("NY", "NX"))
    add("--per-core", action="store_true", help="--shape is one core's share: weak scaling")
    add("--fields", type=positive, default=100, help="how many are applied together")
    add("--dtype", choices=("float64", "float32"), default="float64")
    add("--repeats", type=positive, default=5, help="the best of these is reported")
    add("--table", type=Path, help="a CSV file to add to; efficiency is against its first row")
    return parser.parse_args()


def covariance(grid: hc.Grid, dtype: str) -> hc.Covariance:
    aspect = 2 * swirl(grid.local_slices)
    parts = [(0.5, hc.Gaussian(aspect=aspect)), (0.5, hc.Gaussian(aspect=16 * aspect))]
    return hc.Covariance(grid, hc.Mixture(parts), dtype=dtype)


def waves(grid: hc.Grid, fields: int, dtype: str) -> np.ndarray:
    """Return fields that are the same on any number of ranks."""
    y, x = np.ogrid[grid.local_slices]
    block = np.empty((fields, *grid.local_shape), dtype)
    for number in range(fields):
        block[number] = np.sin(y / 9 + number) * np.cos(x / 13 - number)
    return block


def timed(comm: MPI.Intracomm, work: Callable[[], Any]) -> tuple[Any, float]:
    """Return what `work` gives, and the slowest rank's seconds."""
    comm.Barrier()
    start = MPI.Wtime()
    result = work()
    return result, comm.allreduce(MPI.Wtime() - start, op=MPI.MAX)


def measure(args: argparse.Namespace, comm: MPI.Intracomm) -> dict[str, Any]:
    threads = comm.allreduce(thread_count(), op=MPI.MIN)
    cores = comm.size * threads
    tiles = MPI.Compute_dims(cores, 2) if args.per_core else (1, 1)
    ny, nx = (size * count for size, count in zip(args.shape, tiles, strict=True))
    grid = hc.Grid((ny, nx))
    x = waves(grid, args.fields, args.dtype)
    # The first set-up and the first apply also compile, or load what was compiled.
    y = covariance(grid, args.dtype) @ x
    B, setup = timed(comm, lambda: covariance(grid, args.dtype))
    apply = min(timed(comm, lambda: B.apply(x, out=y, check=False))[1] for _ in range(args.repeats))
    values = args.fields * ny * nx
    squares = comm.allreduce(sum(np.square(field, dtype=float).sum() for field in y))
    return {
        "nodes": comm.allreduce(int(comm.Split_type(MPI.COMM_TYPE_SHARED).rank == 0)),
        "ranks": comm.size,
        "threads": threads,
        "ny": ny,
        "nx": nx,
        "fields": args.fields,
        "setup_s": setup,
        "apply_s": apply,
        # One core's time for one value: constant if scaling is perfect, whether strong or weak.
        "core_ns": 1e9 * apply * cores / values,
        "efficiency": 1.0,
        "rms": float(np.sqrt(squares / values)),
    }


def report(row: dict[str, Any], table: Path | None) -> None:
    earlier = []
    if table and table.exists():
        earlier = list(csv.DictReader(table.read_text().splitlines()))
    if earlier:
        row["efficiency"] = float(earlier[0]["core_ns"]) / row["core_ns"]
    else:
        print(*(f"{name:>10}" for name in FORMATS))
    print(*(f"{row[name]:10{style}}" for name, style in FORMATS.items()), flush=True)
    if table:
        with table.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(FORMATS))
            writer.writeheader()
            writer.writerows([*earlier, row])


def main() -> None:
    row = measure(args := parse_arguments(), MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        report(row, args.table)


if __name__ == "__main__":
    main()
