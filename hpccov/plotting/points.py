"""Maps of values at scattered points: each pixel shows the nearest, if that is near enough."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hpccov.grid.positions import Positions
from hpccov.plotting.maps import draw_field, frame_in_degrees, shift_longitudes
from hpccov.plotting.marks import draw_outline
from hpccov.sphere import EARTH_RADIUS, longitude_span, unit_vectors

_PIXELS = 600
_NEIGHBOURS = 16


@dataclass(frozen=True)
class Cap:
    """The part of the sphere within `radius` degrees of a place."""

    lat: float
    lon: float
    radius: float


class PointMap:
    """Points on the Earth in degrees, or on a plane in metres, laid out as pixels on one rank.

    The map is of the `cap`, or else of all points. A point colours pixels within its `reach`, in
    metres, which by default its neighbours give. With no `unit`, a plane keeps its own numbers.
    """

    def __init__(
        self,
        north: np.ndarray,
        east: np.ndarray,
        sphere: bool,
        cap: Cap | None = None,
        reach: np.ndarray | None = None,
        unit: str = "km",
    ) -> None:
        self._sphere, self._cap, self._unit = sphere, cap, unit
        known = np.flatnonzero(np.isfinite(north + east))
        north, east = north.ravel()[known], east.ravel()[known]
        tree = KDTree(self._place(north, east), balanced_tree=False)
        pixels = self._lay_cap(cap) if cap else self._lay_box(north, east)
        gaps, nearest = tree.query(pixels, distance_upper_bound=_bound_search(tree))
        found = np.isfinite(gaps)
        used, which = np.unique(nearest[found], return_inverse=True)
        if reach is None:
            limits = _estimate_reach(tree, used)
        else:
            limits = reach.ravel()[known[used]] / EARTH_RADIUS
        # Cells that are smaller than a pixel must still leave no holes.
        pixel = np.linalg.norm(pixels[len(pixels) // 2, 0] - pixels[len(pixels) // 2 - 1, 0])
        self._shown = np.zeros(gaps.shape, bool)
        self._shown[found] = gaps[found] <= np.maximum(limits[which], pixel / 2)
        self._nearest = known[np.where(found, nearest, 0)]

    def _place(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        if self._sphere:
            return unit_vectors(north, east)
        return np.stack(np.broadcast_arrays(east, north), axis=-1)

    def _lay_box(self, north: np.ndarray, east: np.ndarray) -> np.ndarray:
        ends = np.array([(north.min(), north.max()), (east.min(), east.max())])
        if self._sphere:
            ends[1] = longitude_span(east)
        sizes = np.ptp(ends, axis=1)
        ends += np.outer(np.maximum(sizes, 0.2 * sizes.max() or 1), [-0.03, 0.03])
        if self._sphere:
            ends[0] = ends[0].clip(-90, 90)
            if np.ptp(ends[1]) > 330:
                ends[1] = (-180, 180) if east.min() < 0 else (0, 360)
        sizes = np.ptp(ends, axis=1)
        counts = np.maximum(np.rint(1.3 * _PIXELS * sizes / sizes.max()).astype(int), 50)
        self.y, self.x = (_centre_pixels(a, b, n) for (a, b), n in zip(ends, counts, strict=True))
        return self._place(self.y[:, None], self.x)

    def _lay_cap(self, cap: Cap) -> np.ndarray:
        """Distances and directions from the middle are true."""
        self.y = self.x = _centre_pixels(-cap.radius, cap.radius, _PIXELS)
        middle, up, right = Positions(np.array(cap.lat), np.array(cap.lon), 1.0).frames()
        ways = np.radians(self.y[:, None, None] * up + self.x[:, None] * right)
        angle = np.linalg.norm(ways, axis=-1, keepdims=True)
        return middle * np.cos(angle) + ways * np.sinc(angle / np.pi)

    @property
    def _scale(self) -> float:
        return 1e-3 if self._unit and not self._sphere else 1.0

    def locate(self, north: float, east: float) -> tuple[float, float]:
        """Return the x and y at which a place is drawn, or NaN if it is outside the cap."""
        if cap := self._cap:
            frame = Positions(np.array(cap.lat), np.array(cap.lon), 1.0).frames()
            height, up, right = frame @ unit_vectors(north, east)
            away = np.degrees(np.arctan2(np.hypot(up, right), height))
            away = away / (np.hypot(up, right) or 1) if away <= cap.radius else np.nan
            return away * right, away * up
        if self._sphere:
            return float(shift_longitudes(np.array(east), self.x.mean())), north
        return self._scale * east, self._scale * north

    def draw(
        self,
        panel: Any,
        values: np.ndarray,
        label: str = "",
        land: np.ndarray | None = None,
        **colours: Any,
    ) -> Any:
        """Draw a value for each point, and the outline of any `land`; return what was drawn."""
        pixels, scale = np.where(self._shown, np.ravel(values)[self._nearest], np.nan), self._scale
        drawn = draw_field(panel, scale * self.x, scale * self.y, pixels, label, **colours)
        if land is not None:
            draw_outline(drawn, land.ravel()[self._nearest] & self._shown)
        if self._cap and abs(self._cap.lat) == 90:
            _frame_pole(panel, self._cap)
        elif self._cap:
            panel.set(xlabel="degrees of arc to the east", ylabel="to the north", aspect=1)
        elif self._sphere:
            frame_in_degrees(panel, self.y)
        else:
            unit = f" ({self._unit})" * bool(self._unit)
            panel.set(xlabel=f"x{unit}", ylabel=f"y{unit}", aspect=1)
        return drawn


def _centre_pixels(low: float, high: float, count: int) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _bound_search(tree: KDTree) -> float:
    """Return a distance beyond any point's reach, which spares the search far from all."""
    few = tree.data[:: tree.n // 2000 + 1]
    gaps = tree.query(few, [min(_NEIGHBOURS, tree.n)])[0]
    return max(3 * gaps.max(), 0.02 * np.ptp(tree.data, axis=0).max()) or np.inf


def _estimate_reach(tree: KDTree, points: np.ndarray) -> np.ndarray:
    """Return about how far the cells of some points extend."""
    if tree.n < 2:
        return np.full(len(points), np.inf)
    gaps, index = tree.query(tree.data[points], np.arange(2, min(_NEIGHBOURS, tree.n) + 1))
    ways = (tree.data[index] - tree.data[points, None]) / np.maximum(gaps, 1e-300)[..., None]
    # Where cells are long, the nearest points lie in one line, and those beside it count.
    beside = abs(np.sum(ways * ways[:, :1], axis=-1)) < 0.7
    across = gaps[np.arange(len(points)), np.argmax(beside, axis=1)]
    return 0.85 * np.maximum(np.sqrt(np.mean(gaps[:, :4] ** 2, axis=1)), across)


def _frame_pole(panel: Any, cap: Cap) -> None:
    """Cut a map round a pole to a disc, and draw its parallels and meridians."""
    side, edge, line = np.sign(cap.lat), cap.radius, {"color": "0.5", "linewidth": 0.5}
    panel.set(aspect=1, xlim=(-1.2 * edge, 1.2 * edge), ylim=(-1.1 * edge, 1.1 * edge))
    panel.set_axis_off()
    turn = np.linspace(0, 2 * np.pi, 181)
    [rim] = panel.fill(edge * np.sin(turn), edge * np.cos(turn), fill=False, linewidth=0.8)
    for collection in panel.collections:
        collection.set_clip_path(rim)
    step = next(step for step in (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60) if edge <= 4.5 * step)
    backed = {"facecolor": "white", "alpha": 0.7, "edgecolor": "none", "pad": 1}
    for radius in np.arange(step, 0.97 * edge, step):
        panel.plot(radius * np.sin(turn), radius * np.cos(turn), **line)
        lat = side * (90 - radius)
        words = f"{abs(lat):g}°{'N' * int(lat > 0)}{'S' * int(lat < 0)}"
        panel.text(0.38 * radius, -0.92 * radius, words, fontsize=7, ha="center", bbox=backed)
    for lon in range(-135, 181, 45):
        x, y = edge * np.sin(np.radians(lon)), -side * edge * np.cos(np.radians(lon))
        panel.plot([0, x], [0, y], **line)
        words = f"{abs(lon)}°{'' if lon % 180 == 0 else 'EW'[lon < 0]}"
        panel.text(1.1 * x, 1.06 * y, words, fontsize=8, ha="center", va="center")
