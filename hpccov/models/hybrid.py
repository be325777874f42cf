"""--ensemble and its flags, which add a localized ensemble to a command's covariance."""

import argparse
import os
from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.cli.flags import grid_and_model as options
from hpccov.covariance.ensemble.hybrid import HybridCovariance
from hpccov.covariance.ensemble.localized import EnsembleCovariance
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError
from hpccov.io.fields import ensemble as ensembles
from hpccov.io.fields.auxiliary_fields import grid_difference
from hpccov.io.fields.axes import Axes
from hpccov.io.fields.ensemble import number_at
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import Source, open_source
from hpccov.models.loader import Recipe
from hpccov.models.schema import KINDS_OF_LENGTH
from hpccov.parallel.failure import together
from hpccov.parallel.memory import require_memory
from hpccov.units import parse_length

_OWN_FLAGS = ("localization", "vertical_localization", "ensemble_weight", "member_axis")
# The members as read, their deviations, and the fields that go through the localization.
_BYTES_A_VALUE = 32


def add_arguments(group: Any) -> None:
    add = group.add_argument
    add("--ensemble", metavar="FILE", nargs="+", help="add these members' localized covariance")
    add("--localization", metavar="LENGTH|MODEL", help="its Gaussian's L, or a model file")
    add("--vertical-localization", metavar="LENGTH", help="200hPa or 3levels (default: none)")
    add(
        "--ensemble-weight",
        type=float,
        metavar="W",
        help="the static part has 1 − W (default: 0.5, or 1 with no --length or --model)",
    )
    add("--member-axis", metavar="DIM", help="the members' dimension (default: theirs, or time)")


class EnsemblePart:
    """The members and localization that the flags name. All methods are collective."""

    def __init__(self, args: argparse.Namespace, comm: MPI.Intracomm, stack: ExitStack) -> None:
        self._args, weight = args, args.ensemble_weight
        self.weight = (0.5 if args.length or args.model else 1.0) if weight is None else weight
        with together(comm):
            self.paths = ensembles.expand_patterns(args.ensemble)
            if not 0 <= self.weight <= 1:
                raise InputError(f"--ensemble-weight must be from 0 to 1, not {weight}")
            flags = _localization_flags(args)
        self.inputs = [*self.paths, *filter(None, [flags.model])]
        self._recipe = options.recipe_from(flags, comm, stack)
        self.source = stack.enter_context(open_source(self.paths[0], comm))
        self._filter: tuple[Hashable, Covariance] | None = None

    @classmethod
    def of(
        cls, args: argparse.Namespace, comm: MPI.Intracomm, stack: ExitStack
    ) -> "EnsemblePart | None":
        if args.ensemble:
            return cls(args, comm, stack)
        for flag in _OWN_FLAGS:
            if getattr(args, flag) is not None:
                raise InputError(f"--{flag.replace('_', '-')} goes with --ensemble")
        return None

    def field(self, source: Source, name: str) -> Field:
        """Return a variable on the axes along which the localization acts."""
        return self._recipe.field(source, name)

    def members(self, field: Field) -> ensembles.Ensemble:
        """Return the ensemble of the variable that has `field`'s name, or else of the only one."""
        others = self.source.fields()
        lone = field.variable.name not in self.source.variables and len(others) == 1
        variable = others[0] if lone else self.source.variable(field.variable.name)
        axes = Axes(self.source, variable, field.axes.hints)
        dim = ensembles.member_dim(axes, self._args.member_axis, len(self.paths))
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


def _localization_flags(args: argparse.Namespace) -> argparse.Namespace:
    if args.localization is None:
        raise InputError("--ensemble needs --localization: a length such as 800km, or a model")
    kept = ("axes", "coords", "spacing", "periodic", "levels", "dtype")
    flags = argparse.Namespace(model=None, **{key: getattr(args, key) for key in kept})
    if os.path.exists(args.localization) or args.localization.endswith((".toml", ".h5")):
        if args.vertical_localization:
            raise InputError(f"--vertical-localization cannot change the model {args.localization}")
        flags.model = args.localization
        return flags
    parse_length(args.localization, "--localization")
    if args.vertical_localization:
        parse_length(args.vertical_localization, "--vertical-localization", KINDS_OF_LENGTH["z"])
    flags.length, flags.vertical_length = args.localization, args.vertical_localization
    return flags


class HybridRecipe(Recipe):
    """A static recipe, or none, with the ensemble added."""

    def __init__(self, static: Recipe | None, part: EnsemblePart) -> None:
        if static is None and part.weight < 1:
            raise InputError("--ensemble-weight below 1 needs a static part: --length or --model")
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
