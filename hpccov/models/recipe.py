"""What the commands ask of any kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from math import prod
from pathlib import Path

import numpy as np

from hpccov.covariance.static.covariance import Covariance
from hpccov.io.fields.axes import Hints
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import Source
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.memory import batch_size


class Recipe(ABC):
    """Makes covariances for the variables of a file. All methods are collective."""

    masks_missing_points: bool
    """Whether a field's own missing points are its mask, or only gaps in it."""
    text: str
    """The model in TOML, for the record."""
    path: PathLike | None = None
    grid_file: Path | None = None
    grid_var: str | None = None
    dtype: np.dtype
    hints: Hints

    def files(self) -> list[PathLike]:
        """Return the files that the model is read from, which no output may replace."""
        return [path for path in (self.path, self.hints.grid_file) if path]

    @abstractmethod
    def field(self, source: Source, name: str, at: Mapping[str, int] | None = None) -> Field:
        """Return a variable on the axes along which the model correlates, chosen `at`."""

    @abstractmethod
    def key(self, field: Field, number: int) -> Hashable:
        """Return a value shared by the fields of a batch that, masks apart, share a covariance."""

    @abstractmethod
    def covariance(self, field: Field, number: int, present: np.ndarray | None) -> Covariance:
        """Set up the covariance for one field of a batch, which has data where `present`."""


def find_domain(field: Field, chosen: Mapping[str, int]) -> np.ndarray:
    """Return where any of the chosen fields has data."""
    present, places = np.zeros(field.grid.local_shape, bool), field.layout.places(chosen)
    size = batch_size(8 * prod(field.grid.shape), field.comm)
    for start in range(0, len(places), size):
        present |= ~np.isnan(field.read_at(places[start : start + size])).all(axis=0)
        if not field.comm.allreduce(int((~present).sum())):
            break
    if not field.comm.allreduce(int(present.sum())):
        raise field.axes.error("holds no data")
    return present
