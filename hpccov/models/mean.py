"""A model, TOML or saved, as the weights of a mean."""

import re
from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypedDict
from weakref import proxy

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.averaging.areas import cell_areas
from hpccov.averaging.kernels import CorrelationKernel, build_kernel
from hpccov.averaging.mean import WeightedMean
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError, warn
from hpccov.io.fields.auxiliary_fields import read_aligned
from hpccov.io.fields.axes import Hints
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import Source
from hpccov.models.loader import ModelRecipe, open_recipe
from hpccov.models.on_grid import ModelOnGrid
from hpccov.models.recipe import Recipe
from hpccov.models.saved import SavedRecipe
from hpccov.models.schema import Reference
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.progress import Progress

MESH_AREAS = ["areaCell", "cell_area", "area"]
"""The names that MPAS, ICON, and FV3 and CAM-SE give to the areas of their cells."""


class MeanKeywords(TypedDict, total=False):
    """The keywords that describe a mean."""

    length: str | float | None
    vertical_length: str | None
    time_length: str | float | None
    model: PathLike | None
    order: int | None
    mask: str | None
    area: str | None
    barriers: bool
    fill: bool
    conserve: bool


class MeanRecipe(Recipe):
    """Gives a `WeightedMean` where other recipes give a covariance. Collective.

    Its further keywords are `MeanKeywords`.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        stack: ExitStack,
        hints: Hints,
        dtype: DTypeLike | None,
        *,
        area: str | None = None,
        barriers: bool = False,
        fill: bool = False,
        conserve: bool = False,
        **keywords: Any,
    ) -> None:
        for name, flag in (("barriers", barriers), ("fill", fill), ("conserve", conserve)):
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"`{name}` is True or False, not {flag!r:.60}")
        if fill and conserve:
            raise InputError("`fill` adds to the area, so it cannot go with `conserve`")
        given = open_recipe(comm, stack, hints=hints, dtype=dtype, **keywords)
        self._area, self.fill, self.conserve = area, bool(fill), bool(conserve)
        self._inner: SavedRecipe | _KernelRecipe
        if isinstance(given, SavedRecipe):
            if not isinstance(given.saved, Covariance):
                raise InputError(
                    f"{given.path} is a hybrid or a sum, and a mean needs a plain model"
                )
            given.members_unit = ""  # A mean takes only the correlation.
            self._inner, self.barriers = given, given.saved.method == "diffusion"
            if barriers and not self.barriers:
                raise InputError(f"`barriers` cannot change the saved model {given.path}")
        else:
            self.barriers = barriers or given.model.options.get("method") == "diffusion"
            if self.barriers and keywords.get("order") is not None:
                raise InputError("`order` has no use with `barriers`, which take diffusion")
            self._inner = self._adapt(given, barriers, comm, stack)
        for name in ("masks_missing_points", "text", "path", "grid_var", "dtype", "hints"):
            setattr(self, name, getattr(self._inner, name))
        self.area_origin = ""

    def _adapt(
        self, given: ModelRecipe, barriers: bool, comm: MPI.Intracomm, stack: ExitStack
    ) -> "_KernelRecipe":
        model = replace(given.model, std=1.0)
        if barriers:
            model = replace(model, options=model.options | {"method": "diffusion"})
            model = replace(model, mask=model.mask or True)
        if self.fill and model.mask is True:
            if self.barriers:
                raise InputError(
                    "with `barriers` every missing point is land, and `fill` has nothing to fill: "
                    "name the land with `mask`"
                )
            model = replace(model, mask=False)
        recipe = _KernelRecipe(model, comm, stack, dtype=given.dtype, progress=Progress())
        recipe.owner = proxy(self)  # A cycle would keep a chunk of a dask array in memory.
        return recipe

    @property
    def reads_fields(self) -> bool:
        """Whether the weights depend on other variables than a mask and the areas."""
        if isinstance(self._inner, SavedRecipe):
            return False
        model = self._inner.model
        others = [r for r in model.references() if r is not model.mask or r.file or model.grid_file]
        return bool(others or self.hints.levels)

    @property
    def mask_name(self) -> str | None:
        """The variable that is 0 on land, if there is one."""
        mask = None if isinstance(self._inner, SavedRecipe) else self._inner.model.mask
        return mask.var if isinstance(mask, Reference) else None

    def files(self) -> list[PathLike]:
        return self._inner.files()

    def field(self, source: Source, name: str, at: Mapping[str, int] | None = None) -> Field:
        field = self._inner.field(source, name, at)
        if self.barriers and field.grid.stands_for_mesh:
            raise field.axes.error("is on a mesh, and `barriers` need a rectangular grid")
        return field

    def key(self, field: Field, number: int) -> Hashable:
        return self._inner.key(field, number), self.name_area(field)

    def covariance(self, field: Field, number: int, present: np.ndarray | None) -> Any:
        kernel: Any = self._inner.covariance(field, number, present)
        if isinstance(self._inner, SavedRecipe):
            kernel = CorrelationKernel(kernel, self.read_areas(field))
        return WeightedMean(kernel, self.conserve, self.fill)

    def name_area(self, field: Field) -> str | None:
        """Return the variable of the cells' areas: the user's, that of CF, or a mesh's."""
        if self._area is not None:
            return self._area
        stored, plane = field.stored_axes, set(field.dims[-2:]) - {None}
        named = re.findall(r"\barea:\s*(\S+)", stored.variable.text("cell_measures"))
        named += MESH_AREAS * field.grid.stands_for_mesh
        found = filter(None, map(stored.source.variables.get, named))
        return next((v.name for v in found if set(v.dims) == plane), None)

    def read_areas(self, field: Field) -> np.ndarray:
        """Return the areas of a field's cells."""
        name = self.name_area(field)
        self.area_origin = self.area_origin or name or "from the grid"
        if name is None:
            if self.conserve and field.grid.stands_for_mesh:
                warn(
                    "the integral is kept for estimates of the cells' areas: name them with `area`"
                )
            return cell_areas(field.grid)
        variable = field.stored_axes.source.variable(name)
        upper = {*field.batch_dims, *field.dims[:-2]}
        if extra := [dim for dim, size in variable.sizes.items() if size > 1 and dim in upper]:
            raise InputError(f"`area` must be a map, and {variable} varies along {extra[0]}")
        return read_aligned(field, field.source, name)


class _KernelRecipe(ModelRecipe):
    """Sets up a kernel in place of each covariance."""

    owner: MeanRecipe

    def _build(self, model: ModelOnGrid, mask: np.ndarray | None) -> Any:
        areas = self.owner.read_areas(model.field)
        return build_kernel(model.grid, model.shape(), areas, mask, **self._options)
