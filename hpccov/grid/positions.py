"""Where the columns of a grid lie, so that correlations need not follow its axes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import cosdg, sindg

from hpccov.sphere import unit_vectors


@dataclass(frozen=True)
class Positions:
    """A rank's latitudes and longitudes, or y and x on a plane. All broadcast against its plane."""

    north: np.ndarray
    east: np.ndarray
    radius: float
    """0 for a plane."""
    heading: np.ndarray | float = 0.0
    """The degrees from east to the grid's x axis, anticlockwise."""
    handed: int = 1
    """-1 if its y axis is clockwise from that."""
    lines: tuple[list[float], list[float]] | None = None
    """All parallels and meridians, if the grid is made of such. The meridians have no jump."""
    rotated: bool = False
    """Whether those are a rotated pole's, which tell distances but not where north is."""

    @classmethod
    def of_lines(
        cls, lat: np.ndarray, lon: np.ndarray, cuts: tuple[slice, ...], radius: float
    ) -> Positions:
        """Return the block `cuts` of a grid of parallels and meridians."""
        north, east = (1 if values[-1] >= values[0] else -1 for values in (lat, lon))
        lines = lat.tolist(), lon.tolist()
        return cls(
            lat[cuts[-2], None], lon[None, cuts[-1]], radius, 90.0 - 90 * east, north * east, lines
        )

    def frames(self) -> np.ndarray:
        """Return `(..., 3, 3)`: each point, then the directions of the y and the x axis there.

        A sphere has unit radius here.
        """
        north, east, heading = np.broadcast_arrays(self.north, self.east, self.heading)
        if self.radius:
            place, eastward = unit_vectors(north, east), unit_vectors(0, east + 90)
            northward = np.cross(place, eastward)
        else:
            place = np.stack([east, north, 0 * east], axis=-1)
            eastward, northward = np.eye(3)[:2]
        cosine, sine = cosdg(heading)[..., None], sindg(heading)[..., None]
        y, x = cosine * northward - sine * eastward, cosine * eastward + sine * northward
        return np.stack([place, self.handed * y, x], axis=-2)


def carry_axes(frames: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return `(..., 2, 3)`: the frames' axes, carried along great circles to unit vectors."""
    middle = frames[..., 0, :] + target
    middle /= np.maximum(np.sum(middle**2, axis=-1, keepdims=True) / 2, 1e-300)
    along = np.einsum("...ai,...i->...a", frames[..., 1:, :], target)
    return frames[..., 1:, :] - along[..., None] * middle[..., None, :]
