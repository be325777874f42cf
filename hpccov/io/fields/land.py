"""The variable of a file that tells land from sea."""

import re
from contextlib import suppress

import numpy as np

from hpccov.errors import InputError
from hpccov.io.fields.auxiliary_fields import read_aligned
from hpccov.io.fields.field import Field
from hpccov.io.fields.horizontal import Plane, Tile
from hpccov.io.fields.locators import base_name
from hpccov.io.formats.variable import Variable

_NAMES = re.compile(
    r"lsm(ask)?|land(_?sea)?(_?mask)?|landfrac|fr_?land|xland|sftlf|mask_rho|wet|tmask"
    r"|(land|sea)_(binary_mask|area_fraction)"
)


def find_land(plane: Plane, name: str | None = None) -> Variable | None:
    """Return the variable `name`, or else any mask of land that lies on the plane."""
    source, own = plane.source, plane.axes.variable
    needed = {dim for dim in (plane.axes.y, plane.axes.x) if dim}

    def fits(variable: Variable) -> bool:
        return variable.is_numeric and all(variable.sizes.get(d) == own.sizes[d] for d in needed)

    if name is not None:
        if not fits(mask := source.variable(name)):
            raise InputError(f"`coasts` must lie on the axes of the picture, and {mask} does not")
        return mask
    masks = (
        v
        for v in source.variables.values()
        if any(_NAMES.fullmatch(n.lower()) for n in (base_name(v), v.text("standard_name")))
        and v is not own
        and fits(v)
    )
    return next(masks, None)


def read_land(plane: Plane, tile: Tile, name: str | None = None) -> np.ndarray | None:
    """Return where the variable that `find_land` gives is in its upper half."""
    if (mask := find_land(plane, name)) is None:
        return None
    values = np.nan_to_num(plane.read(mask, tile))
    return values > (values.min() + values.max()) / 2


def read_land_block(field: Field) -> np.ndarray | None:
    """Return any mask of land in a field's file, as stored, against the block. Collective."""
    # A coast is an ornament, so a mask that cannot be aligned is no error.
    with suppress(InputError):
        if (mask := find_land(field.plane)) is not None:
            return read_aligned(field, field.source, mask.name)
    return None
