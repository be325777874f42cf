"""A table written back, with new columns beside the old."""

import csv
import os
import re
from collections.abc import Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from hpccov.io.observations.table import ArrayColumn, Table
from hpccov.io.observations.text.numbers import is_missing, readings
from hpccov.parallel.atomic_output import atomic_output, naming_failures

_FORMULA = re.compile(r"(?:^|\0)[=+\-@＝＋－＠](?![\d.]+(?:\0|$))")


def write_table(
    path: str | os.PathLike[str], table: Table, rows: np.ndarray, new: Mapping[str, ArrayLike]
) -> None:
    """Write UTF-8 CSV with decimal points. `new` has one cell for each of `rows`."""
    headings = [column.name for column in table.columns]
    for name in new:
        # A table that has been through once keeps its earlier result, under another name.
        while name in headings:
            spare = (f"{name}_{n}" for n in range(1, len(headings) + 2))
            headings[headings.index(name)] = next(s for s in spare if s not in headings)
    columns = list(table.columns)
    for name, cells in new.items():
        cells = np.asarray(cells)
        whole = np.ma.masked_all(table.size, cells.dtype)
        whole[rows] = cells
        columns.append(ArrayColumn(name, partial(np.ma.asarray, whole)))
    with (
        atomic_output(path, inputs=[table.path]) as draft,
        naming_failures(path),
        open(draft, "w", encoding="utf-8", newline="") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_inert([*headings, *new]))
        for chunks in zip(*(column.chunks() for column in columns), strict=True):
            writer.writerows(zip(*map(_inert, chunks), strict=True))


def _inert(cells: list[str]) -> list[str]:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not _FORMULA.search("\0".join(cells)):
        return cells
    return [
        f"'{cell}" if _FORMULA.match(cell) and not _is_harmless(cell) else cell for cell in cells
    ]


def _is_harmless(cell: str) -> bool:
    return bool(readings(cell)) or is_missing(cell)
