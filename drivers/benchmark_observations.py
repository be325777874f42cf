"""Show that reading, analysing and writing a table take time and memory linear in its rows.

    python drivers/benchmark_observations.py [--rows 100000 1000000]

One core, about a minute. Each size runs in a process of its own, so that its peak memory is known.
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import hpccov as hc


def write_table(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("station,lat,lon,pressure,T,time\n")
        for start in range(0, rows, 10_000):
            numbers = rng.uniform([30, -30, 200], [70, 50, 300], (min(10_000, rows - start), 3))
            file.writelines(
                f"S{start + n},{lat:.5f},{lon:.5f},50000,{value:.2f},2020-07-27 12:00:00\n"
                for n, (lat, lon, value) in enumerate(numbers)
            )


def measure(path: Path, rows: int) -> str:
    from hpccov.io.observations.options import Request
    from hpccov.io.observations.reader import read_observations

    hc.barnes([[0, 0]], [0], [[0, 0]], 1.0, sphere=True)
    before, marks = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, [time.perf_counter()]
    found = read_observations(path, Request(value="T"))
    marks.append(time.perf_counter())
    # As many targets as stations, row by row, and L one station spacing.
    side = round(rows**0.5)
    targets = np.dstack(np.meshgrid(np.linspace(30, 70, side), np.linspace(-30, 50, side)))
    length = 5e6 / side
    hc.barnes(found.positions, found.values, targets, 2 * length**2, radius=5 * length, sphere=True)
    marks.append(time.perf_counter())
    found.write_table(path.with_name("out.csv"), {"copy": found.values})
    marks.append(time.perf_counter())
    peak = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 2**10
    read, analysed, written = np.diff(marks)
    return (
        f"{rows} rows, {path.stat().st_size / 2**20:.0f} MiB: read {read:.2f} s, "
        f"Barnes {analysed:.2f} s, written {written:.2f} s; memory grew by {peak:.0f} MiB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table.csv")
            write_table(path, rows)
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                print(pool.submit(measure, path, rows).result())


if __name__ == "__main__":
    main()
