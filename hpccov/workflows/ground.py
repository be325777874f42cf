"""The ground under an analysis: its heights and its mask, from files or from the stations."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from scipy.spatial import cKDTree

from hpccov.analysis.variational.interpolation import Interpolation
from hpccov.analysis.variational.site_means import place_in_space
from hpccov.errors import InputError
from hpccov.grid.coordinates import plane_coordinates
from hpccov.io.fields.auxiliary_fields import read_aligned
from hpccov.io.fields.axes import Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.opening import open_beside, open_input
from hpccov.io.fields.selection import choose_variable
from hpccov.io.formats.variable import Variable
from hpccov.parallel.first_rank import ask_first
from hpccov.points.stations import distinct_positions
from hpccov.value_units import find_conversion, states_unit
from hpccov.workflows.common_terms.coordinates import read_plane
from hpccov.workflows.common_terms.ledger import Ledger
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.output_grid import OutputGrid

_NEAREST = 8


@dataclass(frozen=True)
class NamedField:
    """What a `keyword` names: FILE:VAR, a file of one field, or a variable in the grid's file."""

    keyword: str
    path: str | None
    name: str | None

    @classmethod
    def parse(cls, text: str, keyword: str, comm: MPI.Intracomm) -> "NamedField":
        """Collective."""
        if ask_first(comm, lambda: os.path.exists(text)):
            return cls(keyword, text, None)
        path, _, name = text.rpartition(":")
        return cls(keyword, path or None, name or None)

    def read(
        self, output: OutputGrid, space: ObservationSpace, stack: ExitStack, hints: Hints
    ) -> tuple[Variable, np.ndarray]:
        """Return it against this rank's block, with NaN beyond its own grid. Collective."""
        ours, comm = output.field, output.grid.comm
        if self.path is None:
            if ours is None:
                raise InputError(f"`{self.keyword}` takes FILE:VAR, and {self.name} is no file")
            name = choose_variable(ours.source, self.name)
            return ours.source.variable(name), read_aligned(ours, ours.source, name)
        if ours is not None:
            with suppress(InputError):
                source = stack.enter_context(open_beside(self.path, ours.source, hints))
                source = ours.source if source.path == ours.source.path else source
                name = choose_variable(source, self.name)
                return source.variable(name), read_aligned(ours, source, name)
        source = stack.enter_context(open_input(self.path, comm, Hints()))
        field = Field(source, choose_variable(source, self.name))
        if field.count > 1:
            raise field.axes.error(f"has {field.count} fields, and `{self.keyword}` takes one")
        values, targets = field.read(0, 1)[0], _columns_of(output)
        placed = np.isfinite(targets).all(axis=-1)
        places, known = read_plane(field, space, Ledger()), ~np.isnan(values)
        observe = Interpolation(
            field.grid, targets[placed], places, sphere=space.geographic, mask=known
        )
        if not comm.allreduce(int(observe.inside.sum())):
            raise field.axes.error(f"covers no point of the analysis, so it is no `{self.keyword}`")
        block = np.full(placed.shape, np.nan)
        block[placed] = np.where(observe.inside, observe._forward(np.nan_to_num(values)), np.nan)
        # Halfway between the last point inside a mask and the first outside is the coast.
        return field.variable, np.where(
            abs(block) < 0.5, 0, block
        ) if self.keyword == "mask" else block


def in_metres(variable: Variable, heights: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Return a terrain in metres. A geopotential is divided by standard gravity."""
    if not states_unit(units := variable.text("units")):
        ledger.assumed.append(f"the terrain {variable.name} is in m")
        return heights
    if (conversion := find_conversion(units, "m")) is None:
        raise InputError(f"`terrain`: {variable.name} is in {units}, which is no height")
    if conversion.changes:
        ledger.converted.append(f"the terrain {variable.name} from {units} to m")
    return conversion(heights)


def terrain_of_stations(
    output: OutputGrid, space: ObservationSpace, heights: np.ndarray
) -> np.ndarray:
    """Return the first rank's stations' `heights` on the grid, by Shepard's method. Collective."""

    def average() -> tuple[np.ndarray, np.ndarray]:
        positions, position_of = distinct_positions(space.horizontal, space.geographic)
        means = np.bincount(position_of, heights) / np.bincount(position_of)
        return place_in_space(positions, space.geographic), means

    places, means = ask_first(output.grid.comm, average)
    targets = _columns_of(output, space.horizontal.shape[1])
    flat = place_in_space(np.nan_to_num(targets.reshape(-1, targets.shape[-1])), space.geographic)
    distances, near = cKDTree(places).query(flat, list(range(1, min(_NEAREST + 1, len(means)) + 1)))
    # A weight reaches 0 where its station ceases to be among the nearest, so nothing jumps.
    shares = (distances / distances[:, -1:].clip(1e-300)).clip(1e-9)
    weights = (1 / shares - 1) ** 2 + 1e-12
    return (np.sum(weights * means[near], axis=1) / weights.sum(axis=1)).reshape(targets.shape[:-1])


def _columns_of(output: OutputGrid, axes: int = 2) -> np.ndarray:
    """Return the horizontal positions of this rank's columns."""
    return np.stack(plane_coordinates(output.coordinates, output.grid.local_shape, axes), axis=-1)
