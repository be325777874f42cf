"""Apply a covariance at operational size, from file to file.

    mpiexec -n 2 python drivers/operational.py rtma FOLDER    # 8 GB of disk
    mpiexec -n 2 python drivers/operational.py rrfs FOLDER    # 9 GB of disk, 15 GiB of memory
    mpiexec -n 2 python drivers/operational.py hexad FOLDER   # 12 GiB of memory

Writes an input of random float32 fields, builds and saves the model, and streams the variables
through `hpccov apply`, one at a time. Reports seconds, and peak memory over all ranks (Linux).
With a parallel h5py, as in .venv-full, the output goes through MPI-IO; "written_by" tells.
"""

import argparse
import ctypes
import gc
import io
import json
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from swirls import swirl

import hpccov as hc
from hpccov.cli.main import main as command
from hpccov.io.formats import netcdf_writer as netcdf
from hpccov.io.formats.variable import Variable
from hpccov.parallel.hdf5 import h5py, is_collective

WORLD = MPI.COMM_WORLD
GIB = 2**30


class Case(NamedTuple):
    shape: tuple[int, int, int]
    spacing: float
    volumes: tuple[str, ...]
    surfaces: tuple[str, ...]
    varying: bool
    tilted: bool = False


CASES = {
    "rtma": Case(
        (50, 1056, 1792),
        2.5e3,
        ("u", "v", "t", "q", "w", "cloud"),
        ("ps", "gust", "vis", "ceil"),
        True,
    ),
    "rrfs": Case((65, 2700, 3950), 3e3, ("t",), (), False),
    "hexad": Case((50, 528, 896), 2.5e3, ("u", "v", "t", "q"), (), True, tilted=True),
}


def shape_of(grid: hc.Grid, spacing: float, varying: bool) -> Any:
    """Return four Gaussians, each twice as long as the last and so on the next generation."""
    plane = swirl(grid.local_slices[-2:]) * 0.6 if varying else np.eye(2) * 2.0**2
    terms = []
    for level, weight in enumerate((0.2, 0.3, 0.3, 0.2)):
        aspect = np.zeros((*plane.shape[:-2], grid.ndim, grid.ndim))
        aspect[..., 0, 0] = 1.7**2
        aspect[..., -2:, -2:] = plane * (spacing * 2**level * (1.85 if varying else 1)) ** 2
        terms.append((weight, hc.Gaussian(aspect=aspect)))
    return hc.Mixture(terms)


def tilted_shape(grid: hc.Grid, spacing: float) -> Any:
    """Return one Gaussian whose tensor couples all axes and varies along all."""
    aspect = swirl(grid.local_slices)
    aspect *= 2 * np.outer((1, spacing, spacing), (1, spacing, spacing))
    return hc.Gaussian(aspect=aspect)


def write_input(path: Path, case: Case, compress: bool) -> None:
    grid, dims = hc.Grid(case.shape), ("level", "y", "x")
    variables = [Variable(name, dims, case.shape, np.dtype("f4"), {}) for name in case.volumes]
    variables += [Variable(n, dims[1:], case.shape[1:], np.dtype("f4"), {}) for n in case.surfaces]
    coordinates = {"level": (np.arange(case.shape[0]), {"axis": "Z"})} | {
        dim: (np.arange(size) * case.spacing, {"units": "m", "axis": dim.upper()})
        for dim, size in zip(dims[1:], case.shape[1:], strict=True)
    }
    rng = np.random.default_rng(WORLD.rank)
    levels = dict.fromkeys(case.volumes, dims[:1])
    with netcdf.create_file(
        path, WORLD, variables, coordinates=coordinates, compress=compress, batch_dims=levels
    ) as file:
        for variable in variables:
            own = len(variable.dims)
            values = rng.random(grid.local_shape[-own:], np.float32)
            file.write(variable.name, grid.local_slices[-own:], values)


def resident(field: str) -> float:
    """Return VmRSS (now) or VmHWM (the peak) in GiB, summed over the ranks."""
    lines = Path("/proc/self/status").read_text().splitlines()
    kibibytes = next(int(line.split()[1]) for line in lines if line.startswith(field))
    return WORLD.allreduce(kibibytes * 1024 / GIB)


def forget_peak() -> None:
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")


def run(
    folder: Path, case: Case, ndim: int, names: tuple[str, ...], dtype: str, compress: bool
) -> dict[str, Any]:
    model, shape = folder / f"model{ndim}d.h5", case.shape[-ndim:]
    grid = hc.Grid(shape, (1, case.spacing, case.spacing)[-ndim:])
    correlation = (
        tilted_shape(grid, case.spacing)
        if case.tilted
        else shape_of(grid, case.spacing, case.varying)
    )
    forget_peak()
    start = time.perf_counter()
    B = hc.Covariance(grid, correlation, dtype=dtype)
    B.save(model)
    report = {"variables": names, "generations": B.summary()["generations"]}
    report |= {"build_seconds": time.perf_counter() - start, "build_peak_gib": resident("VmHWM")}
    del B, correlation
    forget_peak()
    before = resident("VmRSS")
    B = hc.Covariance.load(model)
    operator = resident("VmRSS") - before
    del B

    forget_peak()
    files = [str(folder / name) for name in ("input.nc", f"output{ndim}d.nc")]
    flags = ["--var", ",".join(names), "--model", str(model), "--batch", "1", "--json"]
    flags += ["--compress"] * compress
    through_mpi = is_collective(WORLD, Path(files[1]).resolve()) and not compress
    report["written_by"] = "MPI-IO" if through_mpi else "rank 0"
    report["hdf5"] = h5py.version.hdf5_version
    with redirect_stdout(io.StringIO()) as printed:
        if status := command(["apply", *files, *flags]):
            raise SystemExit(status)
    batch, peak = np.prod(shape) * np.dtype(dtype).itemsize / GIB, resident("VmHWM")
    report["seconds"] = json.loads(printed.getvalue())["seconds"] if WORLD.rank == 0 else {}
    report |= {"batch_gib": batch, "operator_gib": operator, "interpreters_gib": before}
    for name in ("build_peak", "operator"):
        report[f"{name}_bytes_a_point"] = report[f"{name}_gib"] * GIB / np.prod(shape)
    return report | {"peak_gib": peak, "peak_less_operator_in_batches": (peak - operator) / batch}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=CASES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float64")
    parser.add_argument("--shrink", type=int, default=1, help="divide y and x by this, to try it")
    parser.add_argument("--compress", action="store_true", help="deflate the input and output")
    args = parser.parse_args()
    case = CASES[args.case]
    levels, height, width = case.shape
    case = case._replace(shape=(levels, height // args.shrink, width // args.shrink))
    args.folder.mkdir(parents=True, exist_ok=True)
    write_input(args.folder / "input.nc", case, args.compress)
    for ndim, names in ((3, case.volumes), (2, case.surfaces)):
        if names:
            report = run(args.folder, case, ndim, names, args.dtype, args.compress)
            if WORLD.rank == 0:
                print(json.dumps(report), flush=True)


if __name__ == "__main__":
    main()
