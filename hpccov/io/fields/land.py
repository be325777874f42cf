"""The variable of a file that tells land from sea."""

import re

import numpy as np

from hpccov.errors import InputError
from hpccov.io.fields.horizontal import Plane, Tile
from hpccov.io.fields.locators import base_name
from hpccov.io.formats.variable import Variable

_NAMES = re.compile(
    r"lsm(ask)?|land(_?sea)?(_?mask)?|landfrac|fr_?land|xland|sftlf|mask_rho|wet|tmask"
    r"|(land|sea)_(binary_mask|area_fraction)"
)


def read_land(plane: Plane, tile: Tile, name: str | None = None) -> np.ndarray | None:
    """Return where the variable `name`, or else any mask of land, is in its upper half."""
    source, own = plane.source, plane.axes.variable
    needed = {dim for dim in (plane.axes.y, plane.axes.x) if dim}

    def fits(variable: Variable) -> bool:
        return variable.is_numeric and all(variable.sizes.get(d) == own.sizes[d] for d in needed)

    if name is not None:
        if not fits(mask := source.variable(name)):
            raise InputError(f"`coasts` must lie on the axes of the picture, and {mask} does not")
    else:
        masks = [
            v
            for v in source.variables.values()
            if any(_NAMES.fullmatch(n.lower()) for n in (base_name(v), v.text("standard_name")))
            and v is not own
            and fits(v)
        ]
        if not masks:
            return None
        mask = masks[0]
    values = np.nan_to_num(plane.read(mask, tile))
    return values > (values.min() + values.max()) / 2
