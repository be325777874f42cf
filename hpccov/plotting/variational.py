"""The picture of a variational analysis: the field, its increment, and the convergence."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hpccov.analysis.variational.minimize import Analysis
from hpccov.grid.grid import Grid
from hpccov.parallel.failure import together
from hpccov.plotting import maps
from hpccov.plotting.points import PointMap

_MOST_DOTS = 5000
_MARKS: dict[str, dict] = {
    "used": {"marker": ".", "color": "black", "markersize": 1, "label": "used"},
    "gross_error": {"marker": "x", "color": "limegreen", "label": "dropped"},
}


class Shown(NamedTuple):
    """One variable, with this rank's blocks of its fields."""

    name: str
    units: str
    analysis: np.ndarray
    increment: np.ndarray
    reports: Mapping[str, np.ndarray]
    """The horizontal positions of those "used", and of each "gross_error"."""


def draw_analysis(
    path: str,
    grid: Grid,
    coordinates: list[np.ndarray],
    geographic: bool,
    level_units: str | None,
    variables: Sequence[Shown],
    result: Analysis,
) -> None:
    """Draw each analysis and its increment, on the level where that is largest. Collective."""
    places = [np.zeros(()), *coordinates][-2:]
    gathered = [
        _gather_level(grid, [own.analysis, own.increment, *places, coordinates[0]])
        for own in variables
    ]
    with together(grid.comm):
        if grid.comm.rank:
            return
        figure = Figure(figsize=(14, 1 + 3.2 * len(variables)), layout="constrained")
        rows = figure.subplots(len(variables), 3, width_ratios=(1, 1, 0.7), squeeze=False)
        for panels, own, (*layers, levels) in zip(rows, variables, gathered, strict=True):
            where = f" at {np.nanmean(levels):.6g} {level_units or ''}" if grid.ndim > 2 else ""
            _draw_variable(panels[:2], own, layers, where, geographic, grid.stands_for_mesh)
        right, *unused = rows[:, 2]
        for panel in unused:
            panel.remove()
        right.semilogy(np.maximum(result.cost, 1e-30), label="cost")
        right.semilogy(np.maximum(result.gradient, 1e-30), label="gradient")
        right.set(title="convergence", xlabel="iteration")
        right.legend(frameon=False)
        maps.save_figure(figure, path)


def _draw_variable(
    panels: Any, shown: Shown, layers: list[np.ndarray], where: str, geographic: bool, mesh: bool
) -> None:
    (left, middle), (analysis, increment, y, x) = panels, layers
    if not (placed := np.isfinite(x + y).all()):
        y, x = np.indices(x.shape) * 1.0
    for panel, title in ((left, f"analysis of {shown.name}"), (middle, "increment")):
        panel.set(xlabel="x", ylabel="y", aspect=1.0)
        panel.set_title(title + where, parse_math=False)
        if geographic and placed and not mesh:
            x = maps.unwrap_mesh(x)
            maps.frame_in_degrees(panel, y)
    draw: Any = partial(_draw_on_grid, x, y)
    if mesh:
        points = PointMap(y, x, geographic, unit="")
        draw, x = points.draw, points.x
    draw(left, analysis, shown.units)
    limit = np.nanmax(abs(increment), initial=0) or 1
    drawn = draw(middle, increment, shown.units, cmap="RdBu_r", vmin=-limit, vmax=limit)
    if drawn and placed:
        middle.set(xlim=left.get_xlim(), ylim=left.get_ylim())
        for status, style in _MARKS.items():
            reports = shown.reports[status]
            north, east = reports[:: len(reports) // _MOST_DOTS + 1, -2:].T
            east = maps.shift_longitudes(east, x.mean()) if geographic else east
            middle.plot(east, north, linestyle="none", **style)
        middle.legend(loc="lower left", fontsize=8)


def _gather_level(grid: Grid, fields: list[np.ndarray]) -> Any:
    """Return on rank 0 all fields on the level where the second is largest."""
    if grid.stands_for_mesh:
        blocks = [np.broadcast_to(values, grid.local_shape) for values in fields]
        sums = grid.comm.allreduce(np.nansum(blocks[1] ** 2, axis=(-2, -1)))
        index = np.unravel_index(np.argmax(sums), np.shape(sums))
        plane = grid.on(grid.partition.last_axes(2))
        return plane.gather(np.stack([block[index] for block in blocks]))
    layers = np.array([maps.thin_field(grid, values) for values in fields])
    layers = layers.reshape(len(fields), -1, *(1, *layers.shape[1:])[-2:])
    level = int(np.argmax(np.nansum(layers[1] ** 2, axis=(1, 2))))
    return layers[:, level]


def _draw_on_grid(x: np.ndarray, y: np.ndarray, panel: Any, *shown: Any, **colours: Any) -> Any:
    return maps.draw_field(panel, x, y, *shown, **colours)
