"""A map of one horizontal slice of a variable."""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from math import ceil
from pathlib import Path
from textwrap import fill
from typing import Any, Unpack

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from hpccov.errors import InputError, one_of
from hpccov.io.fields.axes import Axes, GridKeywords, Hints
from hpccov.io.fields.horizontal import Plane, Tile
from hpccov.io.fields.land import read_land
from hpccov.io.fields.meshes.faces import join_index
from hpccov.io.fields.meshes.mesh_plane import survey_plane
from hpccov.io.fields.opening import open_input
from hpccov.io.fields.pieces import find_arrangements, join_pieces
from hpccov.io.fields.selection import Selection, describe_selection, list_fields, share_selection
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import communicator, together
from hpccov.plotting.maps import (
    MOST_POINTS,
    draw_field,
    frame_plane,
    save_figure,
    shift_longitudes,
    shown_slices,
)
from hpccov.plotting.marks import colour_field, colour_response, draw_outline, mark_impulses
from hpccov.plotting.points import Cap, PointMap

POLES = ("north", "south", "none")

# Degrees from a pole: within which an impulse gets a polar view, and the usual edge of one.
_NEAR_POLE, _POLAR_VIEW = 30, 45


def plot_file(
    input: PathLike,
    picture: PathLike | None = None,
    *,
    var: str | None = None,
    select: Selection = None,
    polar: str | None = None,
    coasts: str | None = None,
    comm: MPI.Intracomm | None = None,
    **hints: Unpack[GridKeywords],
) -> dict[str, Any]:
    """Draw one slice of a variable on rank 0, and return a summary on all. Collective.

    Parameters
    ----------
    input, var
        A netCDF, HDF5, GRIB or Zarr file, and a variable in it; by default its first field,
        or all the variables in a response of `dirac_file` that has several coupled ones.
    picture
        A .png, .pdf or .svg file; by default the input's name with .png, in the current folder.
    select
        The slice, such as "level=500hPa" or {"time": 0}; by default the first, or that of the
        point that `dirac_file` was given.
    polar
        "north" or "south" for a view of that pole, or "none". By default there is one if
        `dirac_file`'s point is within 30° of a pole that the grid surrounds.
    coasts
        A mask of land or of sea whose outline is drawn; by default any that the file has.
    comm, axes, coords, spacing, periodic, levels, grid_file
        As for `open_field`. With `spacing` the map's axes are in kilometres.
    """
    comm, given, summary = communicator(comm), Hints.from_keywords(**hints), {}
    picture = picture or re.sub(r"\.tile\*", "", Path(input).with_suffix(".png").name)
    if polar is not None:
        one_of("`polar`", polar, POLES)
    with together(comm):
        if comm.rank == 0:
            with open_input(input, MPI.COMM_SELF, given, select, quiet=True) as source:
                if not (var or list_fields(source)):
                    raise InputError(f"{input} holds no field to draw")
                fields = [source.variable(var)] if var else list_fields(source)
                coupled = [field for field in fields if "hpccov_impulse_in" in field.attrs]
                every = [Axes(source, field, given) for field in coupled or fields[:1]]
                summary = _draw_panels(every, select, picture, polar, coasts)
    return comm.bcast(summary)


def _draw_panels(
    every: list[Axes], select: Selection, picture: PathLike, polar: str | None, coasts: str | None
) -> dict[str, Any]:
    columns = ceil(len(every) ** 0.5)
    rows = ceil(len(every) / columns)
    size = (8, 5.5) if len(every) == 1 else (7.6 * columns, 4.8 * rows)
    figure, shown = Figure(figsize=size, layout="constrained"), []
    for number, (axes, chosen) in enumerate(
        zip(every, share_selection(every, select), strict=True), 1
    ):
        shown.append(
            _draw_slice(figure.add_subplot(rows, columns, number), axes, chosen, polar, coasts)
        )
    save_figure(figure, picture, every[0].source.paths)
    return {"output": os.fspath(picture)} | (shown[0] if len(shown) == 1 else {"panels": shown})


