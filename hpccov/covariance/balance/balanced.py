"""The covariance of several variables that a balance couples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.balance.steps import Balance, Slot, Step, require_names
from hpccov.covariance.balance.wind_variance import warn_of_wind_variance
from hpccov.covariance.controls import SideBySide
from hpccov.covariance.variables import OntoVariables, StateCovariance, state_of
from hpccov.errors import InputError
from hpccov.grid.grid import Grid, require_grid
from hpccov.operator import Operator, Product


class BalancedCovariance(StateCovariance):
    """B = K diag(B₁, B₂, …) Kᵀ. All methods but `pack` and `unpack` are collective.

    `BalancedCovariance({"psi": B1, "chi": B2, "z": B3}, [Geostrophic(), Winds()])` is a covariance
    of "u", "v" and "z". It applies to what `pack` makes of those, an array of `B.grid` that stacks
    their levels. `B.grids` has each one's own grid, by name and in that order. `B.balance` is K.
    `B.std` is None unless the variables are independent.

    Parameters
    ----------
    parts
        The covariance of each independent variable, by name. They share their horizontal grid, and
        may differ in their levels and masks. A variable with no part of its own takes `0 * B`.
    balance
        `Geostrophic`, `Regression` and `Winds` steps, which K takes in this order. With none, the
        variables are independent.
    grid
        The grid whose spacing and positions the steps use. By default it is the streamfunction's,
        which will not do if that covariance was set up on a grid that is spaced in cells.
    """

    def __init__(
        self,
        parts: Mapping[str, CovarianceOperator],
        balance: Sequence[Step] = (),
        *,
        grid: Grid | None = None,
    ) -> None:
        grids = _checked_grids(parts, grid)
        if not isinstance(balance, list | tuple) or not all(isinstance(s, Step) for s in balance):
            raise InputError(
                f"`balance` must be a list of steps, such as Winds(), not {balance!r:.60}"
            )
        first = next(iter(grids.values()))
        first.require_same("the names of the parts, and the balance", (list(parts), list(balance)))
        slots = {name: Slot.of(grids[name], part.mask) for name, part in parts.items()}
        self.parts, self.balance = dict(parts), Balance(slots, balance, grid)
        self.grids = {name: slot.grid for name, slot in self.balance.after.items()}
        self._described = [repr(step) for step in balance]
        self.tolerance = max(part.tolerance for part in parts.values())
        dtype = min((part.dtype for part in parts.values()), key=lambda dtype: dtype.itemsize)
        present = np.ones((), bool) if self.balance.mask is None else self.balance.mask
        self._adopt(self.balance.outputs, present, dtype)
        if not balance and all(part.std is not None for part in parts.values()):
            self.std = np.empty(self.grid.local_shape)
            for name, view in self.unpack(self.std).items():
                view[...] = parts[name].std
        if not any(step.is_vetted for step in balance):
            warn_of_wind_variance(parts, self.balance.links)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        fields = self.balance.uncouple(x)
        fields = {
            name: part._forward(np.ascontiguousarray(fields[name]))
            for name, part in self.parts.items()
        }
        return self.state.pack(self.balance.couple(fields)).astype(self.dtype, copy=False)

    @cached_property
    def sqrt(self) -> Operator:
        """U = K diag(U₁, U₂, …), which takes the parts' flat control vectors end to end."""
        inputs = self.balance.inputs
        roots = [OntoVariables(inputs, name, part) for name, part in self.parts.items()]
        return Product(self.balance, SideBySide(roots))

    def summary(self) -> dict[str, Any]:
        """Return the settings as plain numbers and strings."""
        parts = {name: part.summary() for name, part in self.parts.items()}
        return {"variables": list(self.grids), "parts": parts, "balance": self._described}

    def _components(self) -> dict[str, CovarianceOperator]:
        return self.parts

    def __repr__(self) -> str:
        return f"<BalancedCovariance of {', '.join(self.grids)} from {', '.join(self.parts)}>"


def _checked_grids(
    parts: Mapping[str, CovarianceOperator], geometry: Grid | None
) -> dict[str, Grid]:
    if not isinstance(parts, Mapping) or not parts:
        raise InputError(f"`parts` must map names to covariances, and is {parts!r:.60}")
    grids = {}
    for name, part in parts.items():
        require_names(parts=name)
        if not (isinstance(part, CovarianceOperator) and isinstance(part.domain, Grid)):
            raise InputError(f"parts[{name!r}] must be a covariance of fields, not {part!r:.60}")
        if (state := state_of(part)) is not None:
            raise InputError(
                f"parts[{name!r}] is a covariance of {list(state.uppers)}, and a part has one "
                "variable; add it to the balanced covariance, or make a hybrid of the two"
            )
        grids[name] = part.grid
    if geometry is not None:
        require_grid(geometry)
    require_one_plane(grids | ({"`grid`": geometry} if geometry else {}))
    return grids


def require_one_plane(grids: Mapping[str, Grid]) -> None:
    """Refuse variables whose columns are not the same."""
    (lead, first), *others = grids.items()
    for name, own in others:
        if len({grid.partition.last_axes(grid.split_axes) for grid in (first, own)}) > 1:
            raise InputError(f"{name} and {lead} must share a horizontal grid: {own} and {first}")
