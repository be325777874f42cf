"""Barnes's analysis at a cost that does not grow with the observations in a target's reach."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpccov.analysis.weighted.base import analyze_present
from hpccov.analysis.weighted.fast_barnes_lattice import Lattice
from hpccov.analysis.weighted.successive_correction import RADIUS, Barnes, pass_factors, run_passes
from hpccov.errors import InputError, finite_array
from hpccov.points.metric import Geometry, as_points, number
from hpccov.sphere import require_latitudes

_LONGEST_RADIUS = 4.0  # √κ. The filters' tails fall away from a Gaussian's beyond it.


class FastBarnes:
    """The ratio of two Gaussian sums from line filters. The arguments are those of `Barnes`.

    `radius` cuts no sum short. A target is missing where its weights add up to less than that of
    one observation at this distance. Targets near a pole get the exact analysis.
    """

    def __init__(
        self,
        points: ArrayLike,
        kappa: ArrayLike | None = None,
        *,
        length: ArrayLike | None = None,
        passes: int = 1,
        gamma: ArrayLike = 1.0,
        radius: float | None = None,
        sphere: bool | float = False,
    ) -> None:
        self._points = as_points(points)
        self._geometry = geometry = Geometry(self._points.shape[1], kappa, length, sphere)
        self._require_latitudes(self._points.T)
        self._factors = pass_factors(passes, gamma)
        self._reach = RADIUS if radius is None else number("radius", radius) / geometry.length
        if self._reach > _LONGEST_RADIUS * (1 + 1e-9):
            raise InputError(
                f"the fast Barnes analysis reaches {_LONGEST_RADIUS * geometry.length:.4g} at most "
                f"({_LONGEST_RADIUS:g} √κ), not a `radius` of {radius:.4g}: use the exact one"
            )
        degree = geometry.radius * math.pi / 180
        self._lattices = {
            f: Lattice(self._points, f * geometry.kappa / 2, self._reach * (2 / f) ** 0.5, degree)
            for f in set(self._factors)
        }

    def analyze(self, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the analysis of (..., n) values at (m, d) targets."""
        self._require_latitudes(targets.T)
        return self._run_passes(values, partial(self._at, targets=targets))

    def on_grid(self, values: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return the analysis of (..., n) values on the grid with these 1-D coordinates."""
        self._require_latitudes(axes)
        return self._run_passes(values, partial(self._on_grid, axes=axes))

    def _run_passes(self, values: np.ndarray, at_targets: partial[np.ndarray]) -> np.ndarray:
        fields = values.reshape(-1, len(self._points))
        found = run_passes(fields, self._factors, self._at_points, at_targets)
        return found.reshape(values.shape[:-1] + found.shape[1:])

    def _require_latitudes(self, coordinates: Sequence[np.ndarray] | np.ndarray) -> None:
        if self._geometry.radius:
            require_latitudes(coordinates[-2])

    def _at_points(self, factor: float, fields: np.ndarray) -> np.ndarray:
        # A tiny radius may leave even an observation's own position missing.
        return np.nan_to_num(self._at(factor, fields, self._points))

    def _divide(
        self, factor: float, sums: Sequence[np.ndarray] | np.ndarray, out: np.ndarray
    ) -> None:
        # The first pass decides what is missing; narrower ones correct wherever they reach.
        weight, least = sums[0], math.exp(-(self._reach**2)) if factor == 1 else 1e-100
        weight[weight < least] = np.nan
        for total, field in zip(sums[1:], out, strict=True):
            np.divide(total, weight, out=field)

    def _at(self, factor: float, fields: np.ndarray, targets: np.ndarray) -> np.ndarray:
        lattice, out = self._lattices[factor], np.empty((len(fields), len(targets)))
        self._divide(factor, lattice.at(lattice.sums(fields), targets), out)
        if self._geometry.radius and (polar := abs(targets[:, -2]) > lattice.polar).any():
            out[:, polar] = self._exact(factor, fields, targets[polar])
        return out

    def _on_grid(self, factor: float, fields: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        lattice, out = self._lattices[factor], np.empty((len(fields), *map(len, axes)))
        for rows, sums in lattice.strips(lattice.sums(fields), axes):
            self._divide(factor, sums, out[:, rows])
        if self._geometry.radius and (polar := abs(axes[-2]) > lattice.polar).any():
            cap = np.meshgrid(*axes[:-2], axes[-2][polar], axes[-1], indexing="ij")
            out[..., polar, :] = self._exact(factor, fields, np.stack(cap, axis=-1))
        return out

    def _exact(self, factor: float, fields: np.ndarray, targets: np.ndarray) -> np.ndarray:
        geometry = self._geometry
        radius = self._reach * geometry.length
        exact = Barnes(self._points, factor * geometry.kappa, radius=radius, sphere=geometry.radius)
        return exact.analyze(fields, targets)


def fast_barnes(
    points: ArrayLike,
    values: ArrayLike,
    axes: Sequence[ArrayLike],
    kappa: ArrayLike | None = None,
    **options: Any,
) -> np.ndarray:
    """Return the Barnes analysis on the grid of `axes`, by line filters. Not collective.

    `radius`, 3.5 √κ by default and 4 √κ at most, cuts no sum short: a target is missing where its
    weights add up to less than that of one observation at this distance.

    Parameters
    ----------
    points
        `(n, d)` positions, with d from 1 to 3. On a sphere, (lat, lon) or (level, lat, lon), with
        angles in degrees.
    values
        `(..., n)`, in any unit, which the result keeps. NaN values are left out.
    axes
        The grid's 1-D coordinates along each of the d axes, in the points' units.
    kappa
        κ = 2L², in the unit of length squared (m² on the Earth). Or give `length`, which is L.
    **options
        `length`, `passes`, `gamma`, `radius` and `sphere`, as for `Barnes`.
    """
    ndim = as_points(points).shape[1]
    lines = [finite_array("axes", axis) for axis in axes] if np.iterable(axes) else []
    if len(lines) != ndim or any(line.ndim != 1 for line in lines):
        raise InputError(
            f"axes must be a list of {ndim} 1-D arrays, one for each axis of the points"
        )
    return analyze_present(
        lambda p, v: FastBarnes(p, kappa, **options).on_grid(v, lines), points, values
    )
