"""Functions of the level that are linear between knots, and their fit to observations."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from hpccov.points.stations import distinct_rows

_MOST_KNOTS = 40
_CHOICES = (2, 3, 5, 9, 17, _MOST_KNOTS)
_FOLDS, _MOST_SCORED = 5, 50_000
# A knot's value is the mean of at least this many sites.
_SITES_A_KNOT = 8
# Ties each knot to the next, so that one with no data near it lies between its neighbours.
_STIFFNESS = 1e-9


@dataclass(frozen=True)
class Knots:
    """Rising levels. A profile is constant beyond them, and linear in log p between pressures."""

    levels: np.ndarray
    logarithmic: bool = False

    @classmethod
    def among(
        cls,
        levels: np.ndarray,
        logarithmic: bool = False,
        fewest: int = _SITES_A_KNOT,
        most: int = _MOST_KNOTS,
    ) -> "Knots":
        """Return up to `most` of the sites' `levels`, with `fewest` sites for each."""
        own, counts = np.unique(levels, return_counts=True)
        if len(own) <= most and counts.min() >= fewest:
            return cls(own, logarithmic)
        if len(levels) < 2 * fewest or len(own) < 2:
            return cls(own[:1], logarithmic)
        places, below = scale_levels(own, logarithmic), np.cumsum(counts)
        step, chosen = np.ptp(places) / (most - 1), [0]
        for index in range(1, len(own) - 1):
            apart = min(places[index] - places[chosen[-1]], 2 * (places[-1] - places[index]))
            between = min(below[index - 1] - below[chosen[-1]], below[-2] - below[index])
            if apart >= step and between + counts[index] - 1 >= fewest:
                chosen.append(index)
        return cls(own[[*chosen[: most - 1], -1]], logarithmic)

    def __len__(self) -> int:
        return len(self.levels)

    def evaluate(self, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return at `levels` the profile that has `values` at the knots."""
        wanted, own = (scale_levels(z, self.logarithmic) for z in (levels, self.levels))
        return np.interp(wanted, own, values)

    def weights(self, levels: np.ndarray) -> csr_array:
        """Return the matrix that takes values at the knots to `levels`."""
        low, share = np.divmod(self.evaluate(np.arange(len(self)), levels), 1)
        columns = np.r_[low, np.minimum(low + 1, len(self) - 1)].astype(np.int64)
        rows = np.tile(np.arange(len(levels)), 2)
        return csr_array((np.r_[1 - share, share], (rows, columns)), shape=(len(levels), len(self)))

    def fit(self, levels: np.ndarray, features: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return a profile for each column of `features`, whose sum of products fits `values`."""
        hats, count = self.weights(levels), features.shape[1]
        parts = [csr_array(hats * feature[:, None]) for feature in features.T]
        normal = np.block([[(a.T @ b).toarray() for b in parts] for a in parts])
        steps = np.diff(np.eye(len(self)), axis=0)
        normal += _STIFFNESS * np.kron(np.eye(count), steps.T @ steps)
        sums = np.concatenate([part.T @ values for part in parts])
        return np.linalg.lstsq(normal, sums, rcond=None)[0].reshape(count, -1)


@dataclass(frozen=True)
class MeanProfile:
    """The least-squares mean of some values, as a function of their level."""

    knots: Knots
    values: np.ndarray

    @classmethod
    def choose(
        cls, levels: np.ndarray, values: np.ndarray, flat: np.ndarray, logarithmic: bool
    ) -> "MeanProfile":
        """Return the profile of reports at the horizontal positions `flat`.

        Levels that many stations share are all knots. Otherwise each station has levels of its
        own, and too many knots would follow the stations. Their number is then the one that best
        predicts stations that are left out.
        """
        if not np.ptp(levels):
            return cls.of(Knots(levels[:1]), levels, values)
        stations = distinct_rows(flat)[1]
        sites = distinct_rows(np.column_stack([levels, stations]))[0][:, 0]
        knots = Knots.among(sites, logarithmic)
        if 2 < len(knots) < len(np.unique(sites)) and stations.max() >= _FOLDS:
            choices = [Knots.among(sites, logarithmic, most=most) for most in _CHOICES]
            some = slice(None, None, 1 + len(levels) // _MOST_SCORED)
            scored = levels[some], values[some], stations[some] % _FOLDS
            knots = min(choices, key=lambda own: _score(own, *scored))
        return cls.of(knots, levels, values)

    @classmethod
    def of(cls, knots: Knots, levels: np.ndarray, values: np.ndarray) -> "MeanProfile":
        mean = values.mean(keepdims=True)
        if len(knots) == 1:
            return cls(knots, mean)
        return cls(knots, mean + knots.fit(levels, np.ones((len(levels), 1)), values - mean)[0])

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        return self.knots.evaluate(self.values, levels)


def _score(knots: Knots, levels: np.ndarray, values: np.ndarray, folds: np.ndarray) -> float:
    total = 0.0
    for out in (folds == fold for fold in range(_FOLDS)):
        if not out.all():
            profile = MeanProfile.of(knots, levels[~out], values[~out])
            total += np.sum((profile(levels[out]) - values[out]) ** 2)
    # Choices that differ by rounding alone must not depend on it.
    return float(f"{total:.9g}")


def scale_levels(levels: np.ndarray, logarithmic: bool) -> np.ndarray:
    """Return the coordinate in which values are interpolated between levels."""
    return np.log(np.maximum(levels, 1e-30)) if logarithmic else levels
