"""B as sums of Gaussians: one for each value, and for a wind those of ψ and χ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpccov.analysis.variational.likelihood_loops import OWN, POTENTIAL, STREAMFUNCTION
from hpccov.analysis.variational.observing import Region, Variables
from hpccov.analysis.variational.statistics import (
    FittedGaussians,
    KnownStatistics,
    follows_terrain,
)
from hpccov.covariance.balance.balanced import BalancedCovariance
from hpccov.covariance.balance.geostrophic import Geostrophic
from hpccov.covariance.balance.steps import Step
from hpccov.covariance.balance.winds import Winds
from hpccov.covariance.static.covariance import Covariance
from hpccov.grid.coordinates import plane_coordinates
from hpccov.grid.gradient import gradient
from hpccov.grid.grid import Grid
from hpccov.grid.locating import locate_columns
from hpccov.parallel.progress import Progress
from hpccov.shapes.gaussian import Gaussian, Mixture, Shape
from hpccov.shapes.similar import SimilarIn

# A likelihood speaks of true Gaussians, to which the filters come closer with their order.
_FITTED_ORDER = 4


def _daley_ratio(order: int) -> float:
    """Return the factor on L that gives a beta filter's correlation a Gaussian's curvature.

    The curvature at the peak is the variance of the wind, and a beta filter's peak is flatter.
    """
    return (order * (4 * order + 1) / ((2 * order - 1) * (2 * order + 3))) ** 0.5


@dataclass(frozen=True)
class GaussianModel:
    """All that is not `known` of each group of variables is to be fitted.

    `grid` has its spacing in the units of the positions, and `stretch` is each horizontal axis's
    share of a length. `filters` are keywords of `Covariance`.
    """

    grid: Grid
    region: Region
    variables: Variables
    known: Sequence[KnownStatistics]
    stretch: np.ndarray
    filters: dict[str, Any]

    def build_if_known(self) -> Any:
        """Return B, or None if something is left to fit. Collective."""
        levels, winds = self.region.level_units is not None, set(self.variables.components)
        fits = [
            known.as_fit(group[0] not in winds, group[-1] in winds, levels)
            for known, group in zip(self.known, self.variables.groups, strict=True)
        ]
        if self.region.terrain is not None or any(fit is None for fit in fits):
            return None
        # A wind's variance is the curvature of a correlation, which a low order gets too small.
        return self.build(list(filter(None, fits)), _FITTED_ORDER if winds else 2)

    def build(self, fits: Sequence[FittedGaussians], order: int = _FITTED_ORDER) -> Any:
        """Return B for the Gaussians of each group. Collective."""
        variables, names, parts = self.variables, self.variables.names, {}
        psi, chi = (name + "_" * (name in names) for name in ("psi", "chi"))
        for group, fit in zip(variables.groups, fits, strict=True):
            for name, field in ((names[group[0]], OWN), (psi, STREAMFUNCTION), (chi, POTENTIAL)):
                if len(fit.terms_of(field)):
                    parts[name] = self._build_field(fit, field, group[0], order)
        if "" in parts:
            return parts[""]
        steps: list[Step] = []
        if variables.balanced is not None:
            north = plane_coordinates(self.region.coordinates, self.grid.local_shape)[0]
            target, scale = names[variables.balanced], variables.per_metre
            steps.append(Geostrophic(target, psi, strength=scale, latitude=np.nan_to_num(north)))
        if variables.wind:
            steps.append(Winds(psi, chi, names=names[-2:], **self._orient()))
        return BalancedCovariance(parts, steps)

    def _build_field(self, fit: FittedGaussians, field: int, number: int, order: int) -> Covariance:
        filters: dict[str, Any] = {"order": order} | self.filters
        if filters.get("method") == "diffusion":
            return self._sum_terms(fit, field, filters | {"mask": self.region.present[number]})
        if field == OWN:
            return self._sum_terms(fit, field, filters)
        # Differences stay centred beside a gap if ψ and χ go on through it.
        filters.pop("mask", None)
        # Kernels that are sampled at nodes, as on a mesh or the globe, are true Gaussians.
        ratios = {True: 1.0, False: _daley_ratio(filters["order"])}
        expected = bool(self.grid.stands_for_mesh or self.grid.periodic[-1])
        built = self._sum_terms(fit, field, filters, ratios[expected])
        sampled = "nodes" in built.summary()
        return (
            built if sampled == expected else self._sum_terms(fit, field, filters, ratios[sampled])
        )

    def _sum_terms(
        self, fit: FittedGaussians, field: int, filters: dict[str, Any], ratio: float = 1.0
    ) -> Covariance:
        """`ratio` multiplies the horizontal lengths, and leaves the field's variance as it is."""
        region, levels = self.region, self.grid.ndim - len(self.stretch)
        terms: list[tuple[Any, Shape]] = []
        for row in fit.terms_of(field):
            length, vertical = fit.lengths[row], fit.vertical_lengths[row]
            shape: Shape = Gaussian([vertical] * levels + list(ratio * length * self.stretch))
            if region.terrain is not None and field == OWN and follows_terrain(vertical):
                shape = SimilarIn(shape, np.nan_to_num(region.terrain), vertical)
            gain = np.nan_to_num(fit.gain(row, region.coordinates[0]), nan=1.0)
            terms.append(
                (fit.variances[row] * (gain * (1 if field == OWN else length)) ** 2, shape)
            )
        std = np.sqrt(sum(variance for variance, _ in terms))
        return Covariance(self.grid, Mixture(terms), std, progress=Progress(), **filters)

    def _orient(self) -> dict[str, Any]:
        """Return the keywords by which `Winds` gives components along the positions' own axes."""
        grid = self.grid
        north, east = plane_coordinates(self.region.coordinates, grid.local_shape)
        if grid.stands_for_mesh:
            return {}
        if self.region.sphere:
            own = grid.positions
            meridians = own is not None and own.lines is not None
            upright = own is not None and meridians and np.allclose(own.north, north, 0, 1e-3)
            if all(grid.comm.allgather(upright)):
                return {}
            placed = locate_columns(grid, north, east)
            return {"angle": np.nan_to_num(placed.heading), "signs": (placed.handed, 1)}
        plane = grid.on(grid.partition.last_axes(2))
        (y_y, y_x), (x_y, x_x) = (np.moveaxis(gradient(plane, c), -1, 0) for c in (north, east))
        handed = 1 if grid.comm.allreduce(float(np.sum(x_x * y_y - y_x * x_y))) >= 0 else -1
        return {"angle": np.degrees(np.arctan2(y_x, x_x)), "signs": (handed, 1)}
