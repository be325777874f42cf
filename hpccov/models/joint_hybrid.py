"""A model of several variables on a file, with the localized ensemble of those if one is named."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.covariance.algebra import CovarianceOperator
from hpccov.covariance.ensemble.localized import EnsembleCovariance
from hpccov.errors import InputError
from hpccov.io.fields.axes import Hints
from hpccov.io.fields.ensemble import Ensemble
from hpccov.io.fields.selection import Selection
from hpccov.io.formats.source import Source
from hpccov.models.file_winds import note_terms, require_same_terms
from hpccov.models.hybrid import EnsembleKeywords, open_ensemble_part
from hpccov.models.joint import Fields, drop_row
from hpccov.models.joint_saved import open_joint_recipe
from hpccov.parallel.atomic_output import PathLike


class JointCovariances:
    """What `ModelKeywords` and `EnsembleKeywords` name. All methods are collective."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        stack: ExitStack,
        hints: Hints,
        dtype: DTypeLike | None,
        **keywords: Any,
    ) -> None:
        members = {key: keywords.pop(key, None) for key in EnsembleKeywords.__annotations__}
        self.recipe = recipe = open_joint_recipe(comm, stack, hints, dtype, **keywords)
        self.text, self.hints, self.dtype = recipe.text, recipe.hints, recipe.dtype
        self._part = open_ensemble_part(
            comm, stack, has_static=True, hints=self.hints, dtype=self.dtype, **members
        )
        self._members: dict[str, Ensemble] = {}

    def files(self) -> list[PathLike]:
        return [*self.recipe.files(), *(self._part.inputs if self._part else ())]

    def open(self, source: Source, select: Selection) -> Fields:
        """Return the model's variables in a file, and set the static part up on them."""
        self._fields = fields = self.recipe.fields(source, select)
        if part := self._part:
            for name, field in fields.items():
                self._members[name] = members = part.members(field)
                if members.field.variable.name != field.variable.name:
                    raise InputError(f"the ensemble in {part.paths[0]} has no {name}")
                require_same_terms(members.field, note_terms(field), source.path)
        self._static = self.recipe.covariance(fields)
        return fields

    @property
    def varies(self) -> bool:
        """Whether the fields that were chosen have more than one ensemble among them."""
        return any(
            self._fields[name].batch_sizes.get(dim, 1) > 1
            for name, members in self._members.items()
            for dim in members.free_dims({})
        )

    def covariance(self, place: Mapping[str, int]) -> CovarianceOperator:
        """Return that of the fields at some batch indices."""
        if (part := self._part) is None:
            return self._static
        widest = max(self._fields.values(), key=lambda field: field.grid.ndim)
        localization = part.localization(widest, place)._as_given()
        arrays = {}
        for name, field in self._fields.items():
            if field.grid.ndim - field.grid.stands_for_mesh < localization.grid.ndim:
                raise InputError(
                    f"{name} has no levels, and nothing says at which one a vertical localization "
                    "should place it: leave `vertical_localization` out"
                )
            members, sizes = self._members[name], field.variable.sizes
            at = {**place, **field.at}
            alike = {d: at[d] for d, n in members.free_dims({}).items() if sizes.get(d) == n}
            arrays[name] = drop_row(field, part.read(members, alike))
        if (mask := self._static.mask) is not None:
            present = self._static.unpack(np.broadcast_to(mask, self._static.grid.local_shape))  # type: ignore[attr-defined]
            for name, array in arrays.items():
                np.copyto(array, np.nan, where=~present[name])
        return part.hybrid(self._static, EnsembleCovariance(arrays, localization))
