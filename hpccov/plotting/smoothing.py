"""The picture that `hpccov smooth` draws: the observations beside their smoothed values."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from hpccov.grid.grid import Grid
from hpccov.io.observations.reader import Observations
from hpccov.parallel.failure import together
from hpccov.plotting import maps
from hpccov.sphere import longitude_span

_MOST_DOTS = 200_000

Mesh = np.ndarray
"""A grid's coordinates, followed by its values, along the first axis."""


def draw_smoothing(
    path: str,
    found: Observations,
    smoothed: np.ndarray,
    gridded: tuple[Grid, list[np.ndarray]] | None,
    comm: MPI.Intracomm,
) -> None:
    """Draw on rank 0. A grid comes with this rank's coordinates and then its field. Collective."""
    mesh = None
    if gridded and gridded[0].ndim == 1:
        mesh = gridded[0].gather(np.stack(gridded[1]))
    elif gridded and gridded[0].ndim == 2:
        mesh = np.array([maps.thin_field(gridded[0], block) for block in gridded[1]])
    with together(comm):
        if comm.rank == 0:
            figure = Figure(figsize=(11, 4.6), layout="constrained")
            label = f"{found.name} ({found.units})" if found.units else found.name
            sketch = _line if found.positions.shape[1] == 1 else _maps
            sketch(figure, found, smoothed, mesh, label.replace("$", r"\$"))
            maps.save_figure(figure, path, found.files)


def _line(
    figure: Figure, found: Observations, smoothed: np.ndarray, mesh: Mesh | None, label: str
) -> None:
    x, panel = found.positions[:, 0], figure.subplots()
    panel.plot(x, found.values, ".", color="0.6", markersize=3, label="observed", rasterized=True)
    panel.plot(*((np.sort(x), smoothed[np.argsort(x)]) if mesh is None else mesh), label="smoothed")
    panel.set(xlabel=found.position_names[0], ylabel=label)
    panel.legend(loc="upper right")


def _maps(
    figure: Figure, found: Observations, smoothed: np.ndarray, mesh: Mesh | None, label: str
) -> None:
    shown = slice(None, None, -(-len(smoothed) // _MOST_DOTS))
    (y, x), names = found.positions[shown, -2:].T, found.position_names
    if found.geographic:
        west, east = longitude_span(x)
        x = maps.shift_longitudes(
            x, (west + east) / 2 if east - west < 330 else 180 * (x.min() >= 0)
        )
    low, high = np.quantile(found.values, [0.01, 0.99])
    colours: dict[str, Any] = {"vmin": low, "vmax": high, "rasterized": True}
    size = np.clip(2e4 / len(x), 0.5, 30)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for panel, values, title in zip(
        panels, (found.values, smoothed), ("observed", "smoothed"), strict=True
    ):
        dots = panel.scatter(x, y, size, values[shown], linewidths=0, zorder=2, **colours)
        panel.set(title=title, xlabel=names[-1], ylabel=names[-2], aspect=1)
        if found.geographic:
            maps.frame_in_degrees(panel, y)
        panel.label_outer()
    if mesh is not None and min(mesh.shape[1:]) > 1 and np.isfinite(mesh[:2]).all():
        rows, columns, values = mesh
        if found.geographic:
            columns = maps.unwrap_mesh(columns)
            columns += (
                maps.shift_longitudes(columns.mean(), (x.min() + x.max()) / 2) - columns.mean()
            )
        panels[1].pcolormesh(columns, rows, values, shading="gouraud", **colours)
        dots.set(edgecolor="black", linewidth=0.02 * size**0.5 + 0.1)
    maps.add_colour_bar(panels[1], dots, label=label, extend="both")
