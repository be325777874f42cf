"""The steps of a balance, and K, which takes them in turn."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpccov.covariance.variables import State
from hpccov.errors import InputError
from hpccov.grid.coefficients import Compact, allreduce_any
from hpccov.grid.grid import Grid
from hpccov.operator import Operator

Fields = dict[str, np.ndarray]


class Slot(NamedTuple):
    """Where one variable lies."""

    grid: Grid
    present: np.ndarray
    """True where it has data. It has the grid's axes, and length 1 on those where it is uniform."""

    @classmethod
    def of(cls, grid: Grid, mask: np.ndarray | None) -> Slot:
        """Collective."""
        return cls(grid, Compact.of(grid, True if mask is None else mask).values)

    @property
    def upper(self) -> tuple[int, ...]:
        return self.grid.shape[: -self.grid.split_axes]


class Link(ABC):
    """A step that is set up for its variables. It replaces arrays, and never writes into one."""

    slots: dict[str, Slot]
    """The variables after it."""

    @abstractmethod
    def forward(self, fields: Fields) -> Fields: ...

    @abstractmethod
    def transpose(self, fields: Fields) -> Fields: ...


class Step(ABC):
    """One relation between named variables."""

    is_vetted = False
    """Whether it comes from a saved covariance, whose set-up gave any warnings."""

    @abstractmethod
    def link(self, slots: Mapping[str, Slot], geometry: Grid | None) -> Link:
        """Set it up. `geometry` stands in for the variables' own grids. Collective."""

    def find(self, slots: Mapping[str, Slot], name: str) -> Slot:
        if name not in slots:
            raise InputError(f"{self!r} needs {name!r}, and the variables there are {list(slots)}")
        return slots[name]


class Balance(Operator):
    """K. `inputs` and `outputs` have `pack` and `unpack` for the arrays that it takes and gives."""

    def __init__(
        self, slots: Mapping[str, Slot], steps: Sequence[Step], geometry: Grid | None = None
    ) -> None:
        self.links: list[Link] = []
        self.before = self.after = dict(slots)
        for step in steps:
            self.links.append(step.link(self.after, geometry))
            self.after = self.links[-1].slots
        self.inputs, self.domain = _stack(self.before)
        self.outputs, self.codomain = _stack(self.after)
        self.mask = self.codomain.mask

    def couple(self, fields: Fields) -> Fields:
        """Return K x by name, for variables that are 0 where they are masked."""
        for link in self.links:
            fields = link.forward(fields)
        return fields

    def uncouple(self, y: np.ndarray) -> Fields:
        """Return Kᵀ y by name, with any values where a variable is masked."""
        fields = _masked(self.outputs.unpack(y), self.after)
        for link in reversed(self.links):
            fields = link.transpose(fields)
        return fields

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self.outputs.pack(self.couple(_masked(self.inputs.unpack(x), self.before)))

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        return self.inputs.pack(_masked(self.uncouple(y), self.before))


def require_names(**names: object) -> None:
    for key, name in names.items():
        if not (isinstance(name, str) and name):
            raise InputError(f"`{key}` must be the name of a variable, not {name!r:.60}")


def _masked(fields: Fields, slots: Mapping[str, Slot]) -> Fields:
    return {
        name: fields[name] if slot.present.all() else np.where(slot.present, fields[name], 0)
        for name, slot in slots.items()
    }


def _stack(slots: Mapping[str, Slot]) -> tuple[State, Grid]:
    """Return the variables as one state, and the space of its arrays. Collective."""
    first = next(iter(slots.values())).grid
    state = State.of(first, {name: slot.upper for name, slot in slots.items()})
    if not allreduce_any(first, [not all(slot.present.all() for slot in slots.values())])[0]:
        return state, state.grid
    holes = np.empty(state.grid.local_shape, bool)
    for name, view in state.unpack(holes).items():
        view[...] = ~slots[name].present
    return state, state.grid.with_holes(holes)
