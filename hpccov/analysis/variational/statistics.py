"""The statistics that are fitted to observations, and the parameters by which they are sought."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from hpccov.analysis.level_profile import Knots
from hpccov.analysis.variational.likelihood_loops import OWN, POTENTIAL, STREAMFUNCTION
from hpccov.analysis.variational.site_means import Sites

# Stations needed for a second, a third and a fourth Gaussian.
_STATIONS_FOR_TERMS = (40, 200, 1000)
# Of the values' variance. Exact data would otherwise make the analysis singular.
_LEAST_NOISE = 1e-4
# Differences on a grid follow a Gaussian's wind only to a few percent.
_LEAST_WIND_NOISE = 1e-3
_LEAST_SHARE, _MOST_SHARE = 1e-4, 10.0
# A few profiles can be fitted by a smooth Gaussian of far more variance than they have, which then
# carries their slopes on without bound.
_MOST_SHARE_ON_LEVELS = 1.0
# Gaussians whose lengths differ by less than this share are joined.
_ALIKE = 0.15
_LEAST_START_RATIO = 1.5
_MOST_SAMPLED = 20_000
# A deviation's profile has up to this many knots, with this many sites for each.
_KNOTS, _SITES_A_KNOT = 5, 100
# From end to end, the logarithm of a variable's deviation is expected to change by about 1, and
# that of each of its Gaussians by this much more. Freer ones magnify one level's noise on another.
_OWN_CHANGE = 0.3
# The change of height that lowers a correlation by exp(-1/2), in metres: its start and its bounds.
_MOST_CHANGE = 20_000.0
_CHANGES = 700.0, 100.0, _MOST_CHANGE
# A wind is a difference on the grid, which needs more cells in a length than a value does.
_WIND_CELLS = 1.5
DIVERGENT_SHARE = 0.1
"""The share of the wind's variance that is divergent, where it is not fitted."""


@dataclass(frozen=True)
class FittedGaussians:
    """Gaussians, widest first in each field, in the units of the values and the positions."""

    variances: np.ndarray
    """Of a streamfunction or a velocity potential, that of a component of its wind."""
    lengths: np.ndarray
    vertical_lengths: np.ndarray
    """With station heights, the change of height in metres that counts as a length."""
    error: float | None
    """The standard deviation of a value's error, unless it was given."""
    flattening: float
    """The horizontal distance that counted as much as a unit of level in choosing neighbours."""
    fields: np.ndarray | None = None
    """With winds, whether each is of the value's own field (0), of ψ (1) or of χ (2)."""
    wind_error: float | None = None
    """That of the error in a component of the wind, unless it was given."""
    knots: Knots | None = None
    """The levels between which the deviations change, if they do."""
    profiles: np.ndarray | None = None
    """There, the logarithm of the factor on each Gaussian's deviation, and then on the errors."""

    @property
    def terms(self) -> np.ndarray:
        return np.column_stack([self.variances, self.lengths**-2.0, self.vertical_lengths**-2.0])

    def terms_of(self, field: int) -> np.ndarray:
        """Return the numbers of one field's Gaussians."""
        fields = np.full(len(self.lengths), OWN) if self.fields is None else self.fields
        return np.flatnonzero(fields == field)

    def gain(self, row: int, levels: np.ndarray) -> np.ndarray:
        """Return the factor of a row of `profiles` at some levels."""
        if self.knots is None or self.profiles is None:
            return np.ones(())
        return np.exp(self.knots.evaluate(self.profiles[row], levels))

    def gains(self, levels: np.ndarray) -> np.ndarray | None:
        """Return `(levels, Gaussians)` factors, or None if they are all 1."""
        rows = range(len(self.lengths))
        return None if self.knots is None else np.column_stack([self.gain(r, levels) for r in rows])

    def errors_at(self, levels: np.ndarray, is_wind: np.ndarray) -> np.ndarray:
        """Return the fitted error of some sites; NaN where it was given."""
        errors, first = np.full(len(levels), np.nan), len(self.lengths)
        for kind, error in enumerate((self.error, self.wind_error)):
            if error is not None:
                errors[is_wind == kind] = error * self.gain(first + kind, levels[is_wind == kind])
        return errors

    def noise_at(self, data: Sites) -> np.ndarray:
        """Return the sites' error variances, given or fitted."""
        fitted = self.errors_at(data.places[:, 0], data.is_wind) ** 2
        return fitted if data.noise is None else np.where(np.isnan(data.noise), fitted, data.noise)


