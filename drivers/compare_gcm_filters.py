"""Compare the weighted mean that stops at coasts with that of gcm-filters, in results and time.

    pip install gcm-filters
    HPCCOV_THREADS=1 python drivers/compare_gcm_filters.py FILE --var NAME [--cells 2 8] [--cpu]

The variable's first map is filtered, with its missing points as land and its cells as equal
squares, which is what gcm-filters' REGULAR_WITH_LAND assumes. One core, under a minute for a
global grid of a quarter degree. Without gcm-filters, only hpccov is timed.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import xarray as xr

import hpccov as hc
from hpccov.averaging.kernels import build_kernel
from hpccov.averaging.mean import WeightedMean


def filter_by_peer(field: Any, cells: float, steps: int = 0) -> Callable[[], np.ndarray]:
    """Set gcm-filters up, and return the call that applies it."""
    import gcm_filters as gcm

    peer = gcm.Filter(
        filter_scale=np.sqrt(12) * cells,
        dx_min=1,
        n_steps=steps,
        filter_shape=gcm.FilterShape.GAUSSIAN,
        grid_type=gcm.GridType.REGULAR_WITH_LAND,
        grid_vars={"wet_mask": field.notnull().astype(float)},
    )
    return lambda: peer.apply(field, dims=field.dims).values


def compare(field: Any, cells: float, clock: Callable[[], float], repeats: int) -> None:
    # The peer wraps round both axes.
    whole = partial(hc.filter_xarray, field, f"{cells}cells", barriers=True, periodic="xy")
    grid, sea = hc.Grid(field.shape, periodic=True), field.notnull().values
    mean = WeightedMean(
        build_kernel(grid, hc.Gaussian(cells), np.ones((1, 1)), sea, method="diffusion")
    )
    calls: dict[str, Callable[[], Any]]
    calls = {"ours": partial(mean.apply, field.values[None]), "ours with set-up": whole}
    if find_spec("gcm_filters"):
        calls["gcm-filters"] = filter_by_peer(field, cells)
    best = dict.fromkeys(calls, np.inf)
    for _ in range(repeats):
        for name, call in calls.items():
            start = clock()
            call()
            best[name] = min(best[name], clock() - start)
    print(f"{cells:g} cells: " + ", ".join(f"{name} {own:.3f} s" for name, own in best.items()))
    if peer := best.get("gcm-filters"):
        ratios = peer / best["ours"], peer / best["ours with set-up"]
        print(f"  times as fast as gcm-filters: {ratios[0]:.1f}; with our set-up {ratios[1]:.1f}")
        ours, many = whole().values, int(12 * cells) + 20
        for steps, words in ((0, "its default steps"), (many, f"{many} steps")):
            gap = abs(ours - filter_by_peer(field, cells, steps)())[sea]
            print(
                f"  difference at {words}: rms {np.mean(gap**2) ** 0.5:.1e}, most {gap.max():.1e}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--var", required=True)
    parser.add_argument("--cells", type=float, nargs="+", default=[2, 8])
    parser.add_argument("--repeats", type=int, default=5, help="the best counts")
    parser.add_argument("--cpu", action="store_true", help="count CPU time, on a busy machine")
    args = parser.parse_args()
    with hc.open_field(args.file, args.var) as opened:
        values = opened.read()
    field = xr.DataArray(values.reshape(-1, *values.shape[-2:])[0], dims=("y", "x"))
    for cells in args.cells:
        compare(field, cells, time.process_time if args.cpu else time.perf_counter, args.repeats)


if __name__ == "__main__":
    main()
