"""Time and peak memory of `hpccov apply`, at a usual size and at ten times it in three ways.

    python drivers/file_scaling.py [FOLDER]

It runs each case as a process of its own, and takes about a minute, 2 GiB of memory and 2 GiB of
disk in FOLDER.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

# Rows, columns, fields and shapes. The first case is there to compile, and gives the overhead.
CASES = {
    "tiny": (64, 64, 10, 2),
    "usual": (720, 1440, 10, 2),
    "10 x points": (2277, 4554, 10, 2),
    "10 x fields": (720, 1440, 100, 2),
    "10 x shapes": (720, 1440, 10, 20),
}


def run_case(
    folder: Path, rows: int, columns: int, fields: int, shapes: int
) -> tuple[dict[str, float], float]:
    """Return the command's own seconds, and its peak memory in MiB."""
    data, model, output = folder / "in.h5", folder / "model.toml", folder / "out.nc"
    with h5py.File(data, "w") as file:
        file["lat"], file["lon"] = np.linspace(20, 56, rows), np.linspace(0, 72, columns)
        values = file.create_dataset("t", (fields, rows, columns), "f4")
        for number in range(fields):
            values[number] = np.random.default_rng(number).standard_normal(
                (rows, columns), np.float32
            )
    cell_km = 36 * 111.2 / rows
    lengths = cell_km * np.geomspace(3, 12, shapes)
    model.write_text("".join(f'[[shape]]\nlength = "{length}km"\n' for length in lengths))
    command = [sys.executable, "-m", "hpccov", "apply", data, output, "--model", model, "--json"]
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        summary = json.load(process.stdout)
        peak = os.wait4(process.pid, 0)[2].ru_maxrss / 1024
    output.unlink()
    return summary["seconds"], peak


def main() -> None:
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if sys.argv[1:] else None) as folder:
        run_case(Path(folder), *CASES["tiny"])
        print(f"{'case':12}{'read':>8}{'setup':>8}{'apply':>8}{'write':>8}{'MiB':>8}")
        for name, size in CASES.items():
            seconds, peak = run_case(Path(folder), *size)
            print(
                f"{name:12}{''.join(f'{s:8.2f}' for s in seconds.values())}{peak:8.0f}", flush=True
            )


if __name__ == "__main__":
    main()