def _draw_slice(
    panel: Any, axes: Axes, chosen: dict[str, int], polar: str | None, coasts: str | None
) -> dict[str, Any]:
    variable, levels = axes.variable, axes.hints.levels
    at = {dim: 0 for dim in variable.dims if dim not in (axes.y, axes.x)}
    points = _read_impulses(axes)
    at |= {dim: i for point in points[:1] for dim, i in point.items() if dim in at}
    at |= chosen
    lines = find_arrangements(axes)
    axes = join_pieces(axes, lines)
    plane, variable = survey_plane(axes, at), axes.variable
    if levels and axes.source.variable(levels) not in map(axes.scale_of, variable.dims):
        raise InputError(f"a picture takes only `levels` along one axis of {variable}")
    if any(plane.periodic) and plane.periodic != (False, plane.wraps):
        raise InputError("a picture does not wrap, so it takes only `periodic='none'`")
    rows, columns = shown_slices(plane.shape, plane.shape if axes.points else (MOST_POINTS,) * 2)
    values = np.ma.masked_invalid(plane.read(variable, (rows, columns)))
    limits = [float(values.min()), float(values.max())] if values.count() else None

    colours = (colour_response if "hpccov_points" in variable.attrs else colour_field)(
        *limits or (0, 1)
    )
    impulses = [
        {d: int(lines[d].places[i]) if d in lines else i for d, i in p.items()} for p in points
    ]
    first = _place_impulse(plane, impulses[0]) if impulses and not polar else None
    cap = _choose_cap(plane, (rows, columns), values, polar, first and first[0])
    land = read_land(plane, (rows, columns), coasts)
    locate = _draw_map(panel, plane, (rows, columns), cap, values, land, colours, impulses)
    for point in impulses:
        if place := locate(point):
            mark_impulses(panel, *place, all(at.get(d, i) == i for d, i in point.items()))
    title = variable.text("long_name") or variable.text("description") or variable.name
    selected = describe_selection(axes, at)
    places = fill(", ".join(f"{n}: {v}".replace(" ", "\xa0") for n, v in selected.items()), 80)
    panel.set_title(f"{title}\n{places}".strip(), fontsize=11, parse_math=False)
    shown = {"slice": at, "selected": selected, "points": list(values.shape), "range": limits}
    shown |= {"polar": POLES[cap.lat < 0]} if cap else {}
    return {"variable": variable.name, **shown}


def _read_impulses(axes: Axes) -> list[dict[str, int]]:
    """Return the points that `dirac_file` has noted, but for any that the variable lacks."""
    sizes = axes.variable.sizes

    def lies_in(dim: str, index: int) -> bool:
        # A level may have been cut away. A face that was may not be this one.
        return index < sizes[dim] if dim in sizes else dim not in ("tile", "nf")

    with suppress(ValueError):
        noted = json.loads(axes.variable.text("hpccov_points"))
        points = [join_index(axes.source, axes.x, point) for point in noted]
        return [point for point in points if all(lies_in(*pair) for pair in point.items())]
    return []


def _cut_point(plane: Plane, point: dict[str, int]) -> Tile:
    row, column = (point.get(str(dim), 0) for dim in (plane.axes.y, plane.axes.x))
    column %= plane.shape[1]
    return slice(row, row + 1), slice(column, column + 1)


def _place_impulse(plane: Plane, point: dict[str, int]) -> tuple[float, float] | None:
    """Return the latitude and longitude of a point, if the plane has them."""
    place = plane.lat_lon(_cut_point(plane, point))
    return None if place is None else (place[0].item(), place[1].item())


