"""A localized ensemble from files, alone or added to a static model."""

import os
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, TypedDict, Unpack

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.ensemble.hybrid import HybridCovariance
from hpccov.covariance.ensemble.localized import EnsembleCovariance
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError
from hpccov.io.fields import ensemble as ensembles
from hpccov.io.fields.auxiliary_fields import grid_difference
from hpccov.io.fields.axes import Axes, Hints, spell_length
from hpccov.io.fields.field import Field
from hpccov.io.fields.opening import open_beside
from hpccov.io.fields.selection import list_fields
from hpccov.io.formats.source import Source
from hpccov.models.file_winds import warn_of_other_unit
from hpccov.models.loader import LENGTH_KEYWORDS, FilterKeywords, open_recipe
from hpccov.models.recipe import Recipe
from hpccov.models.schema import KINDS_OF_LENGTH
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import together
from hpccov.parallel.memory import require_memory
from hpccov.units import parse_length

# The members as read, their deviations, and the fields that go through the localization.
_BYTES_A_VALUE = 32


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


class _LastSetUp:
    """A recipe's latest covariance, kept for as long as the next fields share it."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._kept: tuple[Hashable, Covariance] | None = None

    def key(self, field: Field, at: Mapping[str, int]) -> Hashable:
        return self.recipe.key(field, field.layout.number_at(at))

    def covariance(
        self, field: Field, at: Mapping[str, int], present: np.ndarray | None
    ) -> Covariance:
        key = self.key(field, at)
        if self._kept is None or self._kept[0] != key or present is not None:
            self._kept = key, self.recipe.covariance(field, field.layout.number_at(at), present)
        return self._kept[1]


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
            if "model" in model and (changes := settings.keys() - {"hints", "dtype"}):
                raise InputError(f"`{min(changes)}` cannot change the model {localization}")
        self.recipe = open_recipe(comm, stack, **model, **settings)
        self.inputs = [*self.paths, *self.recipe.files()]
        self._stack = stack
        self._source: Source | None = None
        self._last = _LastSetUp(self.recipe)

    def field(self, source: Source, name: str, at: Mapping[str, int] | None = None) -> Field:
        """Return a variable on the axes along which the localization acts."""
        return self.recipe.field(source, name, at)

    def members(self, field: Field) -> ensembles.Ensemble:
        """Return the ensemble of the variable that has `field`'s name, or else of the only one."""
        if self._source is None:
            opened = open_beside(self.paths[0], field.source, field.axes.hints)
            self._source = self._stack.enter_context(opened)
        source, others = self._source, list_fields(self._source)
        lone = field.variable.name not in source.variables and len(others) == 1
        variable = others[0] if lone else source.variable(field.variable.name)
        axes = Axes(source, variable, field.axes.hints)
        dim = ensembles.member_dim(axes, self._member_axis, len(self.paths))
        own = Field(source, variable.name, field.axes.hints, field.roles)
        if difference := grid_difference(field.notes()["grid"], own.notes()["grid"]):
            raise InputError(
                f"{self.paths[0]} is on another grid than {field.source.path}: {difference}"
            )
        return ensembles.Ensemble(own, dim, self.paths[1:])

    def covariance(
        self,
        ensemble: ensembles.Ensemble,
        at: Mapping[str, int],
        localization: Covariance | None = None,
        mask: np.ndarray | None = None,
    ) -> EnsembleCovariance:
        """Return the localized covariance of the members at the batch indices `at`.

        `localization` stands in for the part's own. Where `mask` is false they count as missing.
        """
        members = self.read(ensemble, at)
        if mask is not None:
            np.copyto(members, np.nan, where=~mask)
        return EnsembleCovariance(members, localization or self.localization(ensemble.field, at))

    def localization(self, field: Field, at: Mapping[str, int]) -> Covariance:
        """Return the part's own, for a variable at the batch indices `at`."""
        own = self.field(field.source, field.variable.name, field.at)
        return self._last.covariance(own, at, None)

    def read(self, ensemble: ensembles.Ensemble, at: Mapping[str, int]) -> np.ndarray:
        """Return the members at the batch indices `at`."""
        field, count = ensemble.field, len(ensemble.members)
        free = ensemble.free_dims({})
        for dim, size in free.items():
            if at.get(dim, size) >= size:
                raise field.axes.error(f"has {size} ensembles along {dim}, and nothing picks one")
        needed = _BYTES_A_VALUE * count * np.prod(field.grid.local_shape, dtype=float)
        require_memory(field.comm, needed, f"an ensemble of {count}", "run on more nodes")
        return ensemble.read(0, count, {dim: at[dim] for dim in free})

    def hybrid(self, static: CovarianceOperator, ensemble: EnsembleCovariance) -> HybridCovariance:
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
    """An ensemble, and the `own` recipe, if any, that is set up on the input.

    That is the static part, or else the localization where the user has chosen its mask or filter.
    """

    def __init__(self, own: Recipe | None, part: EnsemblePart, dtype: DTypeLike | None) -> None:
        self._part, self._own = part, _LastSetUp(own) if own else None
        self._static = None if own is part.recipe else own
        if self._static is None and part.weight < 1:
            raise InputError("`ensemble_weight` below 1 needs a static part: `length` or `model`")
        self.text = self._static.text if self._static else ""
        self.masks_missing_points = bool(own and own.masks_missing_points)
        self.grid_var, self.dtype = (own.grid_var, own.dtype) if own else (None, np.dtype(dtype))
        self.hints, self.grid_file = (own or part.recipe).hints, own.grid_file if own else None
        self.members_unit = ""
        """That of the latest field's ensemble."""
        self._fields: dict[Field, tuple[Field, ensembles.Ensemble]] = {}

    def files(self) -> list[PathLike]:
        return [*(self._static.files() if self._static else []), *self._part.inputs]

    def field(self, source: Source, name: str, at: Mapping[str, int] | None = None) -> Field:
        localized = self._part.field(source, name, at)
        own = self._static.field(source, name, at) if self._static else localized
        narrow, wide = sorted((localized, own), key=lambda field: len(field.roles))
        if not wide.roles.endswith(narrow.roles):
            raise InputError(
                f"the model is on the axes {own.roles}, the localization on {localized.roles}"
            )
        members = self._part.members(wide)
        self.members_unit = members.field.variable.text("units")
        warn_of_other_unit(wide, self.members_unit, self._part.paths[0])
        self._fields[wide] = own, members
        return wide

    def key(self, field: Field, number: int) -> Hashable:
        (own, members), at = self._fields[field], field.layout.batch_index(number)
        chosen = tuple(at.get(dim) for dim in members.free_dims({}))
        return field, self._own and self._own.key(own, at), chosen

    def covariance(self, field: Field, number: int, present: np.ndarray | None) -> Any:
        (own, members), at = self._fields[field], field.layout.batch_index(number)
        sizes = field.variable.sizes
        alike = {dim: at[dim] for dim, n in members.free_dims({}).items() if sizes.get(dim) == n}
        if present is not None:
            present = np.asarray(present.any(tuple(range(field.grid.ndim - own.grid.ndim))))
        made = self._own.covariance(own, at, present) if self._own else None
        if made is None or self._static is None:
            return self._part.covariance(members, alike, made)
        return self._part.hybrid(made, self._part.covariance(members, alike, mask=made.mask))


def open_hybrid_recipe(
    comm: MPI.Intracomm, stack: ExitStack, hints: Hints, dtype: DTypeLike | None, **keywords: Any
) -> Recipe:
    """Return what `ModelKeywords` and `EnsembleKeywords` name: a model, an ensemble or both."""
    given = {key: value for key, value in keywords.items() if value is not None}
    members = {key: given.pop(key) for key in EnsembleKeywords.__annotations__ if key in given}
    alone = members and not given.keys() & {"model", "std", *LENGTH_KEYWORDS}
    static = None if alone else open_recipe(comm, stack, hints=hints, dtype=dtype, **given)
    has_static = "length" in given or "model" in given
    if static and members and not has_static and "ensemble_weight" not in members:
        raise InputError("the static part has no weight: give `length` or `ensemble_weight`")
    filters: Any = given if alone else None
    part = open_ensemble_part(
        comm, stack, has_static=has_static, hints=hints, dtype=dtype, filters=filters, **members
    )
    own = part.recipe if part and filters else static
    recipe = HybridRecipe(own, part, dtype) if part else static
    assert recipe is not None
    return recipe
