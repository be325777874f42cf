"""A pandas DataFrame, or a mapping of columns, as a table."""

from functools import partial
from typing import Any

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.io.observations.options import Request
from hpccov.io.observations.table import CHUNK_ROWS, ArrayColumn, Column, Table
from hpccov.io.observations.text.numbers import Spelling, TextColumn
from hpccov.io.observations.text.reader import settle_marks


def read_frame(frame: Any, request: Request) -> Table:
    """Copy the columns. Cells that are not plain numbers are read as those of a text table."""
    if not hasattr(frame, "items"):
        raise InputError(f"observations must be a path, a DataFrame or a dict, not {frame!r:.60}")
    shapes = {str(name): np.shape(cells) for name, cells in frame.items()}
    if len(set(shapes.values())) != 1 or len(shape := min(shapes.values())) != 1:
        raise InputError(f"the table needs 1-D columns of one length, and has {shapes!s:.300}")
    spelling = Spelling(missing=frozenset(request.missing or ()))
    columns = [_column(str(name), cells, spelling) for name, cells in frame.items() if shape[0]]
    settle_marks(spelling, [c for c in columns if isinstance(c, TextColumn)], request.decimal)
    return Table("the table", "columns", columns, shape[0], lambda row: f"row {row}")


def _column(name: str, cells: Any, spelling: Spelling) -> Column:
    array = np.ma.array(cells, copy=True)
    if array.dtype.kind in "iuf":
        return ArrayColumn(name, partial(np.ma.asarray, array), names.unit_in(name))
    column = TextColumn(name, names.unit_in(name), spelling)
    texts = [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in cells]
    for start in range(0, len(texts), CHUNK_ROWS):
        column.append("" if text == "NaT" else text for text in texts[start : start + CHUNK_ROWS])
    return column
