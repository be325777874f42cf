"""The demo's picture, drawn from the file that the demo wrote."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpccov.io.fields.field import Field
from hpccov.io.formats.source import open_source
from hpccov.plotting.maps import save_figure


def draw_demo(path: Path, name: str, points: list[tuple[int, int, int]], picture: Path) -> None:
    """Draw maps on the level of `points`, and a section through the middle one."""
    level, row, _ = points[len(points) // 2]
    with open_source(path) as source:
        dy, dx = (step.mean() / 1000 for step in Field(source, name).grid.spacing)
        names = (name, "correlation", "smoothed")
        theta, correlation, smoothed = (
            source.values(n, (slice(level, level + 1),))[0] for n in names
        )
        cut = (slice(None), slice(row, row + 1))
        correlation_cut, smoothed_cut = (source.values(n, cut)[:, 0] for n in names[1:])
        ground = source.values("surface_altitude", cut[1:])[0]
        above = source.values("level_height")
        heights = above[:, None] + source.values("sigma")[:, None] * ground
    y, x = dy * np.arange(theta.shape[0]), dx * np.arange(theta.shape[1])

    figure = Figure(figsize=(12, 7.6), layout="constrained")
    figure.suptitle(
        "A covariance B that follows the flow: wide along surfaces of potential temperature θ, "
        "narrow across them",
        fontsize=13,
    )
    panels: Any = figure.subplot_mosaic("abc;ddd", height_ratios=(1.25, 1))
    warmth = {"cmap": "RdYlBu_r", "levels": np.linspace(theta.min(), theta.max(), 21)}
    strength = {"cmap": "Purples", "levels": np.linspace(0.1, 1, 10), "extend": "max"}
    maps: dict[str, Any] = {
        "a": (theta, warmth, f"Input: θ at {above[level]:.0f} m above hilly ground", "θ (K)"),
        "b": (correlation, strength, "B applied to impulses (+), on smoothed θ", "correlation"),
        "c": (smoothed, warmth, "B θ / B 1: smoothed along its contours", "θ (K)"),
    }
    for key, (values, style, title, label) in maps.items():
        filled = panels[key].contourf(x, y, values, **style)
        panels[key].set(aspect=1, xlabel="x (km)", ylabel="y (km)")
        panels[key].set_title(title, fontsize=11)
        figure.colorbar(filled, label=label, shrink=0.7, format="%.2f")
    panels["b"].contour(x, y, smoothed, 14, colors="0.45", linewidths=0.5)
    panels["b"].plot([x[p[2]] for p in points], [y[p[1]] for p in points], "+", color="orange")
    panels["b"].axhline(y[row], color="k", linestyle="--", linewidth=0.7)

    section, along = panels["d"], np.broadcast_to(x, heights.shape)
    figure.colorbar(
        section.contourf(along, heights, correlation_cut, **strength), label="correlation", pad=0.01
    )
    section.contour(along, heights, smoothed_cut, 40, colors="0.45", linewidths=0.5)
    section.fill_between(x, ground.min() - 30, ground, color="tan")
    columns = [p[2] for p in points if p[1] == row]
    section.plot(x[columns], heights[level, columns], "+", color="orange")
    section.set(
        xlabel="x (km)", ylabel="altitude (m)", ylim=(ground.min() - 30, ground.max() + 150)
    )
    section.set_title("Section along the dashed line, with contours of smoothed θ", fontsize=11)
    figure.supxlabel("Data: Met Office Unified Model, from iris-sample-data", fontsize=8, x=0.85)
    save_figure(figure, picture, [path])
