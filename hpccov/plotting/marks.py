"""What is drawn over a field: outlines and impulses; and the colours that show its sign."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, TwoSlopeNorm
from matplotlib.patheffects import withStroke

# A response that falls below this share of its peak has a negative lobe.
_LEAST_LOBE = 0.003
# Gaps with more edges than this share of the cells are speckle, which an outline would only hide.
_MOST_EDGES = 0.25


def draw_outline(drawn: Any, inside: np.ndarray, width: float = 0.5) -> None:
    """Draw on a `pcolormesh` the edges between its cells that are `inside` and the others."""
    corners = np.asarray(drawn.get_coordinates())
    across, along = inside[1:] != inside[:-1], inside[:, 1:] != inside[:, :-1]
    edges = np.concatenate(
        [
            np.stack([corners[1:-1, :-1][across], corners[1:-1, 1:][across]], axis=1),
            np.stack([corners[:-1, 1:-1][along], corners[1:, 1:-1][along]], axis=1),
        ]
    )
    if 0 < len(edges) <= max(_MOST_EDGES * inside.size, 2000):
        lines = LineCollection(list(edges), colors="0.1", linewidths=width, capstyle="projecting")
        lines.set_rasterized(True)
        drawn.axes.add_collection(lines, autolim=False)


def mark_impulses(panel: Any, x: Any, y: Any, here: bool = True) -> None:
    """Put a cross on impulses, or a ring on those that lie in another slice than the one shown."""
    style = {"marker": "+", "markersize": 9} if here else {"marker": "o", "fillstyle": "none"}
    rim = [withStroke(linewidth=2.4, foreground="white")]
    panel.plot(x, y, "k", linestyle="none", path_effects=rim, scalex=False, scaley=False, **style)


def colour_field(low: float, high: float) -> dict[str, Any]:
    """Return colours that part at 0 if a field has a good share of both signs."""
    most = max(-low, high)
    return {"cmap": "RdBu_r", "vmin": -most, "vmax": most} if min(-low, high) > 0.1 * most else {}


def colour_response(low: float, high: float) -> dict[str, Any]:
    """Return colours that are white at 0, and a clear blue in even a shallow negative lobe."""
    if high <= 0 or -low > high / 2:
        most = max(-low, high) or 1
        return {"cmap": "RdBu_r", "vmin": -most, "vmax": most}
    shades = colormaps["RdBu_r"]
    if low > -_LEAST_LOBE * high:
        return {"cmap": ListedColormap(shades(np.linspace(0.5, 1, 256))), "vmin": 0, "vmax": high}
    paler = ListedColormap(shades(np.r_[np.linspace(0.25, 0.5, 128), np.linspace(0.5, 1, 128)]))
    return {"cmap": paler, "norm": TwoSlopeNorm(0, min(low, -0.02 * high), high)}
