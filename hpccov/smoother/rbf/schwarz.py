"""Spatial blocks with geometric overlap, for the restricted additive Schwarz method."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hpccov.compiling.jit import compile_loop


class SchwarzBlock(NamedTuple):
    """Local rows `start` to `stop`, solved together with the ascending global `columns`."""

    start: int
    stop: int
    columns: np.ndarray


def overlapping_blocks(
    matrix: sparse.csr_array, first: int, starts: np.ndarray, overlap: float, most: int
) -> list[SchwarzBlock]:
    """Extend each range of rows by the points within `overlap` RBF widths: the `most` nearest.

    `first` is the global number of this rank's first row.
    """
    blocks = []
    strengths = np.zeros(matrix.shape[1])
    least = np.exp(-0.5 * overlap**2)
    for start, stop in pairwise(starts):
        entries = slice(matrix.indptr[start], matrix.indptr[stop])
        columns = _find_coupled_columns(
            matrix.indices[entries], matrix.data[entries], least, strengths
        )
        strengths[first + start : first + stop] = np.inf
        nearest = np.argsort(-strengths[columns], kind="stable")[: stop - start + most]
        strengths[columns] = 0
        blocks.append(SchwarzBlock(int(start), int(stop), np.sort(columns[nearest])))
    return blocks


@compile_loop()
def _find_coupled_columns(
    indices: np.ndarray, values: np.ndarray, least: float, strengths: np.ndarray
) -> np.ndarray:
    """Return the columns with a value above `least`, noting in `strengths` the largest of each."""
    columns, count = np.empty(min(indices.size, strengths.size), np.int32), 0
    for entry in range(indices.size):
        column, value = indices[entry], values[entry]
        if value > max(least, strengths[column]):
            if strengths[column] == 0:
                columns[count] = column
                count += 1
            strengths[column] = value
    return columns[:count]