@dataclass(frozen=True)
class KnownStatistics:
    """What is known beforehand. With a `length` each field has one Gaussian."""

    shortest: float = 0.0
    length: float | None = None
    vertical_length: float | None = None
    std: float | None = None
    wind_std: float | None = None
    longest: float | None = None

    def as_fit(self, value: bool, wind: bool, levels: bool) -> FittedGaussians | None:
        """Return the Gaussians of a value, a wind or both, or None if any is left to fit."""
        needed = [self.length, *[self.vertical_length] * levels]
        if not all([*needed, *[self.std] * value, *[self.wind_std] * wind]):
            return None
        shares = np.array([1 - DIVERGENT_SHARE, DIVERGENT_SHARE])
        variances = np.r_[(self.std or 0) ** 2, (self.wind_std or 0) ** 2 * shares]
        fields = np.flatnonzero([value, wind, wind])
        across, along = (
            np.full(len(fields), size or 0.0) for size in (self.length, self.vertical_length)
        )
        return FittedGaussians(
            variances[fields], across, along, None, 1.0, fields if wind else None
        )


class Unpacked(NamedTuple):
    """The parts of a vector of `Parameters`."""

    terms: np.ndarray
    """The logarithms of each Gaussian's variance, length and vertical length."""
    noises: np.ndarray
    """The logarithm of the factor on the values' error variance, and on any wind's."""
    steps: np.ndarray
    """For each of those, how the logarithm of its deviation changes from knot to knot."""

    @classmethod
    def of(cls, logs: np.ndarray, count: int, windy: bool) -> "Unpacked":
        terms, noises, steps = np.split(logs, [3 * count, 3 * count + 1 + windy])
        return cls(terms.reshape(-1, 3), noises, steps.reshape(count + 1 + windy, -1))


