"""What a first guess lacks and the observations show: a mean profile, a flow and a lapse rate."""

from dataclasses import dataclass, replace

import numpy as np

from hpccov.analysis.level_profile import Knots, MeanProfile
from hpccov.analysis.variational.likelihood import guess_statistics, whiten
from hpccov.analysis.variational.site_means import Departures
from hpccov.analysis.variational.statistics import FittedGaussians, KnownStatistics

# Stations within this angle of their middle share a mean wind. Over more of the globe it is calm.
_REGION = np.radians(45)
_FLOW_KNOTS = 9
# In metres. Stations whose heights differ by less say nothing of a lapse rate.
_LEAST_RELIEF = 1.0


@dataclass(frozen=True)
class MeanFlow:
    """A streamfunction that is linear in space: an even wind, or on a sphere a solid rotation."""

    centre: np.ndarray
    axes: np.ndarray
    """The two directions along which it rises."""
    knots: Knots
    slopes: np.ndarray

    @classmethod
    def of(cls, network: Departures, used: np.ndarray) -> "MeanFlow | None":
        assert network.loads is not None
        places = network.places[network.site_of[used]]
        centre, axes = places[:, 1:].mean(axis=0), np.eye(2)
        if len(centre) == 3:
            size = np.linalg.norm(places[0, 1:]) * np.linalg.norm(centre)
            if np.min(places[:, 1:] @ centre) <= np.cos(_REGION) * size:
                return None
            axes = np.linalg.svd(centre[None])[2][1:]
        # Each site is there twice, once for each component.
        levels = np.sort(network.places[np.unique(network.site_of[used]), 0])[::2]
        knots = Knots.among(levels, network.logarithmic, most=_FLOW_KNOTS)
        flow = cls(centre, axes, knots, np.zeros(0))
        features = flow._features(places[:, 1:], network.loads[used])
        return replace(flow, slopes=knots.fit(places[:, 0], features, network.departures[used]))

    def _features(self, flat: np.ndarray, loads: np.ndarray) -> np.ndarray:
        gradient = loads[..., 2 : 2 + len(self.centre)]
        return (loads[..., 1:2] * (flat - self.centre) + gradient) @ self.axes.T

    def __call__(self, levels: np.ndarray, flat: np.ndarray, loads: np.ndarray) -> np.ndarray:
        first, second = np.moveaxis(self._features(flat, loads), -1, 0)
        along = [self.knots.evaluate(slope, levels) for slope in self.slopes]
        return first * along[0] + second * along[1]


@dataclass(frozen=True)
class Trend:
    """The value's `mean` and its change with each metre of height, and the wind's mean `flow`."""

    mean: MeanProfile | None = None
    flow: MeanFlow | None = None
    slope: float = 0.0

    @classmethod
    def of(cls, network: Departures, used: np.ndarray, fit: FittedGaussians | None) -> "Trend":
        """Fit to the `used` departures. Any `fit` tells how they are correlated."""
        winds, values, trend = used & network.is_wind, used & ~network.is_wind, cls()
        if network.relief is not None and np.ptp(network.relief[used]) > _LEAST_RELIEF:
            trend = cls(slope=_fit_slope(network, used, fit))
        if network.centred and winds.any():
            trend = replace(trend, flow=MeanFlow.of(network, winds))
        if network.centred and values.any():
            rest = network.departures - trend.at_reports(network)
            places = network.places[network.site_of[values]]
            mean = MeanProfile.choose(
                places[:, 0], rest[values], places[:, 1:], network.logarithmic
            )
            trend = replace(trend, mean=mean)
        return trend

    @property
    def freedom(self) -> int:
        """How many numbers were fitted."""
        flow = 0 if self.flow is None else self.flow.slopes.size
        return (0 if self.mean is None else len(self.mean.values)) + flow + bool(self.slope)

    def at_reports(self, network: Departures) -> np.ndarray:
        """Return what is to be taken from each departure."""
        places = network.places[network.site_of]
        return self(places[:, 0], places[:, 1:], network.loads, network.relief)

    def __call__(
        self,
        levels: np.ndarray,
        flat: np.ndarray,
        loads: np.ndarray | None,
        relief: np.ndarray | None,
    ) -> np.ndarray:
        """Return it at points whose levels, Cartesian places, loads and heights broadcast."""
        total = np.zeros(levels.shape) + (0 if relief is None else self.slope * relief)
        if self.mean is not None:
            total = total + self.mean(levels) * (1 if loads is None else loads[..., 0])
        if self.flow is not None and loads is not None:
            total = total + self.flow(levels, flat, loads)
        return total


def _fit_slope(network: Departures, used: np.ndarray, fit: FittedGaussians | None) -> float:
    """By generalized least squares, since high ground has its own weather as well as its height."""
    assert network.relief is not None
    data = network.sites(used, network.departures[used].mean())
    relief = replace(network, departures=network.relief).sites(used, 0.0).values
    columns = np.column_stack([data.values, relief - relief.mean(), np.ones(len(relief))])
    columns = whiten(data, fit or guess_statistics(data, KnownStatistics()), columns)
    return float(np.linalg.lstsq(columns[:, 1:], columns[:, 0], rcond=None)[0][0])
