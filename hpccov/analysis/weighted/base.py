"""What all analyses by weighted averages share: their values, weights and local response."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, csr_matrix, vstack

from hpccov.compiling.jit import compile_loop
from hpccov.errors import InputError, finite_array, real_array, require
from hpccov.points.metric import Geometry, Metric, as_points, as_vectors, offsets
from hpccov.points.neighbours import Pairs


class Scheme(ABC):
    """An analysis Σ_i w_i(x) f_i of observations f_i at fixed points.

    Nothing here is collective: under MPI, each rank gives all the points and its own targets.
    Targets are shaped (..., d), and a target with too little data gets NaN.
    """

    def __init__(self, points: np.ndarray, geometry: Geometry) -> None:
        self._geometry = geometry
        self._points = geometry.embed(points)

    def __repr__(self) -> str:
        radius, scale = self._geometry.radius, f"scale {self._geometry.length:.4g}"
        where = f"on a sphere of radius {radius:g}" if radius else f"in {self._geometry.ndim}-D"
        return f"<{type(self).__name__} of {len(self._points)} points, {scale} {where}>"

    def analyze(self, values: ArrayLike, targets: ArrayLike) -> np.ndarray:
        """Return the analysis of `values` (..., n), shaped (..., *targets' leading shape).

        Parameters
        ----------
        values
            Finite observations, in any unit, which the result keeps.
        targets
            `(..., d)` positions, in the points' units.
        """
        values = checked_values(finite_array("values", values), len(self._points))
        embedded, shape = self._targets(targets)
        columns = np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
        return self._analyze_embedded(columns, embedded).T.reshape(values.shape[:-1] + shape)

    def weights(self, targets: ArrayLike) -> csr_array:
        """Return the equivalent one-pass weights, (targets, n); a missing target's row is empty.

        Parameters
        ----------
        targets
            `(..., d)` positions, in the points' units.
        """
        blocks = [csr_matrix(block) for _, block in self._weights(self._targets(targets)[0])]
        weights = csr_array(vstack([csr_matrix((0, len(self._points))), *blocks], format="csr"))
        weights.sort_indices()
        return weights

    def response(self, frequencies: ArrayLike, targets: ArrayLike) -> np.ndarray:
        """Return Σ_i w_i exp(2πi ν·(x_i − x)), shaped (*frequencies, *targets).

        Its modulus is the factor on a wave's amplitude at x, and its angle is what the analysis
        adds to the wave's phase.

        Parameters
        ----------
        frequencies
            `(..., d)`, in cycles per unit length: per metre northward and eastward on the Earth.
        targets
            `(..., d)` positions, in the points' units.
        """
        geometry = self._geometry
        waves, leading = as_vectors("frequencies", frequencies, geometry.ndim)
        wavenumbers = np.ascontiguousarray(2 * np.pi * geometry.scaled(waves) / geometry.length)
        embedded, shape = self._targets(targets)
        out = np.empty((len(embedded), len(waves)), complex)
        for span, block in self._weights(embedded):
            rows = block.indptr.astype(np.int64), block.indices.astype(np.int64), block.data
            _respond(geometry.metric, self._points, embedded[span], rows, wavenumbers, out[span])
        return out.T.reshape(leading + shape)

    def ideal_response(self, frequencies: ArrayLike) -> np.ndarray:
        """Return the response that observations everywhere on a plane would give.

        Parameters
        ----------
        frequencies
            `(..., d)`, in cycles per unit length: per metre northward and eastward on the Earth.
        """
        waves, leading = as_vectors("frequencies", frequencies, self._geometry.ndim)
        return self._ideal(self._geometry.scaled(waves)).reshape(leading)

    def _targets(self, targets: ArrayLike) -> tuple[np.ndarray, tuple[int, ...]]:
        flat, shape = as_vectors("targets", targets, self._geometry.ndim)
        return self._geometry.embed(flat), shape

    @abstractmethod
    def _analyze_embedded(self, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Analyse (n, fields) at embedded targets, giving (targets, fields)."""

    @abstractmethod
    def _weights(self, targets: np.ndarray) -> Iterator[tuple[slice, csr_array]]:
        """Yield the rows of weights for successive runs of embedded targets."""

    @abstractmethod
    def _ideal(self, frequencies: np.ndarray) -> np.ndarray:
        """The ideal response at (k, d) frequencies in cycles per √κ."""


def checked_values(values: np.ndarray, count: int) -> np.ndarray:
    if values.shape[-1:] != (count,):
        raise InputError(f"values must be (..., {count}), one a point, not {values.shape}")
    return values


def apply_weights(rows: Iterator[Pairs], values: np.ndarray, targets: int) -> np.ndarray:
    """Apply rows of weights to (n, fields); an empty row gives NaN."""
    out = np.empty((targets, values.shape[1]))
    for pairs in rows:
        sums = pairs.matrix(len(values)) @ values
        sums[pairs.starts[1:] == pairs.starts[:-1]] = np.nan
        out[pairs.span] = sums
    return out


def analyze_present(
    analyze: Callable[[np.ndarray, np.ndarray], np.ndarray], points: ArrayLike, values: ArrayLike
) -> np.ndarray:
    """Call `analyze(points, values)` on each field's observations that are not NaN."""
    points = as_points(points)
    values = checked_values(real_array("values", values), len(points))
    require(~np.isinf(values), "values is infinite")
    if not np.isnan(values).any():
        return analyze(points, values)
    fields = values.reshape(-1, len(points))
    alike: dict[bytes, list[int]] = {}
    for index, field in enumerate(fields):
        alike.setdefault(np.isnan(field).tobytes(), []).append(index)
    results: dict[int, np.ndarray] = {}
    for members in alike.values():
        present = ~np.isnan(fields[members[0]])
        if present.any():
            found = analyze(points[present], fields[members][:, present])
            results.update(zip(members, found, strict=True))
    if not results:
        raise InputError("every one of the values is missing")
    missing = np.full_like(next(iter(results.values())), np.nan)
    out = np.array([results.get(index, missing) for index in range(len(fields))])
    return out.reshape(values.shape[:-1] + missing.shape)


@compile_loop()
def _respond(
    metric: Metric,
    points: np.ndarray,
    targets: np.ndarray,
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
    wavenumbers: np.ndarray,
    out: np.ndarray,
) -> None:
    starts, indices, weights = rows
    apart = np.empty((wavenumbers.shape[1], len(points)))
    for t in range(len(targets)):
        first, count = starts[t], starts[t + 1] - starts[t]
        offsets(metric, targets, t, points, indices[first : first + count], apart)
        for k in range(len(wavenumbers)):
            total = 0j if count else complex(np.nan, np.nan)
            for i in range(count):
                phase = 0.0
                for axis in range(len(apart)):
                    phase += wavenumbers[k, axis] * apart[axis, i]
                total += weights[first + i] * complex(math.cos(phase), math.sin(phase))
            out[t, k] = total
