"""The weighted mean of fields with gaps, and the form of it that conserves their integral."""

from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.averaging.kernels import Kernel
from hpccov.errors import require
from hpccov.filters.multigrid.separable_field import reciprocal
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.patterns import mark_patterns

# A gap is filled where data have this share of the weight, as 3.7 lengths from a straight edge.
_LEAST_SHARE = 1e-4
# Beside gaps, negative lobes can cancel the weights. Their sum counts as at least this share.
_LEAST_LOBED_SHARE = 0.25
# Each halves the error of the rows' sums. The number is fixed, so that ranks cannot change it.
_BALANCING_STEPS = 12


class WeightedMean:
    """mᵢ = Σⱼ Kᵢⱼ aⱼ xⱼ / Σⱼ Kᵢⱼ aⱼ over the points j that have data. All methods are collective.

    To `conserve` Σ a x, K becomes dᵢ Kᵢⱼ dⱼ, with d such that all rows sum to 1. With `fill`,
    gaps within the kernel's mask get the mean too.
    """

    def __init__(self, kernel: Kernel, conserve: bool = False, fill: bool = False) -> None:
        self.kernel, self.grid, self.mask = kernel, kernel.grid, kernel.mask
        self._conserves, self._fills = conserve, fill
        self._axes = tuple(range(1, self.grid.ndim + 1))
        self._inside = np.broadcast_to(True if self.mask is None else self.mask, self._shape)
        self._outside_count = self.grid.comm.allreduce(np.count_nonzero(~self._inside))
        self._full: np.ndarray | None = None
        self._weights: dict[tuple[int, int], np.ndarray] = {}
        """For the latest patterns of gaps: the sums of the weights, and any d."""

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.grid.local_shape

    def summary(self) -> dict[str, Any]:
        """Return how the weights are computed."""
        return self.kernel.summary()

    def apply(self, x: np.ndarray, missing: np.ndarray | None = None) -> np.ndarray:
        """Return the means of `(n, *local_shape)`, with NaN where there is none."""
        missing = ~self._inside if missing is None else missing | ~self._inside
        missing = np.broadcast_to(missing, x.shape)
        present, marks = ~missing, mark_patterns(self.grid.comm, missing, len(x))
        with self.grid.checking():
            if not self.kernel.sizes.all():
                sized = (self.kernel.sizes > 0) | missing.all(axis=0)
                require(sized, "a cell with data has no positive `area`")
        low, high = self._find_range(x, missing)
        # Without its offset, a constant stays exact and single precision loses little.
        offset = np.clip(0, low, high)
        own = np.where(present, x - offset, 0)
        if self.kernel.keeps_constants and (marks[0] == self._outside_count).all():
            mean, known = self.kernel.sum(own), present
        else:
            weights = self._weigh(present, marks, x.dtype)
            form = self._conserve if self._conserves else self._divide
            mean, known = form(own, present, *weights)
        mean += offset
        if not self.kernel.has_lobes:
            self._keep_in_range(mean, present, low, high)
        return np.where(known, mean, np.nan)

    def _find_range(self, x: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = np.where(missing, np.nan, x)
        low = np.fmin.reduce(known, self._axes, keepdims=True, initial=np.inf)
        high = np.fmax.reduce(known, self._axes, keepdims=True, initial=-np.inf)
        ends = np.nan_to_num(allreduce_max(self.grid, [-low, high]), neginf=0).astype(x.dtype)
        return -ends[0], ends[1]

    def _sum_everywhere(self, dtype: np.dtype) -> np.ndarray:
        """Return the sums of the weights if there are no gaps."""
        if self._full is None:
            self._full = self.kernel.sum(self._inside[None].astype(dtype))
        return self._full

    def _weigh(self, present: np.ndarray, marks: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return the rows' sums and any d, found once for each pattern of gaps."""
        keys = [(count, mark) for count, mark in marks.T.tolist()]
        self._weights = {key: own for key, own in self._weights.items() if key in keys}
        if new := {key: number for number, key in enumerate(keys) if key not in self._weights}:
            patterns = present[list(new.values())]
            sums = self.kernel.sum(patterns.astype(dtype))
            found = self._balance(patterns, sums) if self._conserves else [sums]
            self._weights |= zip(new, np.stack(found, axis=1), strict=True)
        if len(self._weights) == 1:
            return self._weights[keys[0]][:, None]
        return np.stack([self._weights[key] for key in keys], axis=1)

    def _bound_sums(self, sums: np.ndarray) -> np.ndarray:
        return np.maximum(sums, _LEAST_LOBED_SHARE * abs(self._sum_everywhere(sums.dtype)))

    def _balance(self, present: np.ndarray, sums: np.ndarray) -> list[np.ndarray]:
        """Return the sums of the rows of d K d, and d, by Sinkhorn's symmetric iteration."""
        lobed, factors = self.kernel.has_lobes, present.astype(sums.dtype)
        sums = self._bound_sums(sums) if lobed else sums
        for _ in range(1 if lobed else _BALANCING_STEPS):
            factors *= reciprocal(np.sqrt(np.maximum(sums, 0)))
            sums = factors * self.kernel.sum(factors.copy())
        if lobed:
            return [sums, factors]
        # With no sum over 1, the share that a point keeps for itself is never negative.
        most = allreduce_max(self.grid, sums.max(self._axes, keepdims=True, initial=1))
        return [(sums / most).astype(sums.dtype), (factors / np.sqrt(most)).astype(sums.dtype)]

    def _conserve(
        self, x: np.ndarray, present: np.ndarray, sums: np.ndarray, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """What one point gives, another takes, however well the rows are balanced."""
        return factors * self.kernel.sum(factors * x) + (1 - sums) * x, present

    def _divide(
        self, x: np.ndarray, present: np.ndarray, sums: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        known, lobed = present, self.kernel.has_lobes
        if self._fills:
            least = (_LEAST_LOBED_SHARE if lobed else _LEAST_SHARE) * self._sum_everywhere(x.dtype)
            known = present | ((sums > abs(least)) & self._inside)
        if not lobed:
            return self.kernel.sum(x) * reciprocal(sums), known
        return x + (self.kernel.sum(x.copy()) - sums * x) * reciprocal(
            self._bound_sums(sums)
        ), known

    def _keep_in_range(
        self, mean: np.ndarray, present: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        """Remove what rounding, or diffusion along a tilted tensor, has put outside the range."""
        if not self._conserves:
            np.clip(mean, low, high, out=mean)
            return
        sizes, free = self.kernel.sizes * present, mean.copy()
        np.clip(mean, low, high, out=mean)
        lost = self._integrate(sizes * (free - mean))
        # Each point takes a part of that, in proportion to how far it is from both limits.
        room = np.minimum(high - mean, mean - low)
        mean += np.clip(lost * reciprocal(self._integrate(sizes * room)), -1, 1) * room

    def _integrate(self, values: np.ndarray) -> np.ndarray:
        total = values.sum(self._axes, np.float64, keepdims=True)
        self.grid.comm.Allreduce(MPI.IN_PLACE, total)
        return total
