"""The sample covariance of an ensemble, localized by a Schur product."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.controls import Controls
from hpccov.covariance.ensemble.between_groups import Coupling, flatten_axes
from hpccov.covariance.ensemble.common_nodes import share_nodes
from hpccov.covariance.static.covariance import Covariance
from hpccov.covariance.variables import State, StateCovariance
from hpccov.errors import InputError, finite_array, real_array, require, whole_number
from hpccov.grid.blocks import require_rows_and_columns
from hpccov.grid.grid import Grid
from hpccov.grid.labels import is_labelled
from hpccov.operator import Operator

Localizations = Mapping[str | tuple[str, ...], Covariance]


class EnsembleCovariance(StateCovariance):
    """(X Xᵀ) ∘ L = Σ diag(x_m) L diag(x_m), with x_m the members' deviations over sqrt(m − 1).

    All members go through L together. All methods but `pack` and `unpack` are collective.

    Parameters
    ----------
    members
        `(m, *local_shape)` in the fields' unit, with NaN where missing. Axes between the first and
        the grid's are not localized along. Or a mapping of names to such arrays; the operator then
        applies to what `pack` makes of such a mapping.
    localization
        L, a Covariance with std 1; or a mapping from a name, or a tuple of names, to each group's
        own.
    between
        The weight of covariances between groups, from 0 to 1.
    surface
        The index of the level at which a variable with no levels lies.
    """

    def __init__(
        self,
        members: ArrayLike | Mapping[str, ArrayLike],
        localization: Covariance | Localizations,
        *,
        between: float = 1.0,
        surface: int = 0,
    ) -> None:
        named = dict(members) if isinstance(members, Mapping) else {"": members}
        self._groups, self._filters = _checked_groups(list(named), localization)
        grid = self._filters[0].grid
        require_rows_and_columns(grid)
        with grid.checking():
            if np.ndim(between) or not 0 <= finite_array("between", between) <= 1:
                raise InputError(f"between must be a number from 0 to 1, not {between!r}")
            levels = (1, *grid.shape)[-grid.split_axes - 1]
            self._surface = whole_number("surface", surface, -levels, levels - 1) % levels
            arrays = {name: _checked_members(grid, name, given) for name, given in named.items()}
            if len(counts := {len(array) for array in arrays.values()}) > 1:
                raise InputError(f"the variables have unlike numbers of members: {sorted(counts)}")
        self.members, self._local, self._between = counts.pop(), grid, float(between)
        uppers = {name: a.shape[1 : -grid.split_axes] for name, a in arrays.items()}
        grid.require_same("the members' shapes", (self.members, uppers, between, self._surface))

        dtype, state = self._filters[0].dtype, State.of(grid, uppers)
        self._deviations, present, spread = {}, {}, {}
        for names, correlation in zip(self._groups, self._filters, strict=True):
            inside = np.ones((), bool) if correlation.mask is None else correlation.mask
            for name in names:
                usable = self._seen_by(arrays[name], inside)
                deviations, present[name] = _deviations(arrays[name], usable, dtype)
                self._deviations[name] = deviations
                variance = np.einsum("m...,m...->...", deviations, deviations, dtype=np.float64)
                spread[name] = np.sqrt(variance) * self._seen_by(deviations, correlation.std)
        self.std, self.tolerance = state.pack(spread), max(one.tolerance for one in self._filters)
        self._adopt(state, state.pack(present) > 0, dtype)
        self._coupled, self._given = between > 0 and len(self._groups) > 1, self._filters
        shared = share_nodes(self._given) if self._coupled else None
        self._filters = shared or self._given
        self._coupling = Coupling(self._filters, self._between, on_one_noise=bool(shared))

    def _index(self, members: np.ndarray) -> tuple[Any, ...]:
        """Return the index that takes a variable's part of a localization's fields."""
        flat = members.ndim <= self._local.ndim
        return (..., self._surface, *[slice(None)] * self._local.split_axes) if flat else (...,)

    def _seen_by(self, members: np.ndarray, field: np.ndarray) -> np.ndarray:
        return np.broadcast_to(field, self._local.local_shape)[self._index(members)]

    def _stack_deviations(self, name: str) -> np.ndarray:
        """Return a variable's deviations as (members, fields that share a place, places)."""
        deviations = self._deviations[name]
        places = min(self._local.ndim, deviations.ndim - 1)
        sizes = prod(deviations.shape[1:-places]), prod(deviations.shape[-places:])
        return deviations.reshape(self.members, *sizes)

    def _project(self, x: np.ndarray) -> list[np.ndarray]:
        """Return for each group the sum of x_m ∘ x over its variables, `(..., m, *local_shape)`."""
        batch = x.shape[: -self.grid.ndim]
        variables = self.state.unpack(x if self.mask is None else np.where(self.mask, x, 0))
        sums = []
        for names in self._groups:
            sums.append(np.zeros((*batch, self.members, *self._local.local_shape), self.dtype))
            for name in names:
                stacked, target = (
                    self._stack_deviations(name),
                    sums[-1][self._index(self._deviations[name])],
                )
                own = variables[name].reshape(batch + stacked.shape[1:]).astype(self.dtype)
                for layer in range(stacked.shape[1]):
                    target += (stacked[:, layer] * own[..., layer, None, :]).reshape(target.shape)
        return sums

    def _expand(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        """The transpose of `_project`."""
        variables, lead = {}, weights[0].ndim - self._local.ndim
        for names, fields in zip(self._groups, weights, strict=True):
            for name in names:
                deviations = self._deviations[name]
                own = flatten_axes(fields[self._index(deviations)], lead)
                total = np.einsum("mkn,...mn->...kn", self._stack_deviations(name), own)
                variables[name] = total.reshape(fields.shape[: lead - 1] + deviations.shape[1:])
        return self.state.pack(variables)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        pairs = list(zip(self._filters, self._project(x), strict=True))
        if not self._coupled:
            return self._expand([one.apply(z, out=z, check=False) for one, z in pairs])
        controls = self._coupling.squared([one.sqrt._transpose(z) for one, z in pairs])
        return self._from_controls(controls)

    def _from_controls(self, controls: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self._filters, controls, strict=True)
        return self._expand([one.sqrt._forward(control) for one, control in pairs])

    @cached_property
    def sqrt(self) -> Operator:
        """U, whose flat control vectors hold the localizations' for each member in turn."""
        return _Root(self)

    def summary(self) -> dict[str, Any]:
        """Return the settings as plain numbers and strings."""
        return {"members": self.members, "localization": [one.summary() for one in self._filters]}

    def _components(self) -> dict[str, CovarianceOperator]:
        groups = zip(self._groups, self._given, strict=True)
        return {f"{'+'.join(names)} localization".strip(): one for names, one in groups}


class _Root(Operator):
    def __init__(self, covariance: EnsembleCovariance) -> None:
        self._of, self.codomain, self.mask = covariance, covariance.domain, covariance.mask
        self.domain = Controls(covariance._coupling.stacks * covariance.members)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        own = self._of
        by_member = x.reshape(*x.shape[:-1], own.members, x.shape[-1] // own.members)
        return own._from_controls(own._coupling.forward(by_member))

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        own = self._of
        pairs = zip(own._filters, own._project(y), strict=True)
        controls = own._coupling.transpose([one.sqrt._transpose(z) for one, z in pairs])
        return flatten_axes(controls, controls.ndim - 2).astype(own.dtype, copy=False)


def _checked_groups(
    names: list[str], localization: Covariance | Localizations
) -> tuple[list[tuple[str, ...]], list[Covariance]]:
    given = localization if isinstance(localization, Mapping) else {tuple(names): localization}
    groups, filters = [(key,) if isinstance(key, str) else key for key in given], [*given.values()]
    if not filters or not all(isinstance(one, Covariance) for one in filters):
        raise InputError("localization must be a Covariance, or map groups of names to such")
    listed = [name for group in groups for name in group]
    if not names or len(listed) != len(names) or set(listed) != set(names):
        raise InputError(f"the groups {groups} must hold each of the variables {names} once")
    if any(one.grid != filters[0].grid or one.dtype != filters[0].dtype for one in filters):
        raise InputError("the groups' localizations must share one grid and dtype")
    return groups, filters


def _checked_members(grid: Grid, name: str, given: ArrayLike) -> np.ndarray:
    label = f"members[{name!r}]" if name else "members"
    # A variable with no levels has no place among the grid's labels.
    whole = is_labelled(given) and np.ndim(given) > grid.ndim
    array, block = grid.align(label, given) if whole else real_array(label, given), grid.local_shape
    split = grid.split_axes
    flat = (
        bool(name) and grid.ndim > split and array.shape[1:] == block[: -split - 1] + block[-split:]
    )
    if not flat and (array.ndim <= grid.ndim or array.shape[-grid.ndim :] != block):
        raise InputError(
            f"{label} has shape {array.shape}; on rank {grid.comm.rank} it must be "
            f"(members, ..., {', '.join(map(str, block))}), the localization's block"
        )
    if len(array) < 2:
        raise InputError(f"an ensemble needs 2 members or more, not {len(array)}")
    require(~np.isinf(array), f"{label} is infinite")
    return array


def _deviations(
    members: np.ndarray, usable: np.ndarray, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scaled deviations, 0 where missing, and where two members or more have data."""
    total, count = np.zeros(members.shape[1:]), np.zeros(members.shape[1:])
    for member in members:
        total += np.nan_to_num(member)
        count += ~np.isnan(member)
    present = (count > 1) & usable
    mean, scale = total / np.maximum(count, 1), present / np.sqrt(np.maximum(count - 1, 1))
    deviations = np.empty(members.shape, dtype)
    for deviation, member in zip(deviations, members, strict=True):
        deviation[...] = np.nan_to_num(member - mean) * scale
    return deviations, present
