"""The height that balances a streamfunction."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import sindg

from hpccov.covariance.balance.regression import Regression, RegressionLink
from hpccov.covariance.balance.steps import Slot, Step, require_names
from hpccov.errors import InputError, finite_array
from hpccov.grid.grid import Grid
from hpccov.mesh.mesh import Mesh
from hpccov.sphere import require_latitudes
from hpccov.value_units import GRAVITY

ROTATION = 7.292115e-5
"""The Earth's, in radians a second."""
FADE = 15.0


def geostrophic_factor(
    latitude: ArrayLike, fade: float = FADE, geopotential: bool = False
) -> np.ndarray:
    """Return (f/g) (1 − exp(−(latitude/fade)²)): the metres of height for 1 m²/s of ψ.

    Angles are in degrees, and a `fade` of 0 leaves f/g. For `geopotential` there is no g.
    """
    north = np.asarray(latitude, np.float64)
    share = -np.expm1(-((north / fade) ** 2)) if fade else 1.0
    return 2 * ROTATION * sindg(north) * share / (1.0 if geopotential else GRAVITY)


class Geostrophic(Step):
    """Adds (f/g) (1 − exp(−(latitude/fade)²)) ψ to a height, on each level.

    It is a step of a `BalancedCovariance`, and comes before `Winds`. ψ is in m²/s.

    Parameters
    ----------
    target
        The name of the height, in metres.
    psi
        The name of the streamfunction.
    geopotential
        Whether the target is a geopotential in m²/s², which is g times as large.
    fade
        The degrees of latitude within which the balance fades towards the equator; 0 for none.
    strength
        A further factor: a number, a profile along the levels, or a field.
    latitude
        Degrees: a number or a horizontal field. By default the grid's positions tell.
    """

    def __init__(
        self,
        target: str = "z",
        psi: str = "psi",
        *,
        geopotential: bool = False,
        fade: float = FADE,
        strength: ArrayLike = 1.0,
        latitude: ArrayLike | None = None,
    ) -> None:
        require_names(target=target, psi=psi)
        if target == psi:
            raise InputError(f"`target` and `psi` cannot both be {psi!r}")
        if np.ndim(fade) or not 0 <= finite_array("`fade`", fade) <= 90:
            raise InputError(f"`fade` must be from 0 to 90 degrees, not {fade!r:.60}")
        self.target, self.psi, self.geopotential = target, psi, bool(geopotential)
        self.fade, self.strength, self.latitude = float(fade), strength, latitude

    def __repr__(self) -> str:
        return f"Geostrophic({self.target!r}, {self.psi!r}, fade={self.fade:g})"

    def link(self, slots: Mapping[str, Slot], geometry: Grid | None) -> RegressionLink:
        grid, other = (self.find(slots, name).grid for name in (self.psi, self.target))
        if grid.shape != other.shape:
            raise InputError(f"{self!r} joins the unlike shapes {other.shape} and {grid.shape}")
        link = Regression(self.target, self.psi, self.strength).link(slots, geometry)
        plane = grid.on(grid.partition.last_axes(grid.split_axes))
        with plane.checking():
            north = self._find_latitude(geometry or grid, plane)
            require_latitudes(north)
        factor = geostrophic_factor(north, self.fade, self.geopotential)
        with grid.checking():
            link.take_coefficient(f"the latitude of {self!r}", link.values * factor)
        return link

    def _find_latitude(self, geometry: Grid, plane: Grid) -> np.ndarray:
        if self.latitude is not None:
            north = plane.align("`latitude`", self.latitude)
            return plane.block(
                "`latitude`", north[:, None] if north.ndim == 1 < plane.ndim else north
            )
        if isinstance(geometry, Mesh) and geometry.radius:
            return geometry.lat
        if (place := geometry.positions) is None or not place.radius or place.rotated:
            raise InputError(f"{self!r} needs `latitude`, since the grid does not know its own")
        return place.north
