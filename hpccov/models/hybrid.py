"""A localized ensemble from files, alone or added to a static model."""

import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, TypedDict, Unpack

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.cli.flags.hybrid import add_hybrid_flags
from hpccov.covariance.ensemble.hybrid import HybridCovariance
from hpccov.covariance.ensemble.localized import EnsembleCovariance
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError
from hpccov.io.fields import ensemble as ensembles
from hpccov.io.fields.auxiliary_fields import grid_difference
from hpccov.io.fields.axes import Axes, GridKeywords, Hints, spell_length
from hpccov.io.fields.ensemble import number_at
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import Source, open_source
from hpccov.models.loader import FilterKeywords, Recipe, open_recipe
from hpccov.models.schema import KINDS_OF_LENGTH
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import together
from hpccov.parallel.memory import require_memory
from hpccov.units import parse_length

# The members as read, their deviations, and the fields that go through the localization.
_BYTES_A_VALUE = 32


add_arguments = add_hybrid_flags


class EnsembleKeywords(TypedDict, total=False):
    """The keywords that add a localized ensemble to a covariance."""

    ensemble: PathLike | Sequence[PathLike] | None
    localization: PathLike | float | None
    vertical_localization: str | None
    ensemble_weight: float | None
    member_axis: str | None


def open_ensemble_part(
    comm: MPI.Intracomm,
    stack: ExitStack,
    *,
    has_static: bool,
    hints: Hints | None = None,
    dtype: DTypeLike | None = None,
    filters: FilterKeywords | None = None,
    **keywords: Unpack[EnsembleKeywords],
) -> "EnsemblePart | None":
    """Return the part that the keywords name, or None if they name no `ensemble`. Collective.

    `has_static` sets the default weight, and `filters` override the localization's settings.
    """
    given: dict[str, Any] = {key: value for key, value in keywords.items() if value is not None}
    if not given:
        return None
    if "ensemble" not in given:
        raise InputError(f"`{min(given)}` goes with `ensemble`")
    given.setdefault("ensemble_weight", 0.5 if has_static else 1.0)
    return EnsemblePart(comm, stack, {"hints": hints, "dtype": dtype, **(filters or {})}, **given)


class EnsemblePart:
    """Members in files, and their localization, which `open_recipe` makes with `settings`.

    All methods are collective.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        stack: ExitStack,
        settings: Mapping[str, Any],
        *,
        ensemble: PathLike | Sequence[PathLike],
        ensemble_weight: float,
        localization: PathLike | float | None = None,
        vertical_localization: str | None = None,
        member_axis: str | None = None,
    ) -> None:
        self.weight, self._member_axis = ensemble_weight, member_axis
        with together(comm):
            self.paths = ensembles.expand_patterns(ensemble)
            if not 0 <= self.weight <= 1:
                raise InputError(f"`ensemble_weight` must be from 0 to 1, not {self.weight}")
            model = _localization_keywords(localization, vertical_localization)
        self._recipe = open_recipe(comm, stack, **model, **settings)
        self.inputs = [*self.paths, *filter(None, [model.get("model")])]
        self.source = stack.enter_context(open_source(self.paths[0], comm))
        self._filter: tuple[Hashable, Covariance] | None = None

    @staticmethod
    def of(args: Any, comm: MPI.Intracomm, stack: ExitStack) -> "EnsemblePart | None":
        hints = Hints.from_keywords(**{k: getattr(args, k) for k in GridKeywords.__annotations__})
        own = {k: getattr(args, k) for k in EnsembleKeywords.__annotations__}
        static = bool(args.length or args.model)
        return open_ensemble_part(
            comm, stack, has_static=static, hints=hints, dtype=args.dtype, **own
        )

    def field(self, source: Source, name: str) -> Field:
        """Return a variable on the axes along which the localization acts."""
        return self._recipe.field(source, name)

    def members(self, field: Field) -> ensembles.Ensemble:
        """Return the ensemble of the variable that has `field`'s name, or else of the only one."""
        others = self.source.fields()
        lone = field.variable.name not in self.source.variables and len(others) == 1
        variable = others[0] if lone else self.source.variable(field.variable.name)
        axes = Axes(self.source, variable, field.axes.hints)
        dim = ensembles.member_dim(axes, self._member_axis, len(self.paths))
        own = Field(self.source, variable.name, field.axes.hints, field.roles)
        if difference := grid_difference(field.notes()["grid"], own.notes()["grid"]):
            raise InputError(
                f"{self.paths[0]} is on another grid than {field.source.path}: {difference}"
            )
        return ensembles.Ensemble(own, dim, self.paths[1:])

    def covariance(self, ensemble: ensembles.Ensemble, at: Mapping[str, int]) -> EnsembleCovariance:
        """Return the localized covariance of the members at the batch indices `at`."""
        field, count = ensemble.field, len(ensemble.members)
        free = ensemble.free_dims({})
        for dim, size in free.items():
            if at.get(dim, size) >= size:
                raise field.axes.error(f"has {size} ensembles along {dim}, and nothing picks one")
        needed = _BYTES_A_VALUE * count * np.prod(field.grid.local_shape, dtype=float)
        require_memory(field.comm, needed, f"an ensemble of {count}", "run on more nodes")
        own = self.field(self.source, field.variable.name)
        number = number_at(own, at)
        if self._filter is None or self._filter[0] != self._recipe.key(own, number):
            self._filter = self._recipe.key(own, number), self._recipe.covariance(own, number, None)
        members = ensemble.read(0, count, {dim: at[dim] for dim in free})
        return EnsembleCovariance(members, self._filter[1])

    def hybrid(self, static: Covariance, ensemble: EnsembleCovariance) -> HybridCovariance:
        return HybridCovariance(static, ensemble, (1 - self.weight, self.weight))


