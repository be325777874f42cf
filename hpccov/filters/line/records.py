"""The tables that describe a chain of sweeps to the compiled loops."""

from typing import NamedTuple

import numpy as np

# A run is `COUNT` consecutive vectors of one row whose lines have the same direction. Where lanes
# differ in direction, each direction has a run, and the later ones add to the first. AT and STEP
# are offsets within a ring's row, and OUTSIDE is the run's place in the caller's block.
ROW, AT, STEP, ROW_STEP, REACH, COUNT, KERNEL, FLAGS, OUTSIDE = range(COLUMNS := 9)
ADDS, KERNEL_ADVANCES = 1, 2

# A piece is a box of the window, and where its values lie outside the rings.
IS_FOREIGN, OFFSET, START, EXTENT = 0, 1, 2, 6


class Program(NamedTuple):
    """All that the loops need to know of a chain of sweeps."""

    order: int
    runs: np.ndarray
    """(run, column), by sweep and then by step."""
    first_run: np.ndarray
    """(sweep, step + 1)."""
    amplitudes: np.ndarray
    """For each kernel, a vector of the factors of K_h and one of those of K_(h+1)."""
    spans: np.ndarray
    """For each kernel, a vector of h."""
    squares: np.ndarray
    """0, 1, 4, 9, ..."""
    rows: np.ndarray
    """Where each row lies, `ring_rows` a ring. The `row_margin` outside the window is zero."""
    ring_rows: int
    row_margin: int
    lags: np.ndarray
    """By ring, how many rows it is behind the first."""
    block: int
    """Rows a step."""
    strides: tuple[int, int, int]
    """Within the rings: of a row, of t and of z."""
    ring_size: int
    """The size of all the rings of one field."""
    most_fields: int
    """How many fields are to move together."""
    pieces: np.ndarray
    """(piece, 10): the rank's own block first."""
