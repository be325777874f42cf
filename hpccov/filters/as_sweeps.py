"""Any filter, with the interface of the dibeta sweeps."""

from typing import Any

import numpy as np

from hpccov.parallel.overlap import Steps


class Wrapped:
    """Writes the results of an operator that has a `reach` to given arrays, with no pause."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        self.reach: tuple[int, ...] = tuple(operator.reach)

    def forward(self, x: np.ndarray, out: np.ndarray) -> Steps:
        self._operator._forward_into(x, out)
        yield from ()

    def transpose(self, x: np.ndarray, out: np.ndarray) -> Steps:
        self._operator._transpose_into(x, out)
        yield from ()