def _localization_keywords(given: PathLike | float | None, vertical: str | None) -> dict[str, Any]:
    if given is None:
        raise InputError("`ensemble` needs `localization`: a length such as 800km, or a model")
    text = spell_length(given)
    if isinstance(given, os.PathLike) or os.path.exists(text) or text.endswith((".toml", ".h5")):
        if vertical is not None:
            raise InputError(f"`vertical_localization` cannot change the model {given}")
        return {"model": given}
    parse_length(text, "`localization`")
    if vertical is not None:
        parse_length(str(vertical), "`vertical_localization`", KINDS_OF_LENGTH["z"])
    return {"length": text, "vertical_length": vertical}


class HybridRecipe(Recipe):
    """A static recipe, or none, with the ensemble added."""

    def __init__(self, static: Recipe | None, part: EnsemblePart) -> None:
        if static is None and part.weight < 1:
            raise InputError("`ensemble_weight` below 1 needs a static part: `length` or `model`")
        self._static, self._part = static, part
        self.text = static.text if static else ""
        self.masks_missing_points = bool(static and static.masks_missing_points)
        self._own: dict[Field, tuple[Field, ensembles.Ensemble]] = {}
        self._last: tuple[Hashable, Covariance] | None = None

    def field(self, source: Source, name: str) -> Field:
        localized = self._part.field(source, name)
        own = self._static.field(source, name) if self._static else localized
        narrow, wide = sorted((localized, own), key=lambda field: len(field.roles))
        if not wide.roles.endswith(narrow.roles):
            raise InputError(
                f"the model is on the axes {own.roles}, the localization on {localized.roles}"
            )
        self._own[wide] = own, self._part.members(wide)
        return wide

    def _static_key(self, field: Field, number: int) -> Hashable:
        own, at = self._own[field][0], field.layout.batch_index(number)
        return self._static.key(own, number_at(own, at)) if self._static else None

    def key(self, field: Field, number: int) -> Hashable:
        at, free = field.layout.batch_index(number), self._own[field][1].free_dims({})
        return field, self._static_key(field, number), tuple(at.get(dim) for dim in free)

    def covariance(self, field: Field, number: int, present: np.ndarray | None) -> Any:
        (own, members), at = self._own[field], field.layout.batch_index(number)
        sizes = field.variable.sizes
        alike = {dim: at[dim] for dim, n in members.free_dims({}).items() if sizes.get(dim) == n}
        ensemble = self._part.covariance(members, alike)
        if self._static is None:
            return ensemble
        key = self._static_key(field, number)
        if self._last is None or self._last[0] != key or present is not None:
            if present is not None:
                present = np.asarray(present.any(tuple(range(field.grid.ndim - own.grid.ndim))))
            self._last = key, self._static.covariance(own, number_at(own, at), present)
        return self._part.hybrid(self._last[1], ensemble)
