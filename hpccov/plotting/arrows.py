"""Winds and currents as arrows on a map."""

from typing import Any

import numpy as np

_ACROSS = 18


def draw_arrows(
    panel: Any, x: np.ndarray, y: np.ndarray, wind: np.ndarray, units: str, geographic: bool
) -> None:
    """Draw evenly spread arrows of `wind`, which is (u, v) at any points, and a key to their size.

    If the map is `geographic`, x and y are degrees, and the components are east and north.
    """
    known = np.isfinite(x + y + wind.sum(axis=0))
    x, y, (u, v) = x[known], y[known], wind[:, known]
    if not (u.any() or v.any()):
        return
    tall = panel.get_aspect()
    chosen = _spread_evenly(x, y * tall)
    x, y, u, v = (values[chosen] for values in (x, y, u, v))
    # Away from its middle latitude the map is stretched, and an arrow must still follow the flow.
    narrowing = np.cos(np.radians(y)) if geographic else 1
    angles = np.degrees(np.arctan2(v * tall * narrowing, u))
    speed = np.hypot(u, v)
    key = float(f"{np.quantile(speed, 0.9) or speed.max():.1g}") or 1
    style = {"pivot": "middle", "scale": key * _ACROSS, "scale_units": "width", "width": 0.0035}
    limits = {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
    arrows = panel.quiver(x, y, u, v, angles=angles, minlength=0, **style)
    panel.set(**limits)
    panel.quiverkey(arrows, 0.95, -0.17, key, f"{key:g} {units}".strip(), labelpos="W")


def _spread_evenly(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the index of the point nearest the middle of each square of a lattice."""
    side = 1.001 * max(np.ptp(x), np.ptp(y)) / _ACROSS or 1
    (column, row), offsets = np.divmod(np.stack([x - x.min(), y - y.min()]) / side, 1)
    order = np.argsort(np.hypot(*(offsets - 0.5)))
    return order[np.unique((row * _ACROSS + column)[order], return_index=True)[1]]
