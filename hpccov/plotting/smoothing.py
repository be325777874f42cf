"""The picture that `hpccov smooth` draws: the observations beside their smoothed values."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

from hpccov.cli.commands import plot
from hpccov.io.observations import Observations
from hpccov.parallel.failure import together
from hpccov.points.stations import longitude_span
from hpccov.workflows.output_grid import OutputGrid

_MOST_DOTS = 200_000

Mesh = np.ndarray
"""A grid's coordinates, followed by its values, along the first axis."""


def draw(
    path: str,
    found: Observations,
    smoothed: np.ndarray,
    grid: OutputGrid | None,
    field: np.ndarray | None,
    comm: MPI.Intracomm,
) -> None:
    """Draw on rank 0, with this rank's block of the `field` if there is a grid. Collective."""
    mesh = None
    if grid is not None and field is not None and field.ndim <= 2:
        mesh = grid.grid.gather(np.stack([*np.moveaxis(grid.targets(), -1, 0), field]))
    with together(comm):
        if comm.rank == 0:
            figure = Figure(figsize=(11, 4.6), layout="constrained")
            label = f"{found.name} ({found.units})" if found.units else found.name
            sketch = _line if found.positions.shape[1] == 1 else _maps
            sketch(figure, found, smoothed, mesh, label.replace("$", r"\$"))
            plot.save(figure, path, [found.path])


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
    y, x = found.positions[shown, -2:].T
    names, aspect, middle = found.position_names[-2:], 1.0, 0.0
    if found.geographic:
        west, east = longitude_span(x)
        middle = (west + east) / 2 if east - west < 330 else 180.0 * (x.min() >= 0)
        x, names = _near(x, middle), ("latitude (°N)", "longitude (°E)")
        aspect = 1 / max(np.cos(np.radians((y.min() + y.max()) / 2)), 0.3)
    low, high = np.quantile(found.values, [0.01, 0.99])
    colours: dict[str, Any] = {"vmin": low, "vmax": high, "rasterized": True}
    size = np.clip(2e4 / len(x), 0.5, 30)
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for panel, values, title in zip(
        panels, (found.values, smoothed), ("observed", "smoothed"), strict=True
    ):
        dots = panel.scatter(x, y, size, values[shown], linewidths=0, zorder=2, **colours)
        panel.set(title=title, xlabel=names[1], aspect=aspect)
    panels[0].set_ylabel(names[0])
    if mesh is not None and min(mesh.shape[1:]) > 1 and np.isfinite(mesh[:2]).all():
        down, across = (-(-n // plot.MOST_POINTS) for n in mesh.shape[1:])
        rows, columns, values = mesh[:, ::down, ::across]
        if found.geographic:
            columns = np.unwrap(np.unwrap(columns, period=360), period=360, axis=0)
            columns += 360 * np.round((middle - columns.mean()) / 360)
        panels[1].pcolormesh(columns, rows, values, shading="gouraud", **colours)
        dots.set(edgecolor="black", linewidth=0.02 * size**0.5 + 0.1)
    bar = panels[1].inset_axes((1.03, 0, 0.03, 1))
    figure.colorbar(dots, cax=bar, label=label, extend="both")


def _near(longitudes: np.ndarray, middle: float) -> np.ndarray:
    return (longitudes - middle + 180) % 360 - 180 + middle
