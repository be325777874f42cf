"""The response filter of Askelson, Lin, Solum and Chambers: weights fitted to a response."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from threadpoolctl import ThreadpoolController

from hpccov.analysis.response import frequencies as bands
from hpccov.analysis.response.frequencies import FrequencyTable, Spectrum
from hpccov.analysis.response.grouping import group_points
from hpccov.analysis.response.linear import (
    GroupedStations,
    SolveLimits,
    keep_nearest,
    linear_weights,
)
from hpccov.analysis.response.nonlinear import nonlinear_weights
from hpccov.analysis.weighted.base import Scheme, analyze_present, apply_weights
from hpccov.analysis.weighted.successive_correction import RADIUS, barnes_response, pass_factors
from hpccov.errors import InputError, whole_number
from hpccov.points.metric import Geometry, as_points, positive
from hpccov.points.neighbours import Neighbours, Pairs
from hpccov.points.stations import standardize_positions

MOST_NEIGHBORS = 1000
# By dimension: the default number of neighbours, and the share of the radius they should span.
_NEIGHBORS = {1: 24, 2: 40, 3: 120}
_SPAN = {1: 0.86, 2: 0.66, 3: 0.6}
_IMPORTANCE_FLOOR = 1e-3
_PHASE_FLOOR = 0.1


class ResponseFilter(Scheme):
    """At each target, the weights whose response comes closest to a wanted one.

    The aim is the ideal response of `Barnes(points, kappa, passes=, gamma=)`, or else
    `response(frequencies)`, a function of (k, d) frequencies in cycles per unit length. It may be
    complex, to ask for a shift of phase; `kappa` then only sets the scale of the neighbourhood.

    A target uses its `neighbors` nearest observations within `radius` (default 3.5 √κ), and is
    missing with under `min_neighbors` (default d + 1) distinct positions there. The weights sum to
    the response at frequency 0. `ridge` is relative to the matrix's diagonal, and is raised where
    Σ|w| would exceed `max_gain` times the ideal weight function's.

    The frequencies fill a "circle" or "box" (`frequency_set`) up to `max_frequency`, at intervals
    of `frequency_step`; like `radius`, both hold along κ's longest axis. `importance` (I_M) and
    `phase_importance` (I_P) are functions like `response`, and `phase_weight` is γ. With neither of
    the last two, targets that have the same neighbours share a factorization.

    `nonlinear` refines the weights for amplitude and phase themselves, in up to `max_iterations`
    steps. After a call, `unconverged` counts the targets that kept their linear weights, and
    `systems` the linear systems built.
    """

    def __init__(
        self,
        points: ArrayLike,
        kappa: ArrayLike,
        *,
        passes: int = 1,
        gamma: ArrayLike = 1.0,
        response: Spectrum | None = None,
        radius: float | None = None,
        neighbors: int | None = None,
        min_neighbors: int | None = None,
        ridge: float = 1e-6,
        max_gain: float = 1.5,
        frequency_set: str = "circle",
        max_frequency: float | None = None,
        frequency_step: float | None = None,
        importance: Spectrum | None = None,
        phase_importance: Spectrum | None = None,
        phase_weight: float = 1.0,
        nonlinear: bool = False,
        max_iterations: int = 100,
        sphere: bool | float = False,
    ) -> None:
        points = as_points(points)
        geometry = Geometry(points.shape[1], kappa, sphere)
        super().__init__(standardize_positions(points, geometry.radius), geometry)
        ndim, length = geometry.ndim, geometry.length
        self._factors, self._response = pass_factors(passes, gamma), response
        if response is not None and passes > 1:
            raise InputError("give response, or passes for a Barnes response, not both")
        self._radius = RADIUS * length if radius is None else positive("radius", radius)
        self._iterations = whole_number("max_iterations", max_iterations, 1) if nonlinear else 0
        self.unconverged = self.systems = 0

        # Frequencies at this interval tell apart any two neighbours of a target.
        step = 1 / (2 * self._radius / length + 1)
        if frequency_step is not None:
            step = positive("frequency_step", frequency_step) * length
        if max_frequency is None:
            highest = bands.band_limit(self._ideal, ndim, step)
        else:
            highest = positive("max_frequency", max_frequency) * length
        multiples = bands.lattice(ndim, highest, step, frequency_set)
        self.frequencies = geometry.unscale_frequencies(step * multiples)
        aims = self._ideal(step * multiples)
        self._fit, self._nonlinear_fit = self._fits(
            step / length, multiples, aims, importance, phase_importance, phase_weight
        )
        # Half a hemisphere is as far as one tangent plane can serve several targets.
        local = not geometry.radius or self._radius < geometry.radius * math.pi / 4
        self._shared = (
            local and geometry.is_round and phase_importance is None and phase_weight == 1
        )

        neighbors = _NEIGHBORS[ndim] if neighbors is None else neighbors
        neighbors = whole_number("neighbors", neighbors, 1, MOST_NEIGHBORS)
        self._groups = group_points(self._points, ndim, neighbors, _SPAN[ndim] * self._radius)
        self._neighbours = Neighbours(self._groups.centres, geometry.metric)
        self._network = GroupedStations(geometry.metric, geometry.squared_length, *self._groups[2:])
        least = ndim + 1 if min_neighbors is None else min_neighbors
        if max_gain != math.inf and positive("max_gain", max_gain) < 1:
            raise InputError(f"max_gain must be at least 1, not {max_gain}")
        ridge = max(positive("ridge", ridge, zero=True), 1e-15)
        self._limits = SolveLimits(
            min(neighbors, len(self._groups.centres)),
            whole_number("min_neighbors", least, 1),
            ridge,
            max(1, 2 - math.floor(math.log10(ridge))),
            max_gain * bands.kernel_gain(multiples, aims),
        )

    def _fits(
        self,
        step: float,
        multiples: np.ndarray,
        aims: np.ndarray,
        importance: Spectrum | None,
        phase_importance: Spectrum | None,
        phase_weight: float,
    ) -> tuple[FrequencyTable, FrequencyTable]:
        """Return the linear and the nonlinear problem, scaled so that Σ I_M = 1."""
        size, phase = abs(aims), np.angle(aims)
        if not size.any() or abs(aims[0].imag) > 1e-12 * size.max():
            raise InputError("response must be real at frequency 0, and not 0 at all frequencies")
        amplitudes = size / size.max() + _IMPORTANCE_FLOOR
        if importance is not None:
            amplitudes = bands.sample_spectrum("importance", importance, self.frequencies, False)
        if not amplitudes.any():
            raise InputError("importance is 0 at all frequencies")
        # The linear form measures M φ, and the phase of a wave that is all but removed is noise.
        linear, nonlinear = amplitudes, amplitudes * size**2 * (size > _PHASE_FLOOR * size.max())
        if phase_importance is not None:
            linear = bands.sample_spectrum(
                "phase_importance", phase_importance, self.frequencies, False
            )
            nonlinear = linear
        gamma = positive("phase_weight", phase_weight, zero=True)
        wanted = np.stack([size, phase], axis=1).ravel()
        turns = np.stack([np.cos(phase), np.sin(phase)], axis=1)

        def fit(phases: np.ndarray) -> FrequencyTable:
            both = np.stack([amplitudes, gamma * phases], axis=1)
            both[0] /= 2  # Every other frequency stands for its opposite too.
            return FrequencyTable(
                step, multiples, np.sqrt(both / both[:, 0].sum()).ravel(), wanted, turns
            )

        return fit(linear), fit(nonlinear)

    def _ideal(self, frequencies: np.ndarray) -> np.ndarray:
        if self._response is None:
            return barnes_response(frequencies, self._factors)
        return bands.sample_spectrum(
            "response", self._response, self._geometry.unscale_frequencies(frequencies), True
        )

    def _analyze_embedded(self, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return apply_weights(self._rows(targets), self._groups.means @ values, len(targets))

    def _weights(self, targets: np.ndarray) -> Iterator[tuple[slice, csr_array]]:
        for pairs in self._rows(targets):
            yield pairs.span, pairs.matrix(len(self._groups.centres)) @ self._groups.means

    def _rows(self, targets: np.ndarray) -> Iterator[Pairs]:
        self.unconverged = self.systems = 0
        problem = self._network, self._limits
        for span, starts, indices, data in self._neighbours.within(targets, self._radius**2):
            size = keep_nearest(starts, indices, data, self._groups.sizes, self._limits)
            rows = starts, indices[:size], data[:size]
            # The matrices are too small for threads, which would also fight the other ranks.
            with _blas().limit(limits=1):
                self.systems += linear_weights(
                    self._fit, *problem, self._shared, targets[span], rows
                )
                if self._iterations:
                    self.unconverged += nonlinear_weights(
                        self._nonlinear_fit, *problem, self._iterations, targets[span], rows
                    )
            yield Pairs(span, *rows)


def response_filter(
    points: ArrayLike, values: ArrayLike, targets: ArrayLike, kappa: ArrayLike, **options: Any
) -> np.ndarray:
    """Return the analysis that aims at the response of Barnes's with this `kappa`.

    NaN values are left out. `ResponseFilter` has the options.
    """
    return analyze_present(
        lambda p, v: ResponseFilter(p, kappa, **options).analyze(v, targets), points, values
    )


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg.cython_blas  # noqa: F401  (the BLAS that compiled code calls)

    return ThreadpoolController().select(user_api="blas")