def _draw_map(
    panel: Any,
    plane: Plane,
    tile: Tile,
    cap: Cap | None,
    values: np.ma.MaskedArray,
    land: np.ndarray | None,
    colours: dict[str, Any],
    impulses: list[dict[str, int]],
) -> Callable[[dict[str, int]], tuple[float, float] | None]:
    """Draw a slice, and return the function that tells where a point lies in the picture."""
    units = plane.axes.variable.text("units")
    if (pixels := _map_points(plane, tile, cap)) is not None:
        pixels.draw(panel, values.filled(np.nan), units, land, **colours)

        def locate_place(point: dict[str, int]) -> tuple[float, float]:
            if place := _place_impulse(plane, point):
                return pixels.locate(*place)
            x, y, _ = plane.positions(_cut_point(plane, point)).ravel()
            return pixels.locate(y, x)

        return locate_place
    x, y = frame_plane(panel, plane, tile)
    order: Any = slice(None)
    if impulses and plane.wraps and plane.upright and not plane.axes.hints.spacing:
        # The map turns so that its edge does not cut the response in two.
        column = _cut_point(plane, impulses[0])[1].start // tile[1].step
        if not 0.25 <= column / len(x) <= 0.75:
            x = shift_longitudes(x, (x[column] + 180) % 360 - 180)
            order = np.argsort(x)
    drawn = draw_field(panel, x[order], y, values[:, order], units, **colours)
    if drawn and land is not None:
        draw_outline(drawn, land[:, order])

    def locate_cell(point: dict[str, int]) -> tuple[float, float] | None:
        if not drawn or not {plane.axes.y, plane.axes.x} <= point.keys():
            return None
        cuts = zip(_cut_point(plane, point), tile, values.shape, strict=True)
        row, column = (min(round(own.start / cut.step), size - 1) for own, cut, size in cuts)
        return (x[column], y[row]) if x.ndim == 1 else (x[row, column], y[row, column])

    return locate_cell


def _choose_cap(
    plane: Plane, tile: Tile, values: np.ma.MaskedArray, polar: str | None, impulse: float | None
) -> Cap | None:
    """Return the polar view that is asked for, or that suits an impulse at some latitude."""
    if polar == "none" or not (polar or (impulse and abs(impulse) >= 90 - _NEAR_POLE)):
        return None
    flat = plane.axes.points or (min(plane.shape) > 1 and not plane.axes.hints.spacing)
    if not flat or (place := plane.lat_lon(tile)) is None:
        if polar:
            raise plane.axes.error("has no map in latitude and longitude, which `polar` needs")
        return None
    side = -1 if polar == "south" or (impulse or 0) < 0 else 1
    away = np.nan_to_num(90 - side * place[0], nan=np.inf)
    if polar:
        if away.min() >= 90:
            raise plane.axes.error(f"has no point {polar} of the equator")
        most = away[np.isfinite(away)].max()
        return Cap(90 * side, 0, min(max(_POLAR_VIEW, away.min() + 15), 1.02 * most))
    if len(np.unique(place[1][away <= _NEAR_POLE] % 360 // 60)) < 6 or not values.count():
        return None
    reached = away[(abs(values) >= 0.005 * abs(values).max()).filled(False)]
    edge = reached[np.isfinite(reached)].max(initial=0)
    # Other impulses may lie far from this pole.
    return Cap(90 * side, 0, 1.15 * edge + 1) if edge <= 90 else None


def _map_points(plane: Plane, tile: Tile, cap: Cap | None) -> PointMap | None:
    """Return the map of a mesh, of a cap, or of a grid whose rows bend round a pole."""
    if plane.axes.points:
        if place := plane.lat_lon(tile):
            return PointMap(*place, True, cap)
        x, y, _ = np.moveaxis(plane.positions(tile), -1, 0)
        return PointMap(y, x, False)
    bent = plane.wraps and not plane.upright and not plane.axes.hints.spacing
    if not (cap or bent) or (place := plane.lat_lon(tile)) is None:
        return None
    whole = plane.spacing((slice(0, plane.shape[0]), slice(0, plane.shape[1])))
    dy, dx = (np.broadcast_to(step, plane.shape)[tile] for step in whole)
    return PointMap(*place, True, cap, 0.85 * np.hypot(dy * tile[0].step, dx * tile[1].step))