class Parameters:
    """The logarithms that describe the statistics of some sites: their `start` and `bounds`."""

    def __init__(self, data: Sites, known: KnownStatistics) -> None:
        self._known, self.windy, levels = known, data.loads is not None, data.places[:, 0]
        kinds = [data.is_wind == kind for kind in range(1 + self.windy)]
        self.scales = [np.sqrt(np.mean(data.values[k] ** 2)) if k.any() else 0.0 for k in kinds]
        self.scales = [float(scale) or 1.0 for scale in self.scales]
        unknown = np.ones(len(levels), bool) if data.noise is None else np.isnan(data.noise)
        self._free_errors = [bool(unknown[kind].any()) for kind in kinds]
        self._survey(data)
        counts = self._count_terms(kinds[0].any())
        self.fields = np.repeat(np.arange(len(counts)), counts)
        rows = [row for field, n in enumerate(counts) if n for row in self._start_terms(field, n)]
        floors = _LEAST_NOISE, _LEAST_WIND_NOISE
        for scale, free, least in zip(self.scales, self._free_errors, floors, strict=False):
            rows.append(scale**2 * np.array([0.02, least, 2]) if free else np.ones(3))
        logs = np.log(np.array(rows, float))
        typical = known.length or float(np.exp(logs[1 : 3 * sum(counts) : 3, 0].mean()))
        self.flattening = (self._low if data.on_ground else typical) / self._vertical[0]

        knots = Knots.among(levels, data.logarithmic, _SITES_A_KNOT * len(kinds), _KNOTS)
        self.knots = None if data.on_ground or len(knots) < 2 else knots
        steps = len(knots) - 1 if self.knots else 0
        # Steps give a profile whose mean over the knots is 0.
        self._rises = np.tri(steps + 1, steps, -1)
        self._rises -= self._rises.mean(axis=0)
        self.basis = knots.weights(levels) @ self._rises if steps else np.empty((len(levels), 0))
        changing = [
            not self._given_std(field) for field in self.fields.tolist()
        ] + self._free_errors
        logs = np.r_[logs, np.outer(np.repeat(changing, steps), [0.0, -3, 3])]
        self.start, self.bounds = logs[:, 0], [(low, high) for _, low, high in logs]
        self.stiffness = np.zeros((len(logs), len(logs)))
        """The inverse of their prior covariance, which only the steps have."""
        owners = np.r_[np.minimum(self.fields, 1), 2 + np.arange(len(kinds))]
        spread = (owners[:, None] == owners) + _OWN_CHANGE**2 * np.eye(len(owners))
        self.stiffness[len(rows) :, len(rows) :] = np.kron(
            np.linalg.inv(spread), steps * np.eye(steps)
        )

    def _survey(self, data: Sites) -> None:
        known, flat = self._known, np.unique(data.places[:, 1:], axis=0)
        size = max(float(np.linalg.norm(np.ptp(flat, axis=0))), known.shortest) or 1.0
        sample, spacing = flat[:: -(-len(flat) // _MOST_SAMPLED)], size
        if len(flat) > 1:
            spacing = float(np.median(cKDTree(flat).query(sample, 2)[0][:, 1]))
        # What is narrower than the stations can show counts as their error.
        self._low, self._stations = max(known.shortest, spacing), len(flat)
        self._high = min(size / 2, known.longest or np.inf)
        depth = float(np.ptp(data.places[:, 0]))
        vertical = known.vertical_length or depth / 5 or 1.0
        self._most = _MOST_SHARE_ON_LEVELS if depth and not data.on_ground else _MOST_SHARE
        free = depth and not known.vertical_length
        self._vertical = [vertical, depth / 200, 3 * depth] if free else [vertical] * 3
        if data.on_ground:
            self._vertical = list(_CHANGES) if depth else [_MOST_CHANGE] * 3

    def _count_terms(self, values: bool) -> list[int]:
        count = 1 + int(np.searchsorted(_STATIONS_FOR_TERMS, self._stations))
        count = 1 if self._known.length else count
        return [values * min(count, 2), min(count, 3), -(-count // 3)] if self.windy else [count]

    def _given_std(self, field: int) -> float | None:
        return self._known.std if field == OWN else self._known.wind_std

    def _start_terms(self, field: int, count: int) -> list[np.ndarray]:
        """Return the start and the bounds of each variance, length and vertical length."""
        known, variance = self._known, self.scales[field != OWN] ** 2
        low = max(self._low, _WIND_CELLS * known.shortest * (field != OWN))
        high = max(self._high, low)
        lengths = _spread_lengths(low, high, count)
        share = {STREAMFUNCTION: 1 - DIVERGENT_SHARE, POTENTIAL: DIVERGENT_SHARE}.get(field, 1.0)
        fixed = (known.std or 0) ** 2 * (count == 1 and field == OWN)
        rows: list = []
        for part, length in zip(share * lengths / lengths.sum(), lengths, strict=True):
            rows.append(
                [fixed] * 3 if fixed else variance * np.array([part, _LEAST_SHARE, self._most])
            )
            rows.append([known.length] * 3 if known.length else [length, low, high])
            rows.append(self._vertical)
        return rows

    def interpret(self, logs: np.ndarray) -> FittedGaussians:
        """Return the statistics that a vector stands for, without idle or alike Gaussians."""
        terms, noises, steps = Unpacked.of(logs, len(self.fields), self.windy)
        profiles = steps @ self._rises.T
        rows = np.column_stack([np.exp(terms), profiles[: len(terms)]])
        kept = {
            field: _drop_idle_terms(rows[self.fields == field], self.scales[field != OWN] ** 2)
            for field in np.unique(self.fields).tolist()
        }
        fields = np.repeat(list(kept), list(map(len, kept.values())))
        rows = np.concatenate(list(kept.values()))
        for own, std in ((fields == OWN, self._known.std), (fields != OWN, self._known.wind_std)):
            if std and own.any():
                rows[own, 0] *= std**2 / rows[own, 0].sum()
        pairs = zip(noises, self._free_errors, strict=True)
        errors = [float(np.exp(noise / 2)) if free else None for noise, free in pairs]
        fit = FittedGaussians(rows[:, 0], rows[:, 1], rows[:, 2], errors[0], self.flattening)
        if self.windy:
            fit = replace(fit, fields=fields, wind_error=errors[1])
        if self.knots and profiles.any():
            fit = replace(
                fit, knots=self.knots, profiles=np.r_[rows[:, 3:], profiles[len(terms) :]]
            )
        return fit


def follows_terrain(change: float) -> bool:
    """Whether a fitted change of height is small enough to have an effect."""
    return change < 0.9 * _MOST_CHANGE


def _spread_lengths(low: float, high: float, count: int) -> np.ndarray:
    """Return the lengths to start from, widest first.

    Gaussians that start alike stay alike, at a saddle of the likelihood, until rounding parts them.
    """
    if count == 1 or high / 3 >= 3 * low * _LEAST_START_RATIO ** (count - 1):
        return np.geomspace(high / 3, 3 * low, count).clip(low, high)
    return np.geomspace(high, low, 2 * count + 1)[1::2]


def _drop_idle_terms(terms: np.ndarray, variance: float) -> np.ndarray:
    """Return rows of a variance, two lengths and a profile, widest first, each unlike the last."""
    peaks = terms[:, 0] * np.exp(2 * terms[:, 3:].max(axis=1))
    terms = terms[peaks >= min(2 * _LEAST_SHARE * variance, peaks.max())]
    kept: list[np.ndarray] = []
    for term in terms[np.argsort(-terms[:, 1], kind="stable")]:
        last = kept[-1] if kept else np.full(len(term), np.nan)
        if abs(np.r_[np.log(term[1:3] / last[1:3]), term[3:] - last[3:]]).max() < _ALIKE:
            pair = np.array([term, kept.pop()])
            term = np.r_[pair[:, 0].sum(), np.average(pair[:, 1:], 0, pair[:, 0])]
        kept.append(term)
    return np.array(kept)
