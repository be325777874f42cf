"""Variables that are fitted together, with their reports: a value, a wind, or both in balance."""

from dataclasses import dataclass, replace

import numpy as np

from hpccov.analysis.variational import site_means
from hpccov.analysis.variational.observing import Region, Reports, Variables
from hpccov.analysis.variational.site_means import EASTWARD, VALUE, Departures
from hpccov.analysis.variational.statistics import FittedGaussians
from hpccov.analysis.variational.trend import Trend
from hpccov.covariance.balance.geostrophic import geostrophic_factor


@dataclass(frozen=True)
class Group:
    """The variables `numbers`, whose reports are the `rows` of all and make up `network`."""

    numbers: tuple[int, ...]
    region: Region
    variables: Variables
    rows: np.ndarray
    network: Departures

    @classmethod
    def of(
        cls,
        numbers: tuple[int, ...],
        region: Region,
        variables: Variables,
        reports: Reports,
        departures: np.ndarray,
        relief: np.ndarray | None,
    ) -> "Group":
        rows = np.flatnonzero(np.isin(reports.kinds, numbers))
        points, errors, levels = reports.points[rows], reports.errors[rows], region.level_units
        given = None if np.isnan(errors).all() else errors
        network = Departures.of(points, departures[rows], given, region.sphere, levels is not None)
        centred = region.backgrounds is None
        network = replace(network, centred=centred, logarithmic=region.in_pressure)
        if len(numbers) > 1:
            parts, loads = _load(variables, reports.kinds[rows], points[:, -2:], region.sphere)
            network = network.with_winds(parts, loads, reports.partners[rows])
        elif reports.heights is not None and relief is not None:
            network = replace(network, heights=reports.heights[rows], relief=relief[rows])
        return cls(numbers, region, variables, rows, network)

    def errors(
        self, used: np.ndarray, fit: FittedGaussians | None, excess: np.ndarray | None
    ) -> np.ndarray:
        """Return each report's error. `excess` is every station's height above the grid's."""
        network = self.network
        errors = np.full(len(used), np.nan) if network.errors is None else network.errors
        if fit is None:
            return errors
        # A fitted error is a site's, and its reports share it.
        repeats = np.bincount(network.site_of, used).clip(1)[network.site_of]
        fitted = fit.errors_at(network.places[network.site_of, 0], network.is_wind)
        errors = np.where(np.isnan(errors), fitted * np.sqrt(repeats), errors)
        if excess is None or network.heights is None:
            return errors
        # What a station feels at its own height, and the grid does not at another, is error too.
        unshared = -np.expm1(-((excess[self.rows, None] / fit.vertical_lengths) ** 2))
        return np.sqrt(errors**2 + repeats * (unshared @ fit.variances))

    def on_grid(self, trend: Trend, number: int) -> np.ndarray:
        """Return the trend of one variable, which broadcasts against this rank's block."""
        region = self.region
        levels = region.coordinates[0] if region.level_units is not None else np.zeros(())
        if len(self.numbers) == 1:
            return trend(levels, np.empty(0), None, region.terrain)
        columns = np.stack(np.broadcast_arrays(*region.coordinates[-2:]), axis=-1)
        flat, plane = np.nan_to_num(columns.reshape(-1, 2)), columns.shape[:-1]
        loads = _load(self.variables, np.full(len(flat), number), flat, region.sphere)[1]
        places = site_means.place_in_space(flat, region.sphere)
        places, loads = (cells.reshape(*plane, cells.shape[1]) for cells in (places, loads))
        return trend(levels, places, loads, None)


def _load(
    variables: Variables, kinds: np.ndarray, flat: np.ndarray, sphere: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return what part of a group with a wind each report is, and its loads."""
    parts = np.maximum(kinds - variables.components[0] + EASTWARD, VALUE)
    balanced = variables.balanced is not None
    balance = variables.per_metre * geostrophic_factor(flat[:, 0]) if balanced else 0.0
    return parts, site_means.load_fields(flat, parts, balance, sphere)
