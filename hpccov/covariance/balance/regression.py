"""One variable's part that follows from another, column by column."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from hpccov.covariance.balance.steps import Fields, Link, Slot, Step, require_names
from hpccov.errors import InputError, real_array, require
from hpccov.grid.grid import Grid
from hpccov.grid.labels import is_labelled


class Regression(Step):
    """Adds to `target` a linear function of `source` in the same column.

    It is a step of a `BalancedCovariance`. The source is the variable as earlier steps have left
    it. Coefficients are in the target's unit for one of the source's. They may be NaN where either
    variable is masked.

    Parameters
    ----------
    target, source
        The variables' names. They may be the same, for a regression between levels.
    coefficient
        A number, a 1-D profile along the levels, or a field that broadcasts against the block.
        Each level acts on the same level. A source without levels acts on every level of the
        target, and a target without levels gets the sum over the source's.
    matrix
        In place of `coefficient`, `(target's levels, source's levels)`. It may be followed by the
        horizontal axes, each of full size or of length 1. A variable without levels counts as one.
    """

    def __init__(
        self,
        target: str,
        source: str,
        coefficient: ArrayLike | None = None,
        *,
        matrix: ArrayLike | None = None,
    ) -> None:
        require_names(target=target, source=source)
        if (coefficient is None) == (matrix is None):
            raise InputError("a regression takes either `coefficient` or `matrix`")
        self.target, self.source = target, source
        self.coefficient, self.matrix = coefficient, matrix

    def __repr__(self) -> str:
        return f"Regression({self.target!r}, {self.source!r})"

    def link(self, slots: Mapping[str, Slot], geometry: Grid | None) -> RegressionLink:
        target, source = (self.find(slots, name) for name in (self.target, self.source))
        larger, smaller = sorted((target, source), key=lambda slot: -len(slot.upper))
        name = f"the {'coefficient' if self.matrix is None else 'matrix'} of {self!r}"
        free = self.matrix is not None and larger.upper[:-1] == smaller.upper[:-1]
        if not free and smaller.upper not in (larger.upper, larger.upper[:-1]):
            raise InputError(
                f"{self!r} joins the shapes {target.grid.shape} and {source.grid.shape}; "
                "variables with unlike levels need a `matrix`"
            )
        link = RegressionLink(slots, self.target, self.source)
        with larger.grid.checking():
            if self.matrix is None:
                link.take_coefficient(name, _lay_coefficient(larger.grid, name, self.coefficient))
            else:
                link.take_matrix(name, real_array(name, self.matrix))
        return link


class RegressionLink(Link):
    """Both variables are seen with an axis of levels, and with one flat axis of columns."""

    values: np.ndarray
    """A coefficient of the variable with more axes, or a matrix followed by the horizontal ones."""
    is_matrix: bool

    def __init__(self, slots: Mapping[str, Slot], target: str, source: str) -> None:
        self.slots, self.target, self.source = dict(slots), target, source
        self._split = slots[target].grid.split_axes
        most = max(len(slots[target].upper), len(slots[source].upper), 1)
        self._flat = {name: len(slots[name].upper) < most for name in (target, source)}

    def _with_levels(self, name: str, field: np.ndarray) -> np.ndarray:
        return np.expand_dims(field, -self._split - 1) if self._flat[name] else field

    def _present(self, name: str) -> np.ndarray:
        return self._with_levels(name, self.slots[name].present)

    def take_coefficient(self, name: str, values: np.ndarray) -> None:
        needed = self._present(self.target) & self._present(self.source)
        needed = needed[0] if all(self._flat.values()) else needed
        require(np.isfinite(values) | ~needed, f"{name} is not finite")
        self.values, self.is_matrix = np.where(np.isfinite(values), values, 0.0), False

    def take_matrix(self, name: str, matrix: np.ndarray) -> None:
        split, grid = self._split, self.slots[self.target].grid
        names = self.target, self.source
        levels = tuple(1 if self._flat[own] else self.slots[own].upper[-1] for own in names)
        if matrix.shape[:2] != levels or matrix.ndim not in (2, 2 + split):
            raise InputError(
                f"{name} has shape {matrix.shape}; it must be {levels}, the levels of "
                f"{self.target} and of {self.source}, alone or before the horizontal axes"
            )
        matrix = matrix.reshape(matrix.shape + (1,) * (2 + split - matrix.ndim))
        plane = grid.on(grid.partition.last_axes(split))
        matrix = plane.block(name, np.moveaxis(matrix, (0, 1), (-2, -1)), trailing=2)
        matrix = np.moveaxis(matrix, (-2, -1), (0, 1)).astype(np.float64)
        if not np.isfinite(matrix).all():
            rows, columns = (
                np.asarray(mask.any(axis=tuple(range(mask.ndim - split - 1))))
                for mask in map(self._present, names)
            )
            require(np.isfinite(matrix) | ~(rows[:, None] & columns), f"{name} is not finite")
        self.values, self.is_matrix = np.where(np.isfinite(matrix), matrix, 0.0), True

    def _carry(self, field: np.ndarray, start: str, end: str, transposed: bool) -> np.ndarray:
        """Return what the variable `start` adds to `end`."""
        field, axis = self._with_levels(start, field), -self._split - 1
        values = self.values.astype(field.dtype, copy=False)
        if not self.is_matrix:
            result = values * field
            return result.sum(axis) if self._flat[end] else result
        values, plane = values.swapaxes(0, 1) if transposed else values, "yx"[-self._split :]
        if values.shape[2:] == (1,) * self._split:
            result = np.moveaxis(
                np.tensordot(values.reshape(values.shape[:2]), field, (1, axis)), 0, axis
            )
        else:
            result = np.einsum(f"ab{plane},...b{plane}->...a{plane}", values, field)
        return result.squeeze(axis) if self._flat[end] else result

    def forward(self, fields: Fields) -> Fields:
        added = self._carry(fields[self.source], self.source, self.target, transposed=False)
        return fields | {self.target: fields[self.target] + added * self.slots[self.target].present}

    def transpose(self, fields: Fields) -> Fields:
        own = fields[self.target] * self.slots[self.target].present
        added = self._carry(own, self.target, self.source, transposed=True)
        return fields | {self.source: fields[self.source] + added}


def _lay_coefficient(grid: Grid, name: str, given: ArrayLike | None) -> np.ndarray:
    values = grid.align(name, given)
    if values.ndim == 1 and not is_labelled(given) and grid.ndim > 1:
        levels = grid.shape[: -grid.split_axes][-1:]
        if values.shape != levels:
            has = f"{levels[0]} levels" if levels else "no levels"
            raise InputError(f"{name} is a profile of {len(values)} values, and there are {has}")
        values = values.reshape(-1, *[1] * grid.split_axes)
    return grid.block(name, values).astype(np.float64)
