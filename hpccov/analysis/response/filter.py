"""The response filter of Askelson, Lin, Solum and Chambers: weights fitted to a response."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from hpccov.analysis.response import frequencies as bands
from hpccov.analysis.response.frequencies import FrequencyTable, Spectrum
from hpccov.analysis.response.grouping import group_points
from hpccov.analysis.response.linear import SolveLimits, keep_nearest, linear_weights
from hpccov.analysis.response.nonlinear import nonlinear_weights
from hpccov.analysis.weighted.base import Scheme, analyze_present, apply_weights
from hpccov.analysis.weighted.successive_correction import RADIUS, barnes_response, pass_factors
from hpccov.errors import InputError, whole_number
from hpccov.parallel.blas import one_blas_thread
from hpccov.points.metric import Geometry, as_points, number
from hpccov.points.neighbours import Neighbours, Pairs
from hpccov.points.stations import standardize_positions

MOST_NEIGHBORS = 1000
# By dimension: the default number of neighbours, and the share of the radius they should span.
_NEIGHBORS = {1: 24, 2: 40, 3: 120}
_SPAN = {1: 0.86, 2: 0.66, 3: 0.6}
_IMPORTANCE_FLOOR = 1e-3
_PHASE_FLOOR = 0.1
# The default `max_gain`. An uneven network needs the larger one to meet a sharp response.
_EDGE_GAIN, _INTERIOR_GAIN = 1.5, 4.5


class ResponseFilter(Scheme):
    """At each target, the weights whose response comes closest to a wanted one.

    The aim is the ideal response of `Barnes(points, kappa, passes=, gamma=)`, or else `response`.
    The weights sum to the response at frequency 0. Not collective.

    Parameters
    ----------
    points
        `(n, d)` positions, with d from 1 to 3. On a sphere, (lat, lon) or (level, lat, lon), with
        angles in degrees.
    kappa
        κ = 2L², in the points' unit squared, or the radius's on a sphere: one number, one an axis,
        or a `(d, d)` tensor. On a sphere its last axes are north and east.
    length
        L of exp(−r²/2L²), in place of `kappa`: one number or one an axis, in the points' unit, or
        the radius's on a sphere.
    passes
        The number of successive corrections.
    gamma
        Each later pass's κ over that of the one before: one number, or one for each.
    response
        A function of `(k, d)` frequencies, in cycles per unit length, that gives the aim at each.
        A complex one shifts phases. κ then only sets the scale of the neighbourhood.
    radius
        How far a target looks along κ's longest axis, in the unit of length; 3.5 √κ by default.
    neighbors
        How many of the nearest observations a target uses: 24, 40 or 120 in 1, 2 or 3 dimensions.
    min_neighbors
        A target with fewer distinct positions within the radius is missing; d + 1 by default.
    ridge
        Added to the diagonal of the normal equations, as a share of it.
    max_gain
        The ridge is raised until Σ|w| is at most this many times the ideal weight function's.
        The default is 1.5 at edges and in gaps, rising to 4.5 where observations lie near a
        target and all round it. A number that you give holds everywhere.
    frequency_set
        "circle" or "box": the region that the fitted frequencies fill.
    max_frequency, frequency_step
        Its extent and interval along κ's longest axis, in cycles per unit length.
    importance, phase_importance
        I_M and I_P: functions like `response` that weigh the misfits in amplitude and phase.
    phase_weight
        γ, a factor on I_P. Without it and `phase_importance`, targets that have the same
        neighbours share a factorization.
    nonlinear
        Whether to refine the weights for amplitude and phase themselves.
    iterations, max_iterations
        Two names for the most steps of that refinement; 100 by default.
    sphere
        False for a plane, True for the Earth, with lengths in metres, or another sphere's radius.

    Attributes
    ----------
    frequencies
        The `(k, d)` fitted frequencies, in cycles per unit length.
    iterations, max_iterations
        The most steps of refinement, which is 0 for the linear filter.
    unconverged, systems
        After a call, the number of targets that kept their linear weights, and of systems built.
    """

    def __init__(
        self,
        points: ArrayLike,
        kappa: ArrayLike | None = None,
        *,
        length: ArrayLike | None = None,
        passes: int = 1,
        gamma: ArrayLike = 1.0,
        response: Spectrum | None = None,
        radius: float | None = None,
        neighbors: int | None = None,
        min_neighbors: int | None = None,
        ridge: float = 1e-6,
        max_gain: float | None = None,
        frequency_set: str = "circle",
        max_frequency: float | None = None,
        frequency_step: float | None = None,
        importance: Spectrum | None = None,
        phase_importance: Spectrum | None = None,
        phase_weight: float = 1.0,
        nonlinear: bool = False,
        iterations: int | None = None,
        max_iterations: int | None = None,
        sphere: bool | float = False,
    ) -> None:
        points = as_points(points)
        geometry = Geometry(points.shape[1], kappa, length, sphere)
        super().__init__(standardize_positions(points, geometry.radius), geometry)
        ndim, scale = geometry.ndim, geometry.length
        self._factors, self._response = pass_factors(passes, gamma), response
        if response is not None and passes > 1:
            raise InputError("give `response`, or `passes` for a Barnes response, not both")
        self._radius = RADIUS * scale if radius is None else number("radius", radius)
        if iterations is not None and max_iterations is not None:
            raise InputError("give `iterations` or its other name `max_iterations`, not both")
        steps = next(n for n in (iterations, max_iterations, 100) if n is not None)
        self.iterations = whole_number("`iterations`", steps, 1) if nonlinear else 0
        self.max_iterations = self.iterations
        self.unconverged = self.systems = 0

        # Frequencies at this interval tell apart any two neighbours of a target.
        step = 1 / (2 * self._radius / scale + 1)
        if frequency_step is not None:
            step = number("frequency_step", frequency_step) * scale
        if max_frequency is None:
            highest = bands.band_limit(self._ideal, ndim, step)
        else:
            highest = number("max_frequency", max_frequency) * scale
        multiples = bands.lattice(ndim, highest, step, frequency_set)
        self.frequencies = geometry.unscale_frequencies(step * multiples)
        aims = self._ideal(step * multiples)
        self._fit, self._nonlinear_fit = self._fits(
            step / scale, multiples, aims, importance, phase_importance, phase_weight
        )
        # Half a hemisphere is as far as one tangent plane can serve several targets.
        local = not geometry.radius or self._radius < geometry.radius * math.pi / 4
        self._shared = (
            local and geometry.is_round and phase_importance is None and phase_weight == 1
        )

        neighbors = _NEIGHBORS[ndim] if neighbors is None else neighbors
        neighbors = whole_number("`neighbors`", neighbors, 1, MOST_NEIGHBORS)
        span = _SPAN[ndim] * self._radius
        self._means, self._groups = group_points(self._points, geometry, neighbors, span)
        self._neighbours = Neighbours(self._groups.centres, geometry.metric)
        least = ndim + 1 if min_neighbors is None else min_neighbors
        if max_gain is not None and max_gain != math.inf:
            number("max_gain", max_gain, 1)
        ridge = max(number("ridge", ridge, 0), 1e-15)
        self._limits = SolveLimits(
            min(neighbors, len(self._groups.centres)),
            whole_number("`min_neighbors`", least, 1),
            ridge,
            max(1, 2 - math.floor(math.log10(ridge))),
            (max_gain or _EDGE_GAIN) * bands.kernel_gain(multiples, aims),
            0.0 if max_gain else _INTERIOR_GAIN / _EDGE_GAIN - 1,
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
            raise InputError("`response` must be real at frequency 0, and not 0 at all frequencies")
        amplitudes = size / size.max() + _IMPORTANCE_FLOOR
        if importance is not None:
            amplitudes = bands.sample_spectrum("importance", importance, self.frequencies, False)
        if not amplitudes.any():
            raise InputError("`importance` is 0 at all frequencies")
        # The linear form measures M φ, and the phase of a wave that is all but removed is noise.
        linear, nonlinear = amplitudes, amplitudes * size**2 * (size > _PHASE_FLOOR * size.max())
        if phase_importance is not None:
            linear = bands.sample_spectrum(
                "phase_importance", phase_importance, self.frequencies, False
            )
            nonlinear = linear
        gamma = number("phase_weight", phase_weight, 0)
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
        return apply_weights(self._rows(targets), self._means @ values, len(targets))

    def _weights(self, targets: np.ndarray) -> Iterator[tuple[slice, csr_array]]:
        for pairs in self._rows(targets):
            yield pairs.span, pairs.matrix(len(self._groups.centres)) @ self._means

    def _rows(self, targets: np.ndarray) -> Iterator[Pairs]:
        self.unconverged = self.systems = 0
        problem = self._groups, self._limits
        for span, starts, indices, data in self._neighbours.within(targets, self._radius**2):
            size = keep_nearest(starts, indices, data, self._groups.sizes, self._limits)
            rows = starts, indices[:size], data[:size]
            with one_blas_thread():
                self.systems += linear_weights(
                    self._fit, *problem, self._shared, targets[span], rows
                )
                if self.iterations:
                    self.unconverged += nonlinear_weights(
                        self._nonlinear_fit, *problem, self.iterations, targets[span], rows
                    )
            yield Pairs(span, *rows)


def response_filter(
    points: ArrayLike,
    values: ArrayLike,
    targets: ArrayLike,
    kappa: ArrayLike | None = None,
    **options: Any,
) -> np.ndarray:
    """Return the analysis that aims at the response of Barnes's with this κ. Not collective.

    Parameters
    ----------
    points
        `(n, d)` positions, with d from 1 to 3. On a sphere, (lat, lon) or (level, lat, lon), with
        angles in degrees.
    values
        `(..., n)`, in any unit, which the result keeps. NaN values are left out.
    targets
        `(..., d)` positions, in the points' units.
    kappa
        κ = 2L², in the unit of length squared (m² on the Earth). Or give `length`, which is L.
    **options
        `length`, `response`, `max_gain`, `sphere` and the rest, as for `ResponseFilter`.
    """
    return analyze_present(
        lambda p, v: ResponseFilter(p, kappa, **options).analyze(v, targets), points, values
    )
