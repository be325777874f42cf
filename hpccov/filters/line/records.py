"""The tables that describe a chain of sweeps to the compiled loops.

A window has the axes (t, z, y, x). A row is all of it at one y, and consists of lines along x.
"""

from typing import Any, NamedTuple

import numpy as np

RUN = np.dtype(
    [
        ("kernel", np.int32),
        ("line", np.int32),
        ("x", np.int32),
        ("line_step", np.int32),
        ("row_step", np.int16),
        ("x_step", np.int16),
        ("reach", np.int16),
        ("row", np.uint8),
        ("count", np.uint8),
        ("stride", np.uint8),
        ("flags", np.uint8),
    ]
)
"""`count` consecutive vectors of points that are smoothed in one direction, `reach` steps each way.

`row` counts from the step's first. The first vector's kernel is at vector `kernel` of the kernels,
and each next one `stride` vectors further. A run covers whole cache lines of points.
"""

# Where lanes differ in direction, each direction has a run, and the later ones add to the first.
# The kernels of a run that is cut, by an edge or a hole, have gains.
ADDS, CUT = 1, 2

# A piece is a box of the window, and where its values lie outside the rings.
ARRAY, OFFSET, START, EXTENT = 0, 1, 2, 6
BLOCK, FOREIGN, SAVED = range(3)


class Program(NamedTuple):
    """The work of a chain of sweeps, for any number of fields."""

    order: int
    sums: Any
    """`sum_polynomial`, with zeros before it up to 7 terms unless the order is 2."""
    runs: np.ndarray
    """By sweep, and then by step."""
    first_run: np.ndarray
    """(sweep, step + 1)."""
    kernels: np.ndarray
    """For each, a vector of spans (0 in idle lanes), and then one of gains if it is cut."""
    squares: np.ndarray
    """0, 1, 4, 9, ..."""
    lags: np.ndarray
    """By ring, the reach in y of the sweeps before it: so many rows it is behind the first."""
    block: int
    """Rows a step."""


class Rings(NamedTuple):
    """The layout of the ring buffers for one size of group. Places count numbers, not points."""

    rows: np.ndarray
    """Where each row lies, `ring_rows` a ring. The `row_margin` outside the window is zero."""
    ring_rows: int
    row_margin: int
    height: int
    """The window's."""
    lines_per_t: int
    line_size: int
    row_size: int
    size: int
    outside: np.ndarray
    """By line, the flat index that its x = y = 0 has, or would have, in the rank's block."""
    fetched: bool
    """Whether there are several planes, each of which prefetches for the next."""


class Outside(NamedTuple):
    """A batch of fields in the caller's arrays."""

    arrays: tuple[np.ndarray, np.ndarray, np.ndarray]
    """Flat: the `BLOCK`, its `FOREIGN` halo, and `SAVED` rows of it."""
    pieces: np.ndarray
    """(piece, 10), the block first. Where they overlap, the later one holds."""
    batch: int
