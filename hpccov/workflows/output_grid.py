"""The grid that an analysis is made on, and the analysis on it."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as default
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.variational.statistics import FittedGaussians
from hpccov.errors import warn
from hpccov.grid.gradient import gradient
from hpccov.grid.grid import Grid
from hpccov.grid.positions import Positions
from hpccov.io.fields.field import Field
from hpccov.io.fields.meshes.faces import name_output
from hpccov.io.formats import netcdf_writer as netcdf
from hpccov.io.formats.in_memory import source_from_arrays
from hpccov.io.formats.source import Source
from hpccov.io.formats.variable import Variable
from hpccov.mesh.mesh import Mesh
from hpccov.parallel.atomic_output import PathLike
from hpccov.workflows.common_terms.ledger import Ledger
from hpccov.workflows.observation_space import ObservationSpace

Layers = Mapping[str, tuple[np.ndarray, str, str]]
"""For each variable's name: this rank's block, its description, and its unit or ""."""
# Of the data's range, on either side.
_MOST_OVERSHOOT = 0.3


@dataclass
class OutputGrid:
    """`coordinates` has an array for each axis of the space, broadcasting against the local block.

    `cell` is the usual horizontal spacing in the space's unit. A grid from a file has its `field`,
    and one laid over the data its whole `axes`, with their attributes. `ledger` tells how a file's
    terms were met, and `in_depth` whether its levels lie below a surface.
    """

    grid: Grid
    coordinates: list[np.ndarray]
    cell: float
    field: Field | None = None
    axes: dict[str, tuple[np.ndarray, dict[str, Any]]] | None = None
    ledger: Ledger = default(default_factory=Ledger)
    in_depth: bool = False

    def describe_output(self, path: PathLike | None) -> dict[str, str]:
        """Return for the summary the name of an output, if that stands for six tiles."""
        name = name_output(self.field.source, path) if self.field and path else None
        return {"output": name} if name and name != str(path) else {}

    def describe_terms(self) -> dict[str, Any]:
        """Return what was converted, assumed and selected, for the summary."""
        return self.ledger.summary()

    def targets(self) -> np.ndarray:
        """Return the local block's positions, (*local_shape, d); NaN where a file gives none."""
        return np.stack([np.broadcast_to(c, self.grid.local_shape) for c in self.coordinates], -1)

    def as_field(self) -> Field:
        """Return the file's variable, or a blank one on a grid that was laid. Collective."""
        roles = "zyx"[-max(self.grid.ndim, 2) :]
        return self.field or Field(self.blank_source({"analysis": {}}), "analysis", None, roles)

    def blank_source(self, variables: Mapping[str, dict[str, Any]]) -> Source:
        """Return a grid that was laid as a file, with zeros in variables of given attributes."""
        axes, zeros = self.axes or {}, np.broadcast_to(0.0, self.grid.shape)
        arrays: Any = {name: ((name,), *axis) for name, axis in axes.items()}
        arrays |= {name: (tuple(axes), zeros, attrs) for name, attrs in variables.items()}
        return source_from_arrays("the analysis's grid", arrays, self.grid.comm)

    def measured_in(self, space: ObservationSpace) -> Grid:
        """Return the grid with its spacing in the units of the positions. Collective."""
        grid, steps = self.grid, list(self.grid.spacing)
        levels = self.coordinates[0] if grid.ndim > 2 else None
        if grid.stands_for_mesh:
            grid = grid.with_levels(levels)
            if not space.geographic:
                north, east = self.coordinates[-2:]
                grid.positions = Positions(north, east, 0.0)
            return grid
        for axis, coordinate in enumerate(self.coordinates):
            if grid.ndim - 2 <= axis < grid.ndim - 2 * space.geographic:
                slopes = gradient(grid.with_spacing(1.0), coordinate)[..., axis]
                # Rounding must not make an even axis uneven, which is slower.
                steps[axis] = np.exp(np.log(np.where(slopes == 0, 1, abs(slopes))).round(11))
        if self.field and self.field.plane.has_planar_sheets:
            steps[-2:] = (step / (space.unit_metres or 1) for step in grid.spacing[-2:])
        return grid.with_spacing(steps).with_levels(levels)

    def name_for(self, wanted: str) -> str:
        """Return a netCDF name like `wanted` that no axis of the output has."""
        name = re.sub(r"[^\w.+-]+", "_", wanted).strip("_.+-") or "analysis"
        taken = set(self.axes or ())
        if self.field:
            taken = {*self.field.variable.dims, *(v.name for v in self.field.plane.used)}
            taken |= set(self.field.axes.listed_coordinates())
        return f"{name}_analysis" if name in taken else name

    def coverage(self, analysis: np.ndarray) -> dict[str, Any]:
        """Return the shape, the count of missing points and the range. Collective."""
        comm, shape = self.grid.comm, list(self.grid.shape)
        for axis, dim in enumerate(self.field.dims if self.field else ()):
            # The lines that fill a gap in the file's coordinate are not written.
            if self.field and (line := self.field.arrangements.get(str(dim))):
                real = np.flatnonzero(line.share[self.grid.local_slices[axis]] == 0)
                analysis, shape[axis] = analysis.take(real, axis), shape[axis] - line.fillers
        present = analysis[~np.isnan(analysis)]
        count = comm.allreduce(present.size)
        if self.grid.stands_for_mesh:
            del shape[-2]
        found = {"shape": shape, "missing": math.prod(shape) - count}
        if not count:
            warn("no point of the grid has enough observations within reach, so all are missing")
            return found
        low = comm.allreduce(present.min(initial=np.inf), op=MPI.MIN)
        return found | {"min": low, "max": comm.allreduce(present.max(initial=-np.inf), op=MPI.MAX)}

    def write(
        self,
        path: PathLike,
        layers: Layers,
        attrs: Mapping[str, Any],
        inputs: Iterable[PathLike],
        compress: bool = False,
        more: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        """Write CF netCDF, with the grid's coordinates and `more` attributes of some layers.

        Collective.
        """
        described = {
            name: {"long_name": meaning, **(more or {}).get(name, {})}
            | ({"units": units} if units else {})
            for name, (_, meaning, units) in layers.items()
        }
        if self.field:
            with self.field.writing(
                path, described, batch=False, attrs=attrs, inputs=inputs, compress=compress
            ) as out:
                for name, (block, *_) in layers.items():
                    out.write(name, 0, block[None])
            return
        dims, grid = tuple(self.axes or ()), self.grid
        planned = [Variable(n, dims, grid.shape, np.dtype("f8"), a) for n, a in described.items()]
        with netcdf.create_file(
            path,
            grid.comm,
            planned,
            coordinates=self.axes,
            attrs=attrs,
            inputs=inputs,
            compress=compress,
        ) as writer:
            for name, (block, *_) in layers.items():
                writer.write(name, grid.local_slices, block)


def warn_of_overshoot(name: str, covered: Mapping[str, Any], low: float, high: float) -> bool:
    """Warn if an analysis with this `coverage` goes far beyond its data's range, and say if so."""
    margin = _MOST_OVERSHOOT * (high - low) + 1e-6 * max(abs(low), abs(high))
    least, most = covered.get("min", low), covered.get("max", high)
    if far := max(low - least, most - high) > margin:
        warn(
            f"the analysis of {name} reaches {least if low - least > most - high else most:.4g}, "
            f"far beyond the data's range of {low:.4g} to {high:.4g}. It extrapolates where there "
            "are no observations, or fits them too closely: do not trust it there"
        )
    return far


@dataclass(frozen=True, eq=False, repr=False)
class GriddedAnalysis:
    """The result of `analyze`. `grid.gather(values)` gives the whole field.

    Attributes
    ----------
    grid
        The Grid or the Mesh, split over the ranks.
    coordinates
        An array for each of its axes, which broadcasts against this rank's block: any level, in
        the observations' unit, then latitude and longitude in degrees, or y and x.
    fields
        This rank's block of each variable that a file would hold: the analysis, and "increment"
        or "amplitude_error" and "phase_error". Of several variables, such as z, the increments
        are called "z_increment".
    summary
        What `analyze_file` returns, the same on every rank.
    departures
        Of a variational analysis, columns with a cell for each observation, on every rank: its
        "row" in the source, "background", "analysis", "background_departure",
        "analysis_departure", "assumed_error", and "status", which marks each "gross_error".
        If the values were converted, "observed" has them in the analysis's unit. Of several
        variables the names start with theirs, as in "z_status", and a cell is NaN or empty where
        its row has no such observation.
    fitted
        Of a variational analysis that fitted its covariance, the Gaussians' `variances` and
        `lengths` (in metres, or the unit of planar positions), and the observations' `error`.
        Of several variables, a mapping of each name to those.
    """

    grid: Grid
    coordinates: list[np.ndarray]
    fields: dict[str, np.ndarray]
    summary: dict[str, Any]
    departures: dict[str, np.ndarray] | None = None
    fitted: FittedGaussians | dict[str, FittedGaussians] | None = None

    @property
    def values(self) -> np.ndarray:
        """This rank's block of the analysis, in the unit of any background; NaN where missing."""
        return self.fields[self.summary["variable"]]

    def _as_given(self) -> "GriddedAnalysis":
        """Return an analysis on a mesh's row as one on the Mesh."""
        if not self.grid.stands_for_mesh:
            return self
        coordinates = [values[..., 0, :] for values in self.coordinates]
        fields = {name: values[..., 0, :] for name, values in self.fields.items()}
        return replace(self, grid=Mesh.of_row(self.grid), coordinates=coordinates, fields=fields)

    def __repr__(self) -> str:
        method, value, count = (self.summary[key] for key in ("method", "value", "observations"))
        return f"GriddedAnalysis({method} of {count} {value!r}, shape={self.grid.shape})"
