"""The picture of a calibration: spread, ellipses, and sample against fitted correlation."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from hpccov.covariance.calibration.calibrate import Calibration
from hpccov.filters.arguments import spacing_squared
from hpccov.io.fields.field import Field
from hpccov.io.fields.selection import describe_selection
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import together
from hpccov.plotting.maps import draw_field, frame_plane, save_figure, shown_slices, thin_field

_MOST_ELLIPSES = 18

PICTURE_MARK = "hpccov calibrate"


def horizontal_unit(field: Field) -> tuple[str, float]:
    """Return the unit in which lengths are shown, and its size in those of the grid's spacing."""
    return ("km", 1e3) if field.plane.origin else ("cells", 1.0)


def draw_calibration(path: PathLike, found: Calibration, field: Field) -> None:
    """Draw the middle level, and save the picture from rank 0. Collective."""
    grid, cuts = field.grid, shown_slices(field.grid.shape)
    cells = found.aspect / spacing_squared(grid.spacing)
    size = np.abs(np.linalg.det(found.aspect[..., -2:, -2:])) ** 0.25
    if min(grid.shape[-2:]) == 1:
        size = np.sqrt(found.aspect[..., -1, -1] + found.aspect[..., -2, -2])
    entries = (cells[..., i, j] / (cuts[i].step * cuts[j].step) for i in (-2, -1) for j in (-2, -1))
    fields = np.array([thin_field(grid, values) for values in (found.std, size, *entries)])
    level = ""
    if grid.ndim > 2:
        middle = fields.shape[1] // 2
        dim = str(field.dims[0])
        value = describe_selection(field.axes, {dim: middle * cuts[0].step})[dim]
        fields, level = fields[:, middle], f", {dim}: {value}"
    std, size = np.where(fields[0] > 0, fields[:2], np.nan)

    figure = Figure(figsize=(14, 3.9), layout="constrained")
    spread, ellipses, fit = figure.subplots(1, 3, width_ratios=(1, 1, 0.75))
    # Reading the coordinates takes all ranks.
    for panel in (spread, ellipses):
        x, y = frame_plane(panel, field.plane, (cuts[-2], cuts[-1]))
    with together(grid.comm):
        if grid.comm.rank:
            return
        wide = np.nanmax(std, initial=0) > 30 * np.nanmin(std, initial=np.inf)
        draw_field(
            spread, x, y, std, field.variable.text("units"), norm=LogNorm() if wide else None
        )
        spread.set_title(f"spread of {field.variable.name}{level}", parse_math=False)
        unit, scale = horizontal_unit(field)
        if draw_field(ellipses, x, y, size / scale, f"length ({unit})", cmap="YlGnBu", alpha=0.7):
            tensors = np.moveaxis(fields[2:], 0, -1).reshape(*std.shape, 2, 2)
            shrink = _ellipses(ellipses, x, y, tensors, std > 0)
            ellipses.set_title(f"ellipses at {shrink:g} × the length")
        _correlations(fit, found)
        save_figure(figure, path, mark=PICTURE_MARK)


def _ellipses(
    panel: Any, x: np.ndarray, y: np.ndarray, tensors: np.ndarray, present: np.ndarray
) -> float:
    """Draw tensors given in squared cells, and return the scale that keeps them apart."""
    x, y = np.meshgrid(x, y) if x.ndim == 1 else (x, y)
    step = max(-(-max(x.shape) // _MOST_ELLIPSES), 2)
    chosen = np.zeros(x.shape, bool)
    chosen[step // 2 :: step, step // 2 :: step] = True
    chosen &= present
    if not chosen.any():
        return 1.0
    values, vectors = np.linalg.eigh(tensors[chosen])
    shrink = float(f"{0.5 * step / np.quantile(np.sqrt(values[:, 1]), 0.75):.1g}")
    angles = np.linspace(0, 2 * np.pi, 40)
    rims = (vectors * np.sqrt(values.clip(0))[:, None]) @ np.stack([np.cos(angles), np.sin(angles)])
    slopes = np.moveaxis(np.array([np.gradient(x), np.gradient(y)])[..., chosen], -1, 0)
    outlines = np.stack([x[chosen], y[chosen]], axis=1)[..., None] + shrink * slopes @ rims
    lines = LineCollection(list(outlines.swapaxes(1, 2)), colors="k", linewidths=0.6)
    panel.add_collection(lines, autolim=False)
    return shrink


def _correlations(panel: Any, found: Calibration) -> None:
    panel.set(title="correlation", xlabel="separation in local lengths")
    if not found.curve:
        return
    curve = {name: np.array(values) for name, values in found.curve.items()}
    distance, sample, spread = curve["distance"], curve["sample"], curve["spread"]
    panel.fill_between(distance, sample - spread, sample + spread, color="0.9", label="its scatter")
    panel.plot(distance, sample, "k.", label="sample")
    panel.plot(distance, curve["fitted"], label=f"fitted, tail {found.tail:.2f}")
    if found.tail:
        panel.plot(distance, curve["gaussian"], "--", label="best Gaussian")
    panel.axhline(0, color="0.5", linewidth=0.5)
    panel.legend(frameon=False)
