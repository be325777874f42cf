"""What all pictures share: the frame of a map, a field with its colour bar, and the file."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpccov.errors import InputError
from hpccov.grid.coordinates import unwrap_longitudes
from hpccov.grid.grid import Grid
from hpccov.grid.labels import Label
from hpccov.grid.point_values import values_at
from hpccov.io.fields.horizontal import Plane, Tile
from hpccov.parallel.atomic_output import PathLike, atomic_output
from hpccov.plotting.marks import draw_outline
from hpccov.units import kind_of

MOST_POINTS = 800
"""Along each axis of a map that fills its picture, which could show no more."""

_MOST_IN_PANEL = (9, 9, 300, 300)


def shown_slices(shape: tuple[int, ...], most: tuple[int, ...] = _MOST_IN_PANEL) -> list[slice]:
    """Return the points that a picture shows, at most `most` on each of the last axes."""
    return [slice(0, n, -(-n // m)) for n, m in zip(shape, most[-len(shape) :], strict=True)]


def thin_field(grid: Grid, values: np.ndarray) -> np.ndarray:
    """Return a distributed field at `shown_slices(grid.shape)`, on every rank. Collective."""
    points = np.moveaxis(np.mgrid[tuple(shown_slices(grid.shape))], 0, -1)
    block = np.broadcast_to(values, grid.local_shape)[None]
    return values_at(grid, block, points.reshape(-1, grid.ndim)).reshape(points.shape[:-1])


def unwrap_mesh(longitude: np.ndarray) -> np.ndarray:
    """Return `(ny, nx)` longitudes with no jump along either axis."""
    rows = unwrap_longitudes(longitude)
    return rows + (unwrap_longitudes(rows[:, 0]) - rows[:, 0])[:, None]


def shift_longitudes(longitude: np.ndarray, middle: float) -> np.ndarray:
    """Return each longitude moved by whole turns to within 180° of `middle`."""
    return longitude - 360 * np.round((longitude - middle) / 360)


def frame_in_degrees(panel: Any, latitude: np.ndarray) -> None:
    """Label a map's axes, and give it true shapes in the middle of these latitudes."""
    middle = np.cos(np.radians((latitude.min() + latitude.max()) / 2))
    panel.set(xlabel="longitude (°E)", ylabel="latitude (°N)", aspect=1 / max(middle, 0.3))
    panel.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 6, 10])


def frame_plane(panel: Any, plane: Plane, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Label a map of a file's grid, and return the tile's x and y on it. Collective."""
    if steps := plane.axes.hints.spacing:
        panel.set(xlabel="x (km)", ylabel="y (km)", aspect=1)
        # Counted from the low end of each coordinate, so that north stays at the top.
        counts = [np.arange(n)[::sign] for n, sign in zip(plane.shape, plane.signs, strict=True)]
        y, x = (counts[axis][tile[axis]] * steps[axis] / 1000 for axis in (0, 1))
        return x, y
    place = plane.lat_lon(tile)
    if place is not None and np.isfinite(place).all():
        lat, lon = place[0], unwrap_mesh(place[1])
        # A mesh that bends round a pole or the whole globe has no picture in degrees.
        if plane.upright or (np.ptp(lon) < 180 and np.abs(lat).max() < 85):
            frame_in_degrees(panel, lat)
            return (lon[0], lat[:, 0]) if plane.upright else (lon, lat)
    lines = {}
    for name, cut, size in zip("yx", tile, plane.shape, strict=True):
        dim, units = plane.axes.dim(name), "index"
        lines[name] = np.arange(size)[cut]
        if (coordinate := plane.axes.scale_of(dim)) is not None:
            units = coordinate.text("units")
            lines[name] = plane.source.values(coordinate.name, (cut,))
            down = coordinate.text("positive") == "down" or kind_of(units) == "pressure"
            if name == "y" and down:
                panel.invert_yaxis()
        panel.set(**{f"{name}label": f"{dim} ({units})" if units else dim})
    return lines["x"], lines["y"]


def draw_field(
    panel: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, label: str = "", **colours: Any
) -> Any:
    """Draw a field with its colour bar and the outline of its gaps; return the mesh.

    A field of one row or column is drawn as a line, and None is returned.
    """
    if min(values.shape) == 1:
        along_y = values.shape[1] == 1
        panel.set(aspect="auto", xlabel=panel.get_ylabel() if along_y else panel.get_xlabel())
        panel.plot(np.ravel(y if along_y else x), values.ravel())
        panel.set(ylabel=label)
        return None
    colours["cmap"] = colormaps.get_cmap(colours.get("cmap", "viridis")).with_extremes(bad="0.75")
    shown = np.ma.masked_invalid(values)
    mesh = panel.pcolormesh(x, y, shown, shading="nearest", rasterized=True, **colours)
    draw_outline(mesh, np.ma.getmaskarray(shown))
    add_colour_bar(panel, mesh, label=label)
    return mesh


def add_colour_bar(panel: Any, drawn: Any, **options: Any) -> None:
    """Put beside a panel a bar that is as tall as the map, whatever its shape."""
    bar = panel.figure.colorbar(drawn, cax=panel.inset_axes((1.03, 0, 0.03, 1)), **options)
    if isinstance(drawn.norm, TwoSlopeNorm):
        # A lobe takes only its true share of the bar, so its depth needs a tick of its own.
        low, high = bar.vmin, bar.vmax
        bar.ax.set_yscale("linear")
        ticks = [t for t in MaxNLocator(6).tick_values(0, high) if low + high / 25 < t <= high]
        bar.set_ticks([low, *ticks], labels=[f"{low:.2g}", *(f"{t:.4g}" for t in ticks)])


def name_levels(grid: Grid, index: Sequence[int]) -> str:
    """Return a place on a grid's first axes by its coordinates, where the grid knows them."""
    words = []
    for axis, number in enumerate(index):
        label = grid.labels[axis] if grid.labels else Label("z")
        name = label.name or ("time" if label.role == "t" else "level")
        words.append(
            f"{name} {label.values[number]:g}" if label.values else f"{name} index {number}"
        )
    return ", ".join(words)


def choose_picture_name(path: Path, mark: str) -> Path:
    """Return `path`, or NAME-2.png and so on, passing over files that lack `save_figure`'s mark."""
    chosen, number = path, 1
    while chosen.exists() and not _bears_mark(chosen, mark):
        number += 1
        chosen = path.with_stem(f"{path.stem}-{number}")
    return chosen


def _bears_mark(path: Path, mark: str) -> bool:
    try:
        with open(path, "rb") as file:
            return f"tEXtSource\0{mark}".encode() in file.read(1024)
    except OSError:
        return False


def save_figure(
    figure: Figure, path: PathLike, inputs: Iterable[PathLike] = (), mark: str = ""
) -> None:
    """Write a figure, in the format of its suffix, from this rank alone.

    A PNG file records the `mark`, by which its maker may know it again.
    """
    suffix = Path(path).suffix.lower().lstrip(".") or "png"
    if suffix not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"cannot draw {path}: end its name in .png, .pdf or .svg")
    with atomic_output(path, inputs=inputs) as draft:
        marked: dict[str, Any] = {"metadata": {"Source": mark}} if mark and suffix == "png" else {}
        figure.savefig(draft, format=suffix, dpi=110, **marked)
