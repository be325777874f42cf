"""The picture of a variational analysis: the field, its increment, and the convergence."""

import numpy as np
from matplotlib.figure import Figure

from hpccov.analysis.variational.minimize import Analysis
from hpccov.cli.commands import plot
from hpccov.io.fields.coordinates import unwrap_longitudes
from hpccov.parallel.failure import together
from hpccov.plotting.calibration import map_of, strides, thin_field
from hpccov.workflows.variational_inputs import Setting

_MOST_DOTS = 5000


def draw(
    path: str,
    setting: Setting,
    name: str,
    units: str,
    fields: tuple[np.ndarray, np.ndarray],
    columns: dict[str, np.ndarray],
    result: Analysis,
) -> None:
    """Draw the analysis and the increment, on the level where that is largest. Collective."""
    grid, space = setting.output.grid, setting.space
    places = [np.zeros(()), *setting.output.coordinates][-2:]
    layers = np.array([thin_field(grid, values) for values in (*fields, *places)])
    layers = layers.reshape(4, -1, *(1, *layers.shape[1:])[-2:])
    level = int(np.argmax(np.nansum(layers[1] ** 2, axis=(1, 2))))
    analysis, increment, y, x = layers[:, level]
    with together(grid.comm):
        if grid.comm.rank:
            return
        figure = Figure(figsize=(14, 4.2), layout="constrained")
        left, middle, right = figure.subplots(1, 3, width_ratios=(1, 1, 0.7))
        dots = np.column_stack([0 * space.values, space.horizontal])[:, :-3:-1]
        frame = {"xlabel": "x", "ylabel": "y", "aspect": 1.0}
        if not np.isfinite(x + y).all():
            (y, x), dots = np.indices(x.shape) * 1.0, np.full_like(dots, np.nan)
        elif space.geographic:
            x = unwrap_longitudes(x)
            x = x + (unwrap_longitudes(x[:, 0]) - x[:, 0])[:, None]
            dots[:, 0] -= 360 * np.round((dots[:, 0] - x.mean()) / 360)
            frame = {"xlabel": "longitude (°E)", "ylabel": "latitude (°N)"}
            frame["aspect"] = 1 / max(np.cos(np.radians(y.mean())), 0.3)
        where = f", level {level * strides(grid)[0].step}" * (grid.ndim > 2)
        left.set(**frame)
        middle.set(**frame, title=f"increment{where}")
        left.set_title(f"analysis of {name}{where}", parse_math=False)
        map_of(left, x, y, analysis, label=units)
        limit = np.nanmax(abs(increment), initial=0) or 1
        if map_of(middle, x, y, increment, label=units, cmap="RdBu_r", vmin=-limit, vmax=limit):
            used, gross = (dots[columns["status"] == word] for word in ("used", "gross_error"))
            middle.set(xlim=left.get_xlim(), ylim=left.get_ylim())
            middle.plot(*used[:: -(-len(used) // _MOST_DOTS)].T, "k.", markersize=1, label="used")
            middle.plot(*gross.T, "x", color="limegreen", label="dropped")
            middle.legend(loc="lower left", fontsize=8)
        right.semilogy(np.maximum(result.cost, 1e-30), label="cost")
        right.semilogy(np.maximum(result.gradient, 1e-30), label="gradient")
        right.set(title="convergence", xlabel="iteration")
        right.legend(frameon=False)
        plot.save(figure, path, setting.inputs)
