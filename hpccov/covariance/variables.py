"""Several variables on one grid as a single array, and operators built from square roots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from hpccov.covariance.static.square_root import Controls
from hpccov.errors import InputError, real_array, whole_number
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
        split = min(grid.ndim, 2)
        upper = uppers.get("", (sum(map(prod, uppers.values())),))
        edges = (*((0, size) for size in upper), *grid.partition.edges[-split:])
        periodic = ((False,) * len(edges) + grid.periodic)[-len(edges) :]
        if "" not in uppers:
            periodic = (False, *grid.periodic[-split:])
        partition = Partition(edges, periodic)
        return cls(grid if partition == grid.partition else grid.on(partition), uppers)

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
            return np.asarray(variables[""])
        plane, parts = self.grid.local_shape[1:], []
        for name, upper in self.uppers.items():
            field, own = real_array(name, variables[name]), upper + plane
            if field.shape[-len(own) :] != own:
                raise InputError(f"{name} has shape {field.shape}; it must end in {own}")
            parts.append(field.reshape(*field.shape[: -len(own)], prod(upper), *plane))
        if len({part.shape[: -self.grid.ndim] for part in parts}) > 1:
            raise InputError("the variables must have the same batch axes")
        return np.concatenate(parts, axis=-self.grid.ndim)


def stacks_of(space: object) -> list[tuple[int, Grid]]:
    """Return the stacks of fields that make up a control vector."""
    assert isinstance(space, Controls)
    return space._stacks


class SideBySide(Operator):
    """[U₁ U₂ ⋯], the square root of a sum, which takes their control vectors end to end."""

    def __init__(self, roots: Sequence[Operator]) -> None:
        self._roots, self.codomain = roots, roots[0].codomain
        self.domain = Controls([stack for root in roots for stack in stacks_of(root.domain)])
        self._ends = list(accumulate(root.domain.local_shape[0] for root in roots))[:-1]

    def _forward(self, x: np.ndarray) -> np.ndarray:
        pairs = zip(self._roots, np.split(x, self._ends, axis=-1), strict=True)
        return sum((root._forward(part) for root, part in pairs), np.zeros((), x.dtype))

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        return np.concatenate([root._transpose(y) for root in self._roots], axis=-1)


class Factored(Operator):
    """A symmetric operator U Uᵀ on the variables of a state, with U = `sqrt`."""

    state: State
    grid: Grid
    dtype: np.dtype
    mask: np.ndarray | None

    def _adopt(self, state: State, present: np.ndarray, dtype: np.dtype) -> None:
        self.state, self.grid, self.dtype = state, state.grid, dtype
        holes = self.grid.comm.allreduce(int(not present.all()))
        self.mask = present if holes else None
        self.domain = self.codomain = self.grid.with_holes(~present) if holes else self.grid

    @property
    def sqrt(self) -> Operator:
        raise NotImplementedError

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        return self._forward(y)

    @property
    def T(self) -> Operator:
        return self

    def pack(self, variables: Mapping[str, ArrayLike]) -> np.ndarray:
        """Return the named variables' blocks as one array, to which this operator applies."""
        return self.state.pack(variables)

    def unpack(self, x: ArrayLike) -> dict[str, np.ndarray]:
        """Return the variables in such an array, by name."""
        return self.state.unpack(np.asarray(x))

    def sample(self, members: int, seed: int = 1, first: int = 0) -> np.ndarray:
        """Return random fields with this covariance, the same on any number of ranks."""
        with self.grid.checking():
            given = {"members": members, "seed": seed, "first": first}
            numbers = [whole_number(name, value, 0) for name, value in given.items()]
        self.grid.require_same("members, seed and first", numbers)
        fields, controls = np.empty((members, *self.grid.local_shape), self.dtype), self.sqrt.domain
        assert isinstance(controls, Controls)
        for number in range(members):
            fields[number] = self.sqrt._forward(controls.noise(seed, first + number))
        return fields
