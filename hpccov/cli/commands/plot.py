"""`hpccov plot`: a map of one horizontal slice of a variable."""

import argparse
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from hpccov.cli.flags import grid_and_model as options
from hpccov.errors import InputError
from hpccov.io.fields.axes import Axes
from hpccov.io.fields.coordinates import unwrap_longitudes
from hpccov.io.fields.horizontal import Plane, Tile
from hpccov.io.formats.source import Source, open_source
from hpccov.io.formats.variable import Variable
from hpccov.parallel.atomic_output import atomic_output
from hpccov.parallel.failure import communicator, together
from hpccov.units import unit_of

MOST_POINTS = 800
"""Along each axis. A picture could show no more, so no more are read."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="FILE", help="a netCDF or HDF5 file")
    parser.add_argument("--var", help="the variable (default: the first field)")
    parser.add_argument(
        "-o",
        "--output",
        metavar="PICTURE",
        help="a .png, .pdf or .svg file (default: FILE's name, .png)",
    )
    parser.add_argument(
        "--select", metavar="DIM=INDEX,...", help="the slice (default: the first, or dirac's point)"
    )
    options.add_grid_flags(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    comm, summary = communicator(), {}
    with together(comm):
        if comm.rank == 0:
            with open_source(args.input) as source:
                summary = _plot(source, args)
    return summary


def save(figure: Figure, path: str | Path, inputs: list[Any]) -> None:
    """Write a figure, in the format of its suffix, from this rank alone."""
    suffix = Path(path).suffix.lower().lstrip(".") or "png"
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot draw {path}: end its name in .png, .pdf or .svg")
    with atomic_output(path, inputs=inputs) as draft:
        figure.savefig(draft, format=suffix, dpi=110)


def _plot(source: Source, args: argparse.Namespace) -> dict[str, Any]:
    fields = source.fields()
    if not (args.var or fields):
        raise InputError(f"{source.path} holds no field to draw")
    variable = source.variable(args.var) if args.var else fields[0]
    axes = Axes(source, variable, options.hints_from(args))
    at = _slice_of(axes, args.select)
    plane = Plane(axes, at)
    rows, columns = (slice(0, n, -(-n // MOST_POINTS)) for n in plane.shape)
    values = np.ma.masked_invalid(plane.read(variable, (rows, columns)))
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    panel = figure.subplots()
    x, y = _frame(panel, plane, (rows, columns))
    if min(values.shape) == 1:
        panel.set(
            aspect="auto",
            xlabel=panel.get_ylabel() if values.shape[1] == 1 else panel.get_xlabel(),
            ylabel=variable.text("units"),
        )
        panel.plot(np.ravel(y if values.shape[1] == 1 else x), values.ravel())
    else:
        mesh = panel.pcolormesh(
            x, y, values, shading="nearest", rasterized=True, **_colours(values)
        )
        bar = panel.inset_axes((1.03, 0, 0.03, 1))
        figure.colorbar(mesh, cax=bar, label=variable.text("units"))
    title = variable.text("long_name") or variable.text("description") or variable.name
    places = ", ".join(_label(axes, dim, index) for dim, index in at.items())
    panel.set_title(f"{title}\n{places}".strip(), fontsize=11, parse_math=False)
    output = args.output or Path(args.input).with_suffix(".png").name
    save(figure, output, [args.input])
    limits = [float(values.min()), float(values.max())] if values.count() else None
    return {
        "output": output,
        "variable": variable.name,
        "slice": at,
        "points": values.shape,
        "range": limits,
    }


def _slice_of(axes: Axes, select: str | None) -> dict[str, int]:
    sizes = axes.variable.sizes
    at = {dim: 0 for dim in sizes if dim not in (axes.y, axes.x)}
    with suppress(ValueError):
        point = json.loads(axes.variable.text("hpccov_points"))[0]
        at |= {dim: index for dim, index in point.items() if dim in at and index < sizes[dim]}
    for name, index in options.assignments(select, "--select", "time=0,level=3").items():
        dim = axes.dimension(name)
        if dim not in at:
            raise InputError(f"--select cannot cut {dim}, which is an axis of the map")
        if not (index.isdecimal() and int(index) < sizes[dim]):
            raise InputError(
                f"--select {name} takes an index from 0 to {sizes[dim] - 1}, not {index}"
            )
        at[dim] = int(index)
    return at


def _frame(panel: Any, plane: Plane, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    place = plane.lat_lon(tile)
    if place is not None and np.isfinite(place).all():
        lat, lon = place[0], unwrap_longitudes(place[1])
        lon = lon + (unwrap_longitudes(lon[:, 0]) - lon[:, 0])[:, None]
        # A mesh that bends round a pole or the whole globe has no picture in degrees.
        if plane.upright or (np.ptp(lon) < 180 and np.abs(lat).max() < 85):
            middle = np.cos(np.radians((lat.min() + lat.max()) / 2))
            panel.set(xlabel="longitude (°E)", ylabel="latitude (°N)", aspect=1 / max(middle, 0.3))
            return (lon[0], lat[:, 0]) if plane.upright else (lon, lat)
    lines = []
    for dim, cut, size, name in zip(
        (plane.axes.y, plane.axes.x), tile, plane.shape, "yx", strict=True
    ):
        coordinate = plane.axes.coordinate(dim)
        line = (
            np.arange(size)[cut]
            if coordinate is None
            else plane.source.values(coordinate.name, (cut,))
        )
        units = "index" if coordinate is None else coordinate.text("units")
        panel.set(**{f"{name}label": f"{dim} ({units})" if units else dim})
        unit, positive = unit_of(units), coordinate.text("positive") if coordinate else ""
        if name == "y" and (positive == "down" or (unit and unit.kind == "pressure")):
            panel.invert_yaxis()
        lines.append(line)
    return lines[1], lines[0]


def _colours(values: np.ma.MaskedArray) -> dict[str, Any]:
    low, high = (values.min(), values.max()) if values.count() else (0, 1)
    signed = min(-low, high) > 0.1 * max(-low, high)
    limits = {"vmin": -max(-low, high), "vmax": max(-low, high)} if signed else {}
    return {
        "cmap": colormaps["RdBu_r" if signed else "viridis"].with_extremes(bad="0.75"),
        **limits,
    }


def _label(axes: Axes, dim: str, index: int) -> str:
    coordinate: Variable | None = axes.coordinate(dim)
    if coordinate is None or " since " in coordinate.text("units"):
        return f"{dim} index {index}"
    value = axes.source.values(coordinate.name, (slice(index, index + 1),))[0]
    return f"{dim} = {value:g} {coordinate.text('units').removeprefix('1')}".strip()
