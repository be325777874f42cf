"""Several variables on one grid as a single array."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.controls import Controls, stacks_of
from hpccov.errors import InputError, real_array, unmask
from hpccov.grid.grid import Grid
from hpccov.grid.partition import Partition
from hpccov.operator import Operator


@dataclass(frozen=True)
class State:
    """Variables of the given shapes above the split axes, stacked as the levels of `grid`.

    A lone variable with no name keeps its own axes.
    """

    grid: Grid
    uppers: dict[str, tuple[int, ...]]

    @classmethod
    def of(cls, grid: Grid, uppers: dict[str, tuple[int, ...]]) -> State:
        split = grid.split_axes
        upper = uppers.get("", (sum(map(prod, uppers.values())),))
        edges = (*((0, size) for size in upper), *grid.partition.edges[-split:])
        periodic = ((False,) * len(edges) + grid.periodic)[-len(edges) :]
        if "" not in uppers:
            periodic = (False, *grid.periodic[-split:])
        partition = Partition(edges, periodic, grid.partition.owners)
        return cls(grid if partition == grid.partition else grid.on(partition), uppers)

    def __str__(self) -> str:
        plane = self.grid.shape[-self.grid.split_axes if "" in self.uppers else 1 :]
        return ", ".join(f"{name} {upper + plane}".strip() for name, upper in self.uppers.items())

    def unpack(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return views of the variables."""
        if "" in self.uppers:
            return {"": x}
        batch, plane = self.grid.batch_shape(x), self.grid.local_shape[1:]
        parts = np.split(x, list(accumulate(map(prod, self.uppers.values())))[:-1], len(batch))
        pairs = zip(self.uppers.items(), parts, strict=True)
        return {name: part.reshape(batch + upper + plane) for (name, upper), part in pairs}

    def pack(self, variables: Mapping[str, ArrayLike]) -> np.ndarray:
        if set(variables) != set(self.uppers):
            raise InputError(f"the variables are {list(self.uppers)}, not {list(variables)}")
        if "" in self.uppers:
            return unmask(variables[""])
        plane, parts = self.grid.local_shape[1:], []
        for name, upper in self.uppers.items():
            field, own = real_array(name, variables[name]), upper + plane
            if field.shape[-len(own) :] != own:
                raise InputError(f"{name} has shape {field.shape}; it must end in {own}")
            parts.append(field.reshape(*field.shape[: -len(own)], prod(upper), *plane))
        if len({part.shape[: -self.grid.ndim] for part in parts}) > 1:
            raise InputError("the variables must have the same batch axes")
        return np.concatenate(parts, axis=-self.grid.ndim)


class StateCovariance(CovarianceOperator):
    """A covariance of the variables of a state."""

    state: State

    def _adopt(self, state: State, present: np.ndarray, dtype: np.dtype) -> None:
        self.state, self.dtype = state, dtype
        self._take_domain(state.grid, present)

    def pack(self, variables: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the named variables' blocks as one array, to which this operator applies.

        Parameters
        ----------
        variables
            This rank's block of each, by name, with any batch axes in front.
        """
        return self.state.pack(variables)

    def unpack(self, x: ArrayLike) -> dict[str, np.ndarray]:
        """Return the variables in such an array, by name.

        Parameters
        ----------
        x
            What `pack` or this operator returned.
        """
        return self.state.unpack(unmask(x))


def state_of(covariance: CovarianceOperator) -> State | None:
    """Return a covariance's named variables, or None if it has one with no name."""
    state = getattr(covariance, "state", None)
    return None if state is None or "" in state.uppers else state


class OntoVariables(Operator):
    """The square root of one variable's covariance, as a map onto the whole state.

    With no `name`, the covariance has all the state's variables, in any order.
    """

    def __init__(self, state: State, name: str | None, block: CovarianceOperator) -> None:
        self._state, self._name, self._root = state, name, block.sqrt
        self._own = state_of(block) or State(block.grid, {"": ()})
        upper = () if name is None else state.uppers[name]
        self._lead = upper[: len(upper) - (block.grid.ndim - block.grid.split_axes)]
        self.domain = Controls(stacks_of(block.sqrt.domain) * prod(self._lead))
        self.codomain = state.grid

    def _forward(self, x: np.ndarray) -> np.ndarray:
        batch = x.shape[:-1]
        fields = self._root._forward(x.reshape(batch + self._lead + self._root.domain.local_shape))
        if self._name is None:
            return self._state.pack(self._own.unpack(fields))
        out = np.zeros(batch + self.codomain.local_shape, fields.dtype)
        self._state.unpack(out)[self._name][...] = fields
        return out

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        variables = self._state.unpack(y)
        own = self._own.pack(variables) if self._name is None else variables[self._name]
        batch = self._state.grid.batch_shape(y)
        return self._root._transpose(own).reshape(batch + self.domain.local_shape)
