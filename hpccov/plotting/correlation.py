"""The picture of a check: the worst column of B beside the one that was asked for."""

import numpy as np
from matplotlib.figure import Figure

from hpccov.covariance.static.fidelity import Column
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.point_values import values_at
from hpccov.plotting.maps import draw_field

_MOST_POINTS = 200


def draw_column(grid: Grid, column: Column) -> Figure | None:
    """Return maps on the level of the largest error, and a profile, on rank 0. Collective."""
    both, point = np.stack([column.found, column.wanted]), column.point
    index = np.ogrid[grid.local_slices]
    worst, reached = abs(both[0] - both[1]) >= column.error, abs(both).max(axis=0) > 0.02
    level = [_find_range(grid, own, worst)[0] for own in index[:-2]]
    ranges = [_find_range(grid, own, reached) for own in index[-2:]]
    axes = [np.arange(low, high + 1, (high - low) // _MOST_POINTS + 1) for low, high in ranges]
    places = np.stack(np.meshgrid(*level, *axes, indexing="ij"), axis=-1)
    found, wanted = values_at(grid, both, places).reshape(2, -1, len(axes[-1]))
    along = max(grid.ndim - 3, 0) if grid.ndim != 2 else 1
    steps = np.arange(grid.shape[along]) if grid.ndim > 2 else axes[-1]
    line = np.where(np.arange(grid.ndim) == along, steps[:, None], point)
    profiles = values_at(grid, both, line)
    if grid.comm.rank:
        return None

    figure = Figure(figsize=(14, 3.7), layout="constrained")
    *panels, profile = figure.subplots(1, 4)
    where = f", at index {', '.join(map(str, level))} of the upper axes" if level else ""
    figure.suptitle(f"Correlation with the point {point}{where}")
    limit, scale = max(column.error, 1e-9), {"vmin": min(wanted.min(), 0), "vmax": 1}
    maps = {
        "found": (found, scale),
        "asked for": (wanted, scale),
        f"difference, up to {column.error:.2f}": (
            found - wanted,
            {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r"},
        ),
    }
    for panel, (title, (values, colours)) in zip(panels, maps.items(), strict=True):
        panel.set(title=title, xlabel="x index", ylabel="y index")
        if draw_field(panel, axes[-1], axes[0], values, **colours):
            panel.plot(point[-1], point[-2], "k+")
    profile.plot(steps, profiles[0], ".-", label="found")
    profile.plot(steps, profiles[1], "k--", label="asked for")
    profile.set(title="through the point", xlabel="level index" if grid.ndim > 2 else "x index")
    profile.legend(frameon=False)
    return figure


def _find_range(grid: Grid, index: np.ndarray, flags: np.ndarray) -> tuple[int, int]:
    """Return the least and the largest `index` that is flagged on any rank."""
    chosen = np.broadcast_to(index, flags.shape)[flags] * 1.0
    low, high = allreduce_max(grid, [(side * chosen).max(initial=-np.inf) for side in (-1, 1)])
    return int(-low), int(high)
