"""Redraw Robinson and Grooms's figures 1 and 2, and the like of 3 and 4 from your own files.

    python drivers/paper_smoother.py FOLDER
    python drivers/paper_smoother.py FOLDER --stations sondes.csv --value T --level 700hPa \\
        --ensembles obs_seq.final.* --type RADIOSONDE_TEMPERATURE

One core, a few seconds, and a second or two for each ensemble file.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.special import gamma

import hpccov as hc
from hpccov.io.observations.options import Request
from hpccov.io.observations.reader import Observations, read_observations
from hpccov.shapes.gaussian_sum import green_sum
from hpccov.sphere import METRES_PER_DEGREE, longitude_span

LENGTHS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0)


def kernel_error() -> Figure:
    """Figure 1: the paper's 61 terms, beside the fewest that meet the same bound."""
    beta, step, k = 0.5, 0.2, np.linspace(0, 49, 2000)
    x = step * np.arange(-32, 29)
    a = np.exp(x - np.exp(-x))
    paper = step * (1 + np.exp(-x)) * a**beta * np.exp(-a) / gamma(beta), 2 * a
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    panel = figure.subplots()
    sums = {"the paper's": paper} | {f"{t:g}": green_sum(beta, t, 49.0)[:2] for t in (5e-4, 1e-6)}
    for name, (weights, variances) in sums.items():
        spectrum = np.exp(-0.5 * np.outer(k**2, variances)) @ weights
        error = np.abs(spectrum * (1 + k**2) ** beta - 1)
        label = f"{name if weights is paper[0] else 'tolerance ' + name}, {weights.size} terms"
        panel.semilogy(k, error, label=label)
        print(f"figure 1: {label}: largest relative error {error.max():.2g}")
    panel.set(xlabel="wavenumber k", ylabel="relative error", ylim=(1e-12, 1e-2))
    panel.set_title("Gaussian sums for $(1 + k^2)^{-1/2}$")
    panel.legend(loc="lower right")
    return figure


def circle_spectrum() -> Figure:
    """Figure 2: the eigenvalues of SᵀS on a circle of 100 points, and some eigenfunctions."""
    angles, k = 2 * np.pi * np.arange(100) / 100, np.arange(51)
    points = np.stack([np.cos(angles), np.sin(angles)], axis=1) / (2 * np.sin(np.pi / 100))
    modes = np.cos(k[:, None] * angles)
    S = hc.Smoother(points, 2.5, 1.0, 0.5, nugget=0)
    eigenvalues = np.sum((S @ modes) ** 2, axis=1) / np.sum(modes**2, axis=1)
    print(f"figure 2: eigenvalues from {eigenvalues[0]:.4f} to {eigenvalues[-1]:.4f}")

    figure = Figure(figsize=(8, 6), layout="constrained")
    shown: list[Any] = ["1", "2", "25", "49"]
    panels = figure.subplot_mosaic([["top"] * 4, shown], height_ratios=[2, 1.1])
    panels["top"].plot(k, eigenvalues, "o", fillstyle="none", label="eigenvalues of $S^T S$")
    panels["top"].plot(k, 1 / (1 + (2 * np.pi * k / 100) ** 2), label="Fourier")
    panels["top"].set(xlabel="waves round the circle", ylabel="eigenvalue", ylim=(0, 1.05))
    panels["top"].legend()
    line = np.linspace(-25, 25, 300)
    plane = np.stack(np.meshgrid(line, line), axis=-1)
    interpolation = hc.Smoother(points, 2.5, 0.0, nugget=0, estimate_norm=False).at(plane)
    for name in shown:
        field = interpolation @ modes[int(name)]
        limit = np.abs(field).max()
        panels[name].imshow(field, "RdBu_r", vmin=-limit, vmax=limit, extent=(-25, 25, -25, 25))
        panels[name].plot(*points.T, "k.", markersize=1)
        panels[name].set(title=f"k = {name}", xticks=[], yticks=[])
    return figure


