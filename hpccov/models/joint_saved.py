"""A saved covariance of several variables, as the model for those of a file."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from numpy.typing import DTypeLike
from scipy.special import cosdg

from hpccov.covariance import composite_files
from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.balance.balanced import BalancedCovariance
from hpccov.covariance.balance.winds import WindLink
from hpccov.errors import InputError, float_type, warn
from hpccov.grid.coefficients import allreduce_any
from hpccov.io.fields.axes import Axes, Hints
from hpccov.io.fields.field import Field
from hpccov.io.fields.wind_frame import find_wind_frame
from hpccov.models.file_winds import orient_winds, require_same_terms
from hpccov.models.joint import Fields, JointRecipe, TomlJointRecipe
from hpccov.models.loader import LENGTH_KEYWORDS, is_saved_model
from hpccov.models.saved import recall_hints, require_saved_grid
from hpccov.parallel.atomic_output import PathLike

# Two measures of one grid agree to so many degrees in its directions, and this share in its steps.
_SAME_ANGLE, _SAME_STEP = 3, 0.03


def open_joint_recipe(
    comm: MPI.Intracomm, stack: ExitStack, hints: Hints, dtype: DTypeLike | None, **keywords: Any
) -> JointRecipe:
    """Return the `model` among `ModelKeywords`, which has named variables. Collective."""
    path = keywords.pop("model")
    given = {key: value for key, value in keywords.items() if value is not None}
    if is_saved_model(path, comm):
        if given:
            raise InputError(f"`{min(given)}` cannot change the saved model {path}; build it again")
        return SavedJointRecipe(path, comm, hints, dtype)
    if own := given.keys() & {"std", *LENGTH_KEYWORDS}:
        raise InputError(f"`{min(own)}` cannot change {path}, whose variables each have their own")
    return TomlJointRecipe(path, comm, stack, hints, dtype, given)


class SavedJointRecipe(JointRecipe):
    """What `build`, `calibrate` or `save` has stored. It is loaded once the fields are known."""

    def __init__(
        self, path: PathLike, comm: MPI.Intracomm, hints: Hints, dtype: DTypeLike | None
    ) -> None:
        settings, notes = composite_files.peek(path, comm)
        notes = notes if isinstance(notes, dict) else {}
        self._shapes, self._on_mesh = settings["composition"]["variables"], settings["mesh"]
        self._wraps, self._noted = settings["periodic"][-2:], notes.get("variables", {})
        self.path, self.names, self.text = path, list(self._shapes), notes.get("model", "")
        self.dtype, self._asked = float_type(dtype or settings["dtype"]), dtype
        self.hints = recall_hints(notes, hints, comm)

    def _open(self, name: str, axes: Axes, at: Mapping[str, int]) -> Field:
        if bool(axes.points) != self._on_mesh:
            kinds = ("a grid", "a mesh")[:: 1 if self._on_mesh else -1]
            raise axes.error(f"is on {kinds[0]}, and {self.path} was built for {kinds[1]}")
        shape, noted = list(self._shapes[name]), self._noted.get(name, {})
        shape[-1:-1] = [1] * self._on_mesh
        theirs = {"shape": shape, **noted.get("grid", {})}
        roles = theirs.get("axes") or axes.roles_for(len(shape))
        field = Field(axes.source, name, self.hints, roles, at)
        ours = field.notes()["grid"]
        theirs["periodic"] = ours["periodic"][:-2] + self._wraps
        if self._on_mesh:
            theirs["landmarks"] = []  # Loading compares every point, in any order.
        require_saved_grid(self.path, field, ours, theirs)
        require_same_terms(field, noted, self.path)
        return field

    def covariance(self, fields: Fields) -> CovarianceOperator:
        first = next(iter(fields.values()))
        row = first.grid if self._on_mesh else None
        covariance = composite_files.load(self.path, first.comm, row, self._asked)
        for link in find_winds(covariance):
            u, v = (fields[name] for name in link.names)
            # A model that was built for a file has taken the frame that the file had.
            noted = self._noted.get(link.names[0])
            if not noted or find_wind_frame(u.variable) not in (None, noted["frame"]):
                self._require_same_winds(link, u, v)
        return covariance

    def _require_same_winds(self, link: WindLink, u: Field, v: Field) -> None:
        """Refuse winds that were made for other directions or distances than a file's."""
        frame = find_wind_frame(u.variable)
        if frame is None and not u.plane.upright and not link.is_on_mesh:
            warn(
                f"nothing says whether {u.variable.name} blows east or along the grid, and the "
                f"winds of {self.path} are relative to the {link.frame}"
            )
        wanted = orient_winds(u, v, frame or link.frame)
        if link.is_on_mesh:
            return
        present = link.slots[link.names[0]].present
        turned = (cosdg(wanted["angle"] - link.heading) < cosdg(_SAME_ANGLE)) & present
        pairs = zip(link.geometry.spacing[-2:], u.grid.spacing[-2:], strict=True)
        stretched = any(
            ((abs(ours / theirs - 1) > _SAME_STEP) & present).any() for ours, theirs in pairs
        )
        flaws = allreduce_any(
            u.grid, [turned.any() or wanted["signs"][0] != link.handed, stretched]
        )
        if flaws[0]:
            raise u.axes.error(
                f"blows along other axes than the winds of {self.path}: make that model with the "
                "`frame`, `signs` or `angle` of this file"
            )
        if flaws[1]:
            raise u.axes.error(f"has another spacing than the winds of {self.path}")


def find_winds(covariance: CovarianceOperator) -> Iterator[WindLink]:
    if isinstance(covariance, BalancedCovariance):
        yield from (link for link in covariance.balance.links if isinstance(link, WindLink))
    for part in covariance._components().values():
        yield from find_winds(part)
