"""Winds from a streamfunction and a velocity potential."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import cosdg, sindg

from hpccov.covariance.balance.differences import Differences
from hpccov.covariance.balance.mesh_slopes import MeshSlopes
from hpccov.covariance.balance.steps import Balance, Fields, Link, Slot, Step, require_names
from hpccov.errors import InputError, one_of, require
from hpccov.grid.grid import Grid, require_grid
from hpccov.mesh.mesh import Mesh


class Winds(Step):
    """Replaces ψ and χ by the wind k × ∇ψ + ∇χ: u = −∂ψ/∂y + ∂χ/∂x and v = ∂ψ/∂x + ∂χ/∂y.

    It is a step of a `BalancedCovariance`, and `on` gives the operator alone. Distances are the
    grid's spacing, which holds any map factor: with metres, and ψ in m²/s, winds are in m/s. The
    components lie at the points of ψ, and v always blows a quarter turn to the left of u. A row
    at a pole holds one vector, in the components of each meridian.

    Parameters
    ----------
    psi, chi
        The names of the streamfunction and the velocity potential. Either may be None. One that
        keeps its default name may also just be missing from the variables.
    names
        The names of u and v.
    frame
        "earth" for u eastward, which needs the grid's positions or an `angle`; or "grid" for u
        along the x axis. By default it is "earth" wherever that can be told.
    signs
        Whether y and x rise (1) or fall (−1) with the index: (−1, 1) if the rows run south. By
        default the grid's positions or coordinates tell, and without those both rise.
    angle
        The degrees from east to the direction of rising x, anticlockwise: a number or a
        horizontal field. By default the grid's positions tell.
    """

    def __init__(
        self,
        psi: str | None = "psi",
        chi: str | None = "chi",
        *,
        names: Sequence[str] = ("u", "v"),
        frame: str | None = None,
        signs: Sequence[int] | None = None,
        angle: ArrayLike | None = None,
    ) -> None:
        require_names(**{k: name for k, name in (("psi", psi), ("chi", chi)) if name is not None})
        if psi == chi:
            raise InputError(f"`psi` and `chi` cannot both be {psi!r}")
        if np.shape(names) != (2,) or names[0] == names[1]:
            raise InputError(f"`names` must be two different names, not {names!r:.60}")
        for name in names:
            require_names(names=name)
        if signs is not None and (np.shape(signs) != (2,) or not set(signs) <= {1, -1}):
            raise InputError(f"`signs` must be two of 1 and -1, not {signs!r:.60}")
        if frame is not None:
            one_of("`frame`", frame, ("earth", "grid"))
        if frame == "grid" and angle is not None:
            raise InputError('`angle` turns winds to the compass, and so needs `frame="earth"`')
        self.psi, self.chi, self.names = psi, chi, (names[0], names[1])
        self.frame, self.signs, self.angle = frame, signs, angle

    def __repr__(self) -> str:
        return f"Winds(psi={self.psi!r}, chi={self.chi!r}, names={self.names})"

    def on(self, grid: Grid, mask: ArrayLike | None = None) -> Balance:
        """Return the operator W from ψ and χ to u and v, with an exact transpose. Collective.

        `W.outputs.unpack(W @ W.inputs.pack({"psi": psi, "chi": chi}))` gives the winds by name. On
        a grid without levels, that is `u, v = W @ np.stack([psi, chi])`.

        Parameters
        ----------
        grid
            A Grid or a Mesh.
        mask
            True where there is data. Elsewhere input is ignored and output is 0.
        """
        require_grid(grid)
        with grid.checking():
            present = grid.local_mask(mask)
        slot = Slot.of(grid, present)
        return Balance({name: slot for name in (self.psi, self.chi) if name}, [self])

    def link(self, slots: Mapping[str, Slot], geometry: Grid | None) -> WindLink:
        psi, chi = (
            None if name == usual and name not in slots else name
            for name, usual in ((self.psi, "psi"), (self.chi, "chi"))
        )
        sources = [name for name in (psi, chi) if name] or [str(self.psi or self.chi)]
        grids = [self.find(slots, name).grid for name in sources]
        if grids[0].shape != grids[-1].shape:
            raise InputError(f"{psi} has the shape {grids[0].shape}, and {chi} {grids[-1].shape}")
        if taken := [name for name in self.names if name in slots and name not in sources]:
            raise InputError(f"{self!r} would replace the variable {taken[0]!r}")
        geometry = geometry or grids[0]
        if geometry.ndim < 2 and not isinstance(geometry, Mesh):
            raise InputError(f"winds need a y and an x axis, which {geometry} lacks")
        return WindLink(slots, psi, chi, self.names, geometry, *self._orient(geometry))

    def _orient(self, grid: Grid) -> tuple[str, np.ndarray, int]:
        """Return the frame, and the `heading` and `handed` of `Positions`, counted from u."""
        positions = grid.as_row().positions if isinstance(grid, Mesh) else grid.positions
        placed = positions is not None and positions.radius > 0 and not positions.rotated
        frame = self.frame or ("earth" if placed or self.angle is not None else "grid")
        if self.signs is not None and (isinstance(grid, Mesh) or grid.stands_for_mesh):
            raise InputError("a mesh has no rows and columns for `signs` to describe")
        along_y, along_x = self.signs or _find_signs(grid)
        if positions is not None and along_y * along_x != positions.handed:
            raise InputError(f"`signs` of {self.signs} would mirror the grid's positions")
        plane = grid.on(grid.partition.last_axes(grid.split_axes))
        heading = np.full((1,) * plane.ndim, 90.0 - 90 * along_x)
        if self.angle is not None:
            with plane.checking():
                heading = heading + plane.block("`angle`", plane.align("`angle`", self.angle))
                require(~np.isinf(heading), "`angle` is infinite")
        elif frame == "earth":
            if positions is None or not placed:
                raise InputError(
                    "nothing says where east is on this grid: give it positions, or give `angle`, "
                    'or take the winds along its axes with `frame="grid"`'
                )
            heading = 0 * heading + positions.heading
        return frame, heading, int(along_y * along_x)


class WindLink(Link):
    def __init__(
        self,
        slots: Mapping[str, Slot],
        psi: str | None,
        chi: str | None,
        names: tuple[str, str],
        geometry: Grid,
        frame: str,
        heading: np.ndarray,
        handed: int,
    ) -> None:
        self.psi, self.chi, self.names, self.geometry = psi, chi, names, geometry
        self.frame, self.heading, self.handed = frame, heading, handed
        sources = {name: slots[name] for name in (psi, chi) if name}
        present = reduce(np.logical_or, (slot.present for slot in sources.values()))
        first = next(name for name in slots if name in sources)
        wind = Slot(sources[first].grid, present)
        with wind.grid.checking():
            require(~(np.isnan(heading) & present), "the direction of the grid's axes is missing")
        self._cosine, self._sine = (np.nan_to_num(part(heading)) for part in (cosdg, sindg))
        self.is_on_mesh = isinstance(geometry, Mesh) or geometry.stands_for_mesh
        self.slopes: dict[str, Differences | MeshSlopes] = {}
        for name, slot in sources.items():
            alike = np.array_equal(slot.present, next(iter(sources.values())).present)
            if all(geometry.comm.allgather(alike)) and self.slopes:
                self.slopes[name] = next(iter(self.slopes.values()))
            else:
                self.slopes[name] = (MeshSlopes if self.is_on_mesh else Differences)(
                    geometry, slot.present
                )
        self.slots = {}
        for name, slot in slots.items():
            if name == first:
                self.slots |= dict.fromkeys(names, wind)
            elif name not in sources:
                self.slots[name] = slot

    def _turn(self, x: np.ndarray, y: np.ndarray, way: int) -> tuple[np.ndarray, np.ndarray]:
        cosine, sine = self._cosine.astype(x.dtype), way * self._sine.astype(x.dtype)
        return cosine * x - sine * y, sine * x + cosine * y

    def forward(self, fields: Fields) -> Fields:
        parts = []
        for name, slopes in self.slopes.items():
            along_y, along_x = slopes.forward(fields[name])
            along_y = self.handed * along_y
            parts.append((-along_y, along_x) if name == self.psi else (along_x, along_y))
        x, y = (reduce(np.add, terms) for terms in zip(*parts, strict=True))
        others = {name: field for name, field in fields.items() if name not in self.slopes}
        return others | dict(zip(self.names, self._turn(x, y, 1), strict=True))

    def transpose(self, fields: Fields) -> Fields:
        x, y = self._turn(fields[self.names[0]], fields[self.names[1]], -1)
        fields = {name: field for name, field in fields.items() if name not in self.names}
        for name, slopes in self.slopes.items():
            along_y, along_x = (-x, y) if name == self.psi else (y, x)
            fields[name] = slopes.transpose(self.handed * along_y, along_x.copy())
        return fields


def _find_signs(grid: Grid) -> tuple[int, int]:
    """Return whether y and x rise or fall with the index."""
    if isinstance(grid, Mesh) or grid.stands_for_mesh:
        return 1, 1
    signs, positions = [1, 1], grid.positions
    for axis, label in enumerate((grid.labels or ())[-2:]):
        values = np.array(label.values or [], float)
        steps = np.diff(values[~np.isnan(values)])
        signs[axis] = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    if positions is None:
        return signs[0], signs[1]
    along_x = signs[1] if positions.lines is None else -1 if positions.heading else 1
    return along_x * positions.handed, along_x