def station_maps(found: Observations, width: float, length: float) -> Figure:
    """Figure 3: the interpolant beside the smoothed field, each about the stations' mean."""
    (lat, lon), mean = found.positions.T, found.values.mean()
    west, east = longitude_span(lon)
    lon = (lon - west) % 360 + west
    rows = np.linspace(max(lat.min() - 3, -90), min(lat.max() + 3, 90), 150)
    columns = np.linspace(west - 3, east + 3, 250)
    grid = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    levels = np.linspace(found.values.min(), found.values.max(), 21)
    for panel, degrees in zip(panels, (0.0, length), strict=True):
        sizes = width * METRES_PER_DEGREE or None, degrees * METRES_PER_DEGREE
        S = hc.Smoother(found.positions, *sizes, sphere=True)
        field = mean + S.at(grid) @ (found.values - mean)
        contours = panel.contourf(columns, rows, field, levels, cmap="RdYlBu_r", extend="both")
        panel.plot(lon, lat, "ko", markersize=2, fillstyle="none", markeredgewidth=0.4)
        title = f"smoothed, ℓ = {length:g}°, β = 1/2" if degrees else "interpolated"
        panel.set(title=title, xlabel="longitude (°E)")
    panels[0].set_ylabel("latitude (°N)")
    figure.colorbar(contours, ax=panels, label=found.name, format="%.4g")
    return figure


def sample_sizes(ensembles: list[Observations], width: float) -> Figure:
    """Figure 4: the effective sample size against ℓ, over files, or over parts of a few files."""
    rng, sizes = np.random.default_rng(1), []
    parts = 1 if len(ensembles) >= 10 else -(-30 // len(ensembles))
    for found in ensembles:
        if found.members is None or found.errors is None:
            raise SystemExit(f"{found.path} gives no observation errors")
        innovations = (found.values - found.members) / found.errors
        for _ in range(parts):
            rows = np.flatnonzero(rng.permutation(len(found.values)) % 2 * (parts > 1) == 0)
            points, sigma = found.positions[rows], width * METRES_PER_DEGREE or None
            smoothers = [
                hc.Smoother(points, sigma, length * METRES_PER_DEGREE, sphere=True)
                for length in LENGTHS[1:]
            ]
            weights = [hc.particle_weights(innovations[:, rows], S) for S in [None, *smoothers]]
            sizes.append([hc.effective_sample_size(w) for w in weights])
    print("figure 4: median sizes " + ", ".join(f"{m:.1f}" for m in np.median(sizes, axis=0)))
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    panel = figure.subplots()
    panel.violinplot(np.array(sizes), showmedians=True)
    panel.set_xticks(np.arange(len(LENGTHS)) + 1, [f"{length:g}°" for length in LENGTHS])
    cases = "files" if parts == 1 else "random halves of the observations"
    panel.set(xlabel="smoothing length ℓ", ylabel="effective sample size", ylim=(0, None))
    panel.set_title(f"{ensembles[0].name}: {len(sizes)} {cases}", fontsize=10)
    return figure


def read(path: str, request: Request) -> Observations:
    found = read_observations(path, request)
    if not found.geographic:
        raise SystemExit(f"{path} has no latitudes and longitudes")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("folder", type=Path, help="where the pictures go")
    add("--stations", metavar="FILE", help="observations for figure 3")
    add("--value", help="the column there")
    add("--level", help="the level there: 700hPa")
    add("--columns", type=lambda text: tuple(text.split(",")), help="its columns, if unnamed")
    add("--length", type=float, default=4.0, help="ℓ for figure 3, in degrees (default: 4)")
    add("--ensembles", metavar="FILE", nargs="+", help="DART or CSV files for figure 4")
    add("--type", help="the type of observation in them")
    add("--rbf-width", type=float, default=0.0, help="in degrees (default: from the spacing)")
    args = parser.parse_args()
    # The circle's matrix has a condition number of 10¹², as in the paper.
    warnings.filterwarnings("ignore", "the RBF matrix is nearly singular")
    figures = {1: kernel_error(), 2: circle_spectrum()}
    try:
        if args.stations:
            request = Request(value=args.value, level=args.level, columns=args.columns)
            figures[3] = station_maps(read(args.stations, request), args.rbf_width, args.length)
        if args.ensembles:
            request = Request(type=args.type, needs_errors=True, needs_members=True)
            figures[4] = sample_sizes([read(p, request) for p in args.ensembles], args.rbf_width)
    except ValueError as error:
        parser.error(str(error))
    args.folder.mkdir(parents=True, exist_ok=True)
    for number, figure in figures.items():
        figure.savefig(args.folder / f"smoother_figure{number}.png", dpi=90)


if __name__ == "__main__":
    main()
