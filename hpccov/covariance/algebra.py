"""What all covariances share, and their sums, multiples and K B Kᵀ, which are covariances too."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, reduce
from os import PathLike
from typing import Any

import numpy as np

from hpccov.covariance.controls import Controls, SideBySide
from hpccov.errors import InputError, whole_number
from hpccov.grid.coefficients import allreduce_any
from hpccov.grid.grid import Grid
from hpccov.operator import Operator, Product, Sum
from hpccov.parallel.memory import batch_size
from hpccov.turns import take_turn

_SAMPLES_AT_ONCE = 4
_KEPT = ("pack", "unpack", "state", "inside")


class CovarianceOperator(Operator):
    """A symmetric operator U Uᵀ, with U = `sqrt`."""

    grid: Grid
    dtype: np.dtype
    std: Any = None
    """The standard deviation, which broadcasts against the block; None if it is not known."""
    tolerance = 0.0
    """The largest relative error in the square of `std`."""

    def _take_domain(self, grid: Grid, present: np.ndarray) -> None:
        """Act on fields of `grid` that have data where `present`. Collective."""
        holes = allreduce_any(grid, [not present.all()])[0]
        self.grid, self.mask = grid, present if holes else None
        self.domain = self.codomain = grid.with_holes(~present) if holes else grid

    @cached_property
    def sqrt(self) -> Operator:
        """U. It takes flat control vectors, `(..., *sqrt.domain.local_shape)`."""
        raise NotImplementedError

    def summary(self) -> dict[str, Any]:
        """Return the settings as plain numbers and strings."""
        raise NotImplementedError

    @cached_property
    def notes(self) -> dict[str, Any]:
        """What was passed to `save`, in a covariance that was loaded."""
        return {}

    def save(self, path: str | PathLike[str], notes: dict[str, Any] | None = None) -> None:
        """Write it with all its parts to one HDF5 file, which `load_model` reads. Collective.

        Parameters
        ----------
        path
            The file, which appears only when it is complete.
        notes
            Anything that JSON can hold. It comes back as `notes`.
        """
        from hpccov.covariance import composite_files

        composite_files.save(self, path, self.notes if notes is None else notes)

    def _components(self) -> dict[str, CovarianceOperator]:
        """Return the covariances that this one is made of, by what to call them."""
        return {}

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        return self._forward(y)

    @property
    def T(self) -> CovarianceOperator:
        return self

    def sample(self, members: int, seed: int = 1, first: int = 0) -> np.ndarray:
        """Return `(members, *local_shape)` random fields, alike on any number of ranks. Collective.

        Parameters
        ----------
        members
            How many to draw.
        seed
            Names a sequence of fields.
        first
            The place in that sequence of the first one drawn.
        """
        with take_turn(self.grid.comm):
            with self.grid.checking():
                given = {"members": members, "seed": seed, "first": first}
                numbers = [whole_number(name, value, 0) for name, value in given.items()]
            self.grid.require_same("members, seed and first", numbers)
            return self._draw_numbered(seed, range(first, first + members))

    def _draw_numbered(self, seed: int, numbers: Sequence[int]) -> np.ndarray:
        """Return the fields at these places in a seed's sequence. Collective."""
        fields = np.empty((len(numbers), *self.codomain.local_shape), self.dtype)
        controls = self.sqrt.domain
        assert isinstance(controls, Controls)
        # Fields that are drawn together share their exchanges. The noise is float64, and stacked.
        step = max(_SAMPLES_AT_ONCE, batch_size(16 * controls.size, self.grid.comm))
        for start in range(0, len(numbers), step):
            noise = np.stack([controls.noise(seed, n) for n in numbers[start : start + step]])
            fields[start : start + step] = self.sqrt.apply(noise, check=False)
        return fields

    def _scale_by(self, factor: float) -> Operator:
        if factor < 0:
            return super()._scale_by(factor)
        return _Combination([(factor, self)])

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, CovarianceOperator):
            return super().__add__(other)
        return _Combination([(1.0, self), (1.0, other)])

    def _enclose(self, outer: Sequence[Operator]) -> Operator:
        return _Transformed(reduce(Product, outer), self)


class _Derived(CovarianceOperator):
    """A covariance that a plain `operator` applies, and that is made of the covariances `parts`."""

    def __init__(self, operator: Operator, parts: Sequence[CovarianceOperator]) -> None:
        self._operator, self.grid, self.mask = operator, parts[0].grid, operator.mask
        self.domain = self.codomain = operator.codomain
        self.dtype = min((part.dtype for part in parts), key=lambda dtype: dtype.itemsize)
        self.tolerance = max(part.tolerance for part in parts)
        # Named variables stay packed as they were, and observations inside or outside.
        for source in (operator, *(part for part in parts if part.domain == self.domain)):
            kept = [name for name in _KEPT if hasattr(source, name)]
            vars(self).update({name: getattr(source, name) for name in kept})

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._operator._forward(x)


class _Combination(_Derived):
    """Σ w B, for weights of 0 or more."""

    def __init__(self, terms: Sequence[tuple[float, CovarianceOperator]]) -> None:
        self._terms, parts = terms, [part for _, part in terms]
        scaled = [part if w == 1 else Operator._scale_by(part, w) for w, part in terms]
        super().__init__(reduce(Sum, scaled), parts)
        states = [state for part in parts if (state := getattr(part, "state", None))]
        named = [str(state) for state in states if "" not in state.uppers]
        if len(set(named)) > 1:
            both = " and ".join(named)
            raise InputError(f"cannot add other variables, or those in another order: {both}")
        if all(part.std is not None for part in parts):
            shares = [w * (1 if part.mask is None else part.mask) for w, part in terms]
            self.std = np.sqrt(sum(w * part.std**2 for w, part in zip(shares, parts, strict=True)))

    @cached_property
    def sqrt(self) -> Operator:
        root = SideBySide([np.sqrt(weight) * part.sqrt for weight, part in self._terms])
        root.codomain, root.mask = self.codomain, self.mask
        return root

    def summary(self) -> dict[str, Any]:
        return {"sum": [{"weight": weight} | part.summary() for weight, part in self._terms]}

    def _components(self) -> dict[str, CovarianceOperator]:
        several = len(self._terms) > 1
        return {f"term {n}" * several: part for n, (_, part) in enumerate(self._terms, 1)}


class _Transformed(_Derived):
    """K B Kᵀ, for any operator K."""

    def __init__(self, outer: Operator, inner: CovarianceOperator) -> None:
        self._outer, self._inner = outer, inner
        super().__init__(Product(outer, Product(inner, outer.T)), [inner])
        if isinstance(self.domain, Grid):
            self.grid = self.domain

    @cached_property
    def sqrt(self) -> Operator:
        return Product(self._outer, self._inner.sqrt)

    def summary(self) -> dict[str, Any]:
        return {"transformed": self._inner.summary()}

    def _components(self) -> dict[str, CovarianceOperator]:
        return {"inner": self._inner}
