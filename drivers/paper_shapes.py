"""Redraw Figures 1 to 7 of Office Note 498 and 1 to 5 of Purser's hyperGaussian paper.

    python drivers/paper_shapes.py FOLDER

Writes beta_filters.png and hypergaussians.png. One core, a few seconds. The hyperGaussian paper
does not state its dispersions, so these are chosen to show what its captions describe.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import hpccov as hc
from hpccov.shapes import aspect_space, beta


def beta_figures() -> Figure:
    figure = Figure(figsize=(14, 6.5), layout="constrained")
    panels = list(figure.subplots(2, 4).flat)
    orders = np.arange(0, 5.5, 0.5)
    panels[0].plot(orders, [beta.constant(p) for p in orders], "o-")
    panels[0].set(title="1. Normalizing constants", xlabel="p")
    x, k = np.linspace(-1.05, 1.05, 421), np.linspace(0, 20, 401)
    curves: list[tuple[str, np.ndarray, Callable[[int], np.ndarray]]] = [
        ("2. Densities", x, lambda p: beta.density(x, p)),
        ("3. Cumulative distributions", x, lambda p: beta.cumulative(x, p)),
        ("4. Response in 1-D", k, lambda p: beta.spectrum(k, p)),
        ("5. The same, applied twice", k, lambda p: beta.spectrum(k, p) ** 2),
        ("6. Response in 2-D", k, lambda p: beta.spectrum(k, p, ndim=2)),
        ("7. The same, applied twice", k, lambda p: beta.spectrum(k, p, ndim=2) ** 2),
    ]
    for panel, (title, axis, curve) in zip(panels[1:], curves, strict=False):
        for p in range(6):
            panel.plot(axis, curve(p), label=f"p = {p}")
        panel.axhline(0, color="black", linewidth=0.5)
        panel.set(title=title, xlabel="x" if axis is x else "k")
    panels[-1].legend(*panels[1].get_legend_handles_labels(), loc="center")
    panels[-1].set_axis_off()
    return figure


def draw_geodesics(panel: Axes) -> None:
    """Geodesics through the identity, marked every quarter unit of distance."""
    lengths = np.linspace(0, 3, 121)
    for angle in np.arange(16) * np.pi / 8:
        unit = np.cos(angle) * np.eye(2) + np.sin(angle) * np.diag([-1, 1])
        path = aspect_space.exp(lengths[:, None, None] * unit)
        yy, xx = path[:, 0, 0], path[:, 1, 1]
        panel.plot((xx - yy) / 2, (xx + yy) / 2, ".-", color="C0", markevery=10, linewidth=0.8)
    panel.plot([-3, 0, 3], [3, 0, 3], color="black")
    panel.set(xlim=(-2, 2), ylim=(0, 4), xlabel="$A_1$", ylabel="$A_3$", aspect="equal")
    panel.set_title("1. Geodesics in the cone")


def hypergaussian_figures() -> Figure:
    figure = Figure(figsize=(17, 3.8), layout="constrained")
    panels = figure.subplots(1, 5)
    draw_geodesics(panels[0])
    dispersions = {
        "2. Gaussian": np.zeros((2, 2)),
        "3. Along the cone's axis": 0.8 * np.eye(2),
        "4. At constant determinant": np.array([[0, 0.7], [0.7, 0]]),
        "5. Obliquely": np.diag([0.1, 1.3]),
    }
    axis = np.linspace(-5, 5, 151)
    offsets = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    levels = [0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95]
    for panel, (title, dispersion) in zip(panels[1:], dispersions.items(), strict=True):
        values = hc.HyperGaussian(1.0, dispersion=dispersion, nodes=24).correlation(offsets)
        panel.clabel(panel.contour(axis, axis, values, levels, colors="C0"), levels[:4:3])
        panel.set(title=title, xlabel="x", ylabel="y", aspect="equal")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the pictures go")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    beta_figures().savefig(folder / "beta_filters.png", dpi=80)
    hypergaussian_figures().savefig(folder / "hypergaussians.png", dpi=80)


if __name__ == "__main__":
    main()
