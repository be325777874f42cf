"""The picture of a variational analysis: the fields, their increments, and the convergence."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from hpccov.analysis.variational.minimize import Analysis
from hpccov.analysis.variational.observing import Region, Variables
from hpccov.grid.grid import Grid
from hpccov.parallel.failure import together
from hpccov.plotting import maps
from hpccov.plotting.arrows import draw_arrows
from hpccov.plotting.marks import draw_outline
from hpccov.plotting.points import PointMap

_MOST_DOTS = 5000
# Black arrows need light colours under them.
_HEIGHTS = ListedColormap(colormaps["Spectral_r"](np.linspace(0.07, 0.87, 256)))
_SPEEDS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.65, 256)))
_MARKS: dict[str, dict] = {
    "used": {"marker": ".", "color": "black", "markersize": 3, "label": "used"},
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


class _Row(NamedTuple):
    """A value or a wind's speed, and the two components of any wind that is drawn over it."""

    coloured: Shown
    wind: Sequence[Shown] = ()
    is_speed: bool = False


def draw_analysis(
    path: str,
    region: Region,
    variables: Variables,
    shown: Sequence[Shown],
    land: np.ndarray | None,
    heading: str,
    result: Analysis,
) -> None:
    """Draw each analysis and its increment, on the level where that is largest. Collective.

    The coast is drawn halfway between the least and the largest value of `land`.
    """
    grid, rows = region.grid, _arrange_rows(variables, shown)
    y, x = [np.zeros(()), *region.coordinates][-2:]
    ground = [y, x, region.coordinates[0], np.zeros(()) if land is None else land]
    gathered = []
    for row in rows:
        fields = [f for own in (row.coloured, *row.wind) for f in (own.analysis, own.increment)]
        gathered.append(_gather_level(grid, row.coloured.increment, ground + fields))
    with together(grid.comm):
        if grid.comm.rank:
            return
        figure = Figure(figsize=(14, 0.6 + 3.6 * len(rows)), layout="constrained")
        panels = figure.subplots(len(rows), 3, width_ratios=(1, 1, 0.55), squeeze=False)
        if heading:
            figure.suptitle(heading, parse_math=False)
        for pair, row, layers in zip(panels[:, :2], rows, gathered, strict=True):
            _draw_row(pair, row, layers, region)
        right, *unused = panels[:, 2]
        for panel in unused:
            panel.remove()
        right.semilogy(np.maximum(result.cost, 1e-30), label="cost")
        right.semilogy(np.maximum(result.gradient, 1e-30), label="gradient")
        right.set(title="convergence", xlabel="iteration")
        right.legend(frameon=False)
        maps.save_figure(figure, path)


def _arrange_rows(variables: Variables, shown: Sequence[Shown]) -> list[_Row]:
    """Give a row to each value and to any wind, which is also drawn over its balanced height."""
    wind = [shown[number] for number in variables.components]
    rows = [_Row(shown[n], wind if n == variables.balanced else ()) for n in variables.values]
    if wind:
        u, v = wind
        speed, change = np.hypot(u.analysis, v.analysis), np.hypot(u.increment, v.increment)
        rows.append(_Row(Shown("the wind", u.units, speed, change, u.reports), wind, True))
    return rows


def _draw_row(panels: Any, row: _Row, layers: np.ndarray, region: Region) -> None:
    (y, x, levels, land), fields, shown = layers[:4], layers[4:], row.coloured
    geographic, mesh, land = region.sphere, region.grid.stands_for_mesh, np.nan_to_num(land)
    if not (placed := np.isfinite(x + y).all()):
        y, x = np.indices(x.shape) * 1.0
    points = PointMap(y, x, geographic, unit="") if mesh else None
    if geographic and placed:
        x = maps.shift_longitudes(x, points.x.mean()) if points else maps.unwrap_mesh(x)
    draw: Any = points.draw if points else partial(_draw_on_grid, x, y)
    where = _name_level(levels, region.level_units) if region.grid.ndim > 2 else ""
    limit = np.nanmax(abs(fields[1]), initial=0) or 1
    colours: list[dict] = [{"cmap": _HEIGHTS} if row.wind else {}]
    colours.append({"cmap": "RdBu_r", "vmin": -limit, "vmax": limit})
    if row.is_speed:
        colours = [{"cmap": _SPEEDS, "vmin": 0}] * 2
    for number, title in enumerate((f"analysis of {shown.name}", "increment")):
        panel, values = panels[number], fields[number]
        panel.set(xlabel="x", ylabel="y", aspect=1.0)
        panel.set_title(title + where, parse_math=False)
        if geographic and placed:
            maps.frame_in_degrees(panel, y)
        inland = land > (land.min() + land.max()) / 2
        if not (draw(panel, values, shown.units, inland, **colours[number]) and placed):
            continue
        if row.wind and not (row.is_speed or mesh):
            panel.contour(x, y, values, 10, colors="white", linewidths=0.7)
        if row.wind:
            draw_arrows(panel, x, y, fields[2 + number :: 2], row.wind[0].units, geographic)
        if number:
            _mark_reports(panel, shown.reports, x.mean() if geographic else None)


def _name_level(levels: np.ndarray, units: str | None) -> str:
    """Return a level by its value, or by its mean if it follows the terrain."""
    if not (known := levels[np.isfinite(levels)]).size:
        return ""
    value = f"about {float(f'{known.mean():.3g}'):g}" if np.ptp(known) else f"{known[0]:.6g}"
    return f" at {value} {units}" if units else f" at level {value}"


def _mark_reports(panel: Any, reports: Mapping[str, np.ndarray], meridian: float | None) -> None:
    for status, style in _MARKS.items():
        north, east = reports[status][:: len(reports[status]) // _MOST_DOTS + 1, -2:].T
        # Many dots must not hide the field.
        style = style | ({"markersize": 1} if status == "used" and len(north) > 300 else {})
        east = east if meridian is None else maps.shift_longitudes(east, meridian)
        panel.plot(east, north, linestyle="none", scalex=False, scaley=False, **style)
    panel.legend(loc="lower left", fontsize=8)


def _gather_level(grid: Grid, increment: np.ndarray, fields: list[np.ndarray]) -> Any:
    """Return on rank 0 all fields, as maps, on the level where the increment is largest."""
    blocks, plane = [np.broadcast_to(values, grid.local_shape) for values in fields], grid
    if grid.ndim > 2:
        level = np.argmax(grid.comm.allreduce(np.nansum(increment**2, axis=(-2, -1))))
        blocks, plane = [block[level] for block in blocks], grid.on(grid.partition.last_axes(2))
    if grid.stands_for_mesh:
        return plane.gather(np.stack(blocks))
    return np.array([np.atleast_2d(maps.thin_field(plane, block)) for block in blocks])


def _draw_on_grid(
    x: np.ndarray,
    y: np.ndarray,
    panel: Any,
    values: np.ndarray,
    label: str,
    land: np.ndarray,
    **colours: Any,
) -> Any:
    if drawn := maps.draw_field(panel, x, y, values, label, **colours):
        draw_outline(drawn, land)
    return drawn
