"""A static covariance plus a localized ensemble's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.controls import SideBySide
from hpccov.covariance.ensemble.localized import EnsembleCovariance
from hpccov.covariance.variables import OntoVariables, State, StateCovariance, state_of
from hpccov.errors import InputError, finite_array
from hpccov.operator import Operator


class HybridCovariance(StateCovariance):
    """w_s B + w_e (X Xᵀ) ∘ L. All methods but `pack` and `unpack` are collective.

    Parameters
    ----------
    static
        B. If the ensemble has named variables, a `BalancedCovariance` of the same ones; or a
        mapping of each name to its covariance, which correlates no variable with another.
    ensemble
        The localized ensemble.
    weights
        (w_s, w_e), which weigh the variance and need not sum to 1.
    """

    def __init__(
        self,
        static: CovarianceOperator | Mapping[str, CovarianceOperator],
        ensemble: EnsembleCovariance,
        weights: Sequence[float] = (0.5, 0.5),
    ) -> None:
        if not isinstance(ensemble, EnsembleCovariance):
            raise InputError(f"ensemble must be an EnsembleCovariance, not {ensemble!r:.60}")
        self.static, self.ensemble, state = static, ensemble, ensemble.state
        self._blocks = dict(static) if isinstance(static, Mapping) else {"": static}
        self._joint = None if isinstance(static, Mapping) else state_of(static)
        with state.grid.checking():
            shares = finite_array("weights", weights)
            if shares.shape != (2,) or shares.min() < 0:
                raise InputError(f"weights must be two numbers of 0 or more, not {weights!r}")
            if self._joint is None:
                _require_blocks(state, self._blocks)
            elif (self._joint.uppers, self._joint.grid) != (state.uppers, state.grid):
                raise InputError(f"static has {self._joint}, and the ensemble {state}")
        self.weights = tuple(shares.tolist())
        state.grid.require_same("weights", self.weights)

        std, present = np.zeros((2, *state.grid.local_shape))
        for name, block in self._blocks.items():
            views = [a if self._joint else state.unpack(a)[name] for a in (present, std)]
            views[0][...] = True if block.mask is None else block.mask
            views[1][...] = np.nan if block.std is None else block.std
        if self._joint:
            present, std = (state.pack(self._joint.unpack(array)) for array in (present, std))
        if all(block.std is not None for block in self._blocks.values()):
            self.std = np.sqrt(shares[0] * present * std**2 + shares[1] * ensemble.std**2)
        self.tolerance = max(part.tolerance for part in (ensemble, *self._blocks.values()))
        reached = True if ensemble.mask is None else ensemble.mask
        self._adopt(state, (present > 0) | reached, ensemble.dtype)

    def _forward(self, x: np.ndarray) -> np.ndarray:
        parts = self.state.unpack(x)
        if self._joint:
            parts = self._joint.unpack(self._blocks[""]._forward(self._joint.pack(parts)))
        else:
            parts = {name: self._blocks[name]._forward(own) for name, own in parts.items()}
        total = self.ensemble._forward(x)
        total *= self.weights[1]
        total += self.weights[0] * self.state.pack(parts)
        return total

    @cached_property
    def sqrt(self) -> Operator:
        """U = [sqrt(w_s) U_s, sqrt(w_e) U_e], on flat control vectors."""
        static, ensemble = np.sqrt(self.weights).tolist()
        roots = [
            static * OntoVariables(self.state, None if self._joint else name, block)
            for name, block in self._blocks.items()
        ]
        root = SideBySide([*roots, ensemble * self.ensemble.sqrt])
        root.codomain, root.mask = self.domain, self.mask
        return root

    def summary(self) -> dict[str, Any]:
        """Return the settings as plain numbers and strings."""
        static = {name: block.summary() for name, block in self._blocks.items()}
        described = {"weights": list(self.weights), "static": static.get("", static)}
        return described | self.ensemble.summary()

    def _components(self) -> dict[str, CovarianceOperator]:
        static = {f"static {name}".strip(): block for name, block in self._blocks.items()}
        return static | {"": self.ensemble}


def _require_blocks(state: State, blocks: Mapping[str, CovarianceOperator]) -> None:
    if set(blocks) != set(state.uppers) or not all(
        isinstance(block, CovarianceOperator) for block in blocks.values()
    ):
        if "" in state.uppers:
            raise InputError("static must be a Covariance")
        raise InputError(
            f"static must map each of {list(state.uppers)} to a Covariance, or be a "
            "BalancedCovariance of those"
        )
    for name, block in blocks.items():
        split = block.grid.split_axes
        shape = state.uppers[name] + state.grid.shape[-split:]
        ours, theirs = block.grid.partition, state.grid.partition
        same = (ours.edges[-split:], ours.owners) == (theirs.edges[-split:], theirs.owners)
        if shape[-block.grid.ndim :] != block.grid.shape or not same:
            raise InputError(
                f"the static covariance is on {block.grid}, and the members "
                f"{f'of {name} ' * bool(name)}have the shape {shape}"
            )
