"""The picture of a check: the worst column of B beside the one that was asked for."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpccov.covariance.static.fidelity import Column
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.point_values import values_at
from hpccov.grid.positions import Positions
from hpccov.mesh.mesh import Mesh
from hpccov.plotting.maps import draw_field, name_levels
from hpccov.plotting.marks import colour_response, mark_impulses
from hpccov.plotting.points import Cap, PointMap
from hpccov.sphere import chord_to_arc

_MOST_POINTS = 200


def draw_column(grid: Grid, column: Column) -> Figure | None:
    """Return maps on the level of the largest error, and a profile, on rank 0. Collective."""
    if isinstance(grid, Mesh):
        return _draw_on_mesh(grid, column)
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

    figure, panels, profile = _lay_figure(grid, column, level, found, wanted)
    for panel, values, colours in panels:
        panel.set(xlabel="x index", ylabel="y index")
        if draw_field(panel, axes[-1], axes[0], values, **colours):
            mark_impulses(panel, point[-1], point[-2], tuple(level) == point[:-2])
    name = "level index" if grid.ndim > 2 else "x index"
    if grid.ndim > 2 and grid.labels and (label := grid.labels[along]).values:
        steps, name = np.array(label.values), label.name or "level"
    profile.plot(steps, profiles[0], ".-", label="found")
    profile.plot(steps, profiles[1], "k--", label="asked for")
    profile.set(title="through the point", xlabel=name)
    profile.legend(frameon=False)
    return figure


def _draw_on_mesh(mesh: Mesh, column: Column) -> Figure | None:
    worst = abs(column.found - column.wanted) >= column.error
    level = [_find_range(mesh, own, worst)[0] for own in np.ogrid[mesh.local_slices][:-1]]
    shown = [column.found[tuple(level)], column.wanted[tuple(level)], mesh.lat, mesh.lon]
    plane = mesh.on(mesh.partition.last_axes(1))
    if (gathered := plane.gather(np.stack(shown))) is None:
        return None
    (found, wanted, north, east), at = gathered, column.point[-1]
    vectors = Positions(north, east, mesh.radius).frames()[:, 0]
    gaps = np.linalg.norm(vectors - vectors[at], axis=1)
    gaps = np.degrees(chord_to_arc(gaps, 1)) if mesh.radius else gaps / 1000
    edge = max(
        gaps[np.maximum(abs(found), abs(wanted)) > 0.02].max(initial=0), np.sort(gaps)[:20].max()
    )
    near = gaps <= 2 * edge
    cap = Cap(north[at], east[at], min(edge, 120)) if mesh.radius else None
    points = PointMap(north[near], east[near], bool(mesh.radius), cap)
    figure, panels, profile = _lay_figure(mesh, column, level, found[near], wanted[near])
    for panel, values, colours in panels:
        points.draw(panel, values, **colours)
        mark_impulses(panel, *points.locate(north[at], east[at]), tuple(level) == column.point[:-1])
    few = np.flatnonzero(gaps <= edge)[:: near.sum() // 5000 + 1]
    profile.plot(gaps[few], found[few], ".", label="found")
    profile.plot(gaps[few], wanted[few], "k.", markersize=1, label="asked for")
    profile.set(title="by distance", xlabel="degrees of arc" if mesh.radius else "km")
    profile.legend(frameon=False)
    return figure


def _lay_figure(
    grid: Grid, column: Column, level: list[int], found: np.ndarray, wanted: np.ndarray
) -> tuple[Figure, list[tuple[Any, np.ndarray, dict[str, Any]]], Any]:
    """Return the figure, each map's panel with its values and colours, and a further panel."""
    figure = Figure(figsize=(14, 3.7), layout="constrained")
    *panels, profile = figure.subplots(1, 4)
    own, shown = (name_levels(grid, index[: len(level)]) for index in (column.point, level))
    where = f" at {own}" * bool(level) + f", shown at {shown}" * (shown != own)
    figure.suptitle(f"Correlation with the point {column.point}{where}", parse_math=False)
    limit = max(column.error, 1e-9)
    scale = colour_response(min(found.min(), wanted.min()), 1)
    maps: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "found": (found, scale),
        "asked for": (wanted, scale),
        f"difference, up to {column.error:.2f}": (
            found - wanted,
            {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r"},
        ),
    }
    for panel, title in zip(panels, maps, strict=True):
        panel.set(title=title)
    return figure, [(p, *shown) for p, shown in zip(panels, maps.values(), strict=True)], profile


def _find_range(grid: Grid, index: np.ndarray, flags: np.ndarray) -> tuple[int, int]:
    """Return the least and the largest `index` that is flagged on any rank."""
    chosen = np.broadcast_to(index, flags.shape)[flags] * 1.0
    low, high = allreduce_max(grid, [(side * chosen).max(initial=-np.inf) for side in (-1, 1)])
    return int(-low), int(high)
