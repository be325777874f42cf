"""A field of factors, kept as a column times a plane for as long as it is one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np

from hpccov.compiling.jit import as_writable
from hpccov.filters.multigrid.transfer_loops import Factors, rescale
from hpccov.grid.coefficients import Compact
from hpccov.parallel.threads import in_threads, share, threads_for


@dataclass(frozen=True)
class Scale:
    """`column * plane`. The column varies in t and z only, and is the same on all ranks.

    With horizontal tensors that are the same on every level, the normalization of a 3-D grid
    takes the memory of one level. The plane of any other takes all the axes that it needs.
    """

    column: np.ndarray
    plane: Compact
    _factors: dict[np.dtype, Factors] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, values: Compact) -> Scale:
        ndim = values.grid.ndim
        ones = np.ones((1,) * ndim)
        if any(values.varies[-2:]):
            return cls(ones, values)
        return cls(np.array(values.values, np.float64), Compact(values.grid, ones, (False,) * ndim))

    @property
    def upright(self) -> Compact:
        """The column, as a field."""
        return Compact(self.plane.grid, self.column, tuple(n > 1 for n in self.column.shape))

    @cached_property
    def is_one(self) -> bool:
        """Whether multiplying by it leaves this rank's block as it is."""
        return bool((self.column == 1).all() and (self.plane.values == 1).all())

    def whole(self) -> Compact:
        """Return the product."""
        return Compact.combine_fields(np.multiply, self.upright, self.plane)

    def __mul__(self, other: Scale) -> Scale:
        return Scale(
            self.column * other.column, Compact.combine_fields(np.multiply, self.plane, other.plane)
        )

    def map_factors(self, function: Callable[[np.ndarray], np.ndarray]) -> Scale:
        """Apply a function for which f(ab) = f(a) f(b)."""
        return Scale(function(self.column), self.plane.with_values(function(self.plane.values)))

    def __add__(self, other: Scale) -> Scale:
        ratio = other.column.max() / (self.column.max() or 1)
        if np.allclose(self.column * ratio, other.column, rtol=1e-13, atol=0):
            plane = Compact.combine_fields(lambda a, b: a + ratio * b, self.plane, other.plane)
            return Scale(self.column, plane)
        return Scale.of(Compact.combine_fields(np.add, self.whole(), other.whole()))

    def factors(self, dtype: np.dtype) -> Factors:
        """Return the arrays that compiled loops take."""
        if dtype not in self._factors:
            block = self.plane.grid.local_shape
            lead, horizontal = block[:-2], block[-2:]
            column = np.broadcast_to(self.column, lead + (1,) * len(horizontal))
            first = [*self.plane.varies[:-2], True].index(True)
            planes = np.broadcast_to(self.plane.values, (1,) * first + block[first:])
            flat = (np.ascontiguousarray(part, dtype).reshape(-1) for part in (column, planes))
            self._factors[dtype] = Factors(*map(as_writable, flat))
        return self._factors[dtype]

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        """Write the product with contiguous fields to `out`, which may be `x`."""
        if x.size == 0:
            return
        size, factors = prod(self.plane.grid.local_shape[-2:]), self.factors(x.dtype)
        source, target, threads = as_writable(x).reshape(-1), out.reshape(-1), threads_for(x.size)
        in_threads(
            threads, lambda n: rescale(source, target, size, share(x.size, n, threads), factors)
        )


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return 1 / values, and 0 where they are 0."""
    return np.divide(1, values, np.zeros(values.shape), where=values != 0)
