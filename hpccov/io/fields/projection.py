"""Map projections: from a file's x and y to latitude and longitude, by PROJ."""

import re
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from hpccov.errors import warn
from hpccov.io.fields.axes import Axes
from hpccov.io.formats.variable import Variable
from hpccov.units import metres_in

# Attributes that define a whole projection in WKT, in PROJ's words, or by a code.
_DEFINITIONS = (
    *("crs_wkt", "spatial_ref", "esri_pe_string", "wkt", "proj4", "proj4text", "proj4string"),
    *("proj4_string", "proj4_params", "proj_params", "projparams", "proj_string", "pyproj_srs"),
    *("epsg_code", "epsg", "crs", "proj", "projection"),
)
_DEFINITION = re.compile(r"\s*(\+?(proj|init)=|\+\w+.*\+proj=|epsg:|[a-z_]+\s*\[)", re.I | re.S)
_CYLINDRICAL = re.compile(r"proj=(merc|webmerc|eqc|cea|mill|gall|cc)\b")
_MOST_ASTRAY = 1e3
"""Metres by which a point may miss itself on the way to degrees and back."""
_UNPROJECTED = ("latitude_longitude", "rotated_latitude_longitude")
# Files use any of these for the meridian that runs up the map.
_MERIDIANS = (
    "longitude_of_central_meridian",
    "longitude_of_projection_origin",
    "straight_vertical_longitude_from_pole",
)
_RADIANS = {"rad": 1.0, "microrad": 1e-6, "urad": 1e-6, "mrad": 1e-3, "deg": np.pi / 180}


class Projection:
    """The map on which the variables `y` and `x` are coordinates."""

    def __init__(self, attrs: Mapping[str, Any], y: Variable, x: Variable) -> None:
        self.y, self.x = y, x
        text = _find_definition(attrs)
        self._crs, self._proj = _load_projection(text or _complete_parameters(attrs, x))
        self._scales = [self._scale_of(coordinate) for coordinate in (y, x)]

    def lat_lon(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return degrees for the coordinates' values, with NaN off the Earth."""
        y, x = (np.array(a) for a in np.broadcast_arrays(y * self._scales[0], x * self._scales[1]))
        if not x.size:
            return y, x
        with warnings.catch_warnings(action="ignore"):  # pyproj makes scalars of single points.
            lon, lat = (np.reshape(a, x.shape) for a in self._proj(x, y, inverse=True))
            known = np.isfinite(lat) & (np.abs(lat) <= 90)
            if not _CYLINDRICAL.search(self._proj.srs):
                # Outside the outline of the Earth, PROJ may go round it again.
                across, up = self._proj(lon, lat)
                unit = self._crs.axis_info[0].unit_conversion_factor
                known &= np.hypot(across - x, up - y) * unit < _MOST_ASTRAY
        return np.where(known, lat, np.nan), np.where(known, lon, np.nan)

    def _scale_of(self, coordinate: Variable) -> float:
        """Return how many of the projection's units make one of a coordinate's."""
        units, own = coordinate.text("units"), self._crs.axis_info[0].unit_conversion_factor
        if height := re.search(r"\+proj=geos .*\+h=(\S+)", self._proj.srs):
            # A satellite's coordinates are the angles at which it scans.
            angle = next((v for k, v in _RADIANS.items() if units.lower().startswith(k)), None)
            if angle or (not units and "angular" in coordinate.text("standard_name")):
                return (angle or 1.0) * float(height[1]) / own
        if units in ("", "1"):
            return 1.0
        if (metres := _metres_in_map_unit(units)) is None:
            raise ValueError(f"{coordinate.name} is in {units!r}, which is no distance")
        # Files say "feet" for the survey foot too.
        return 1.0 if abs(metres / own - 1) < 1e-5 else metres / own


def find_projection(axes: Axes, y: Variable, x: Variable) -> Projection | None:
    """Return the projection that a file gives for x and y, with a warning if it is of no use."""
    if (attrs := _find_mapping(axes)) is None:
        return None
    try:
        return Projection(attrs, y, x)
    except _NotProjected:
        return None
    except (KeyError, ValueError, TypeError, RuntimeError, ImportError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:150]
        warn(
            f"the grid mapping of {axes.variable.name} in {axes.source.path} cannot be used "
            f"({cause}), so distances on its map are taken for those on the ground"
        )
        return None


class _NotProjected(Exception):
    """A reference system of latitudes and longitudes, or of a local plane."""


def _find_mapping(axes: Axes) -> Mapping[str, Any] | None:
    variables, group = axes.source.variables, axes.variable.name.rpartition("/")[0]
    text = axes.variable.text("grid_mapping")
    # The long form is "mapping: x y other: lat lon".
    names = [name.lstrip("/") for name in re.findall(r"(\S+):", text) or text.split()]
    named = [v for name in names if (v := variables.get(f"{group}/{name}") or variables.get(name))]
    if not named:
        for attrs in (axes.variable.attrs, axes.source.attrs):
            if _find_definition(attrs):
                return attrs
    mappings = [
        v.attrs
        for v in named or (v for v in variables.values() if len(v.dims) < 2)
        if (v.text("grid_mapping_name") or _find_definition(v.attrs))
        and v.text("grid_mapping_name") not in _UNPROJECTED
    ]
    return mappings[0] if mappings and (named or len(mappings) == 1) else None


def _find_definition(attrs: Mapping[str, Any]) -> str:
    lowered = {key.lower(): str(value).strip() for key, value in attrs.items()}
    # Beside CF's parameters only WKT counts: other texts are often left from an earlier grid.
    for key in _DEFINITIONS[:2] if "grid_mapping_name" in lowered else _DEFINITIONS:
        text = lowered.get(key, "")
        if _DEFINITION.match(text) or (key.startswith("epsg") and text.isdecimal()):
            return f"EPSG:{text}" if text.isdecimal() else text
    return ""


def _metres_in_map_unit(units: str) -> float | None:
    if re.fullmatch(r"us[ _-]?(survey[ _])?(f(oo|ee)?t)|(ft|foot|feet)[ _]?us", units, re.I):
        return 1200 / 3937
    scaled = re.fullmatch(r"([\d.]+(?:e[-+]?\d+)?)?\s*(.*)", units)
    metres = scaled and metres_in(scaled[2])
    return float(scaled[1] or 1) * metres if scaled and metres else None


def _complete_parameters(attrs: Mapping[str, Any], x: Variable) -> tuple[tuple[str, Any], ...]:
    """Return CF's parameters as pyproj needs them."""
    holder, given = Variable("", (), (), np.dtype(int), dict(attrs)), dict[str, Any]()
    for key, value in attrs.items():
        numbers = [float(number) for number in holder.numbers(key)]
        given[key] = numbers[0] if len(numbers) == 1 else tuple(numbers) or str(value)
    # CF has these in the coordinates' unit, and pyproj in metres.
    for key in {"false_easting", "false_northing"} & given.keys():
        given[key] *= _metres_in_map_unit(x.text("units")) or 1.0
    for key in {"earth_radius", "semi_major_axis", "semi_minor_axis"} & given.keys():
        given[key] *= 1000 if given[key] < 1e4 else 1
    if "semi_major_axis" in given and not {"semi_minor_axis", "inverse_flattening"} & given.keys():
        given.setdefault("earth_radius", given.pop("semi_major_axis"))
    name, parallel = given["grid_mapping_name"], given.get("standard_parallel")
    if stated := [given[key] for key in _MERIDIANS if key in given]:
        given = dict.fromkeys(_MERIDIANS, stated[0]) | given
    if name == "lambert_conformal_conic" and isinstance(parallel, float):
        # Given one parallel, pyproj would put the origin on it.
        given["standard_parallel"] = parallel, parallel
        given.setdefault("latitude_of_projection_origin", parallel)
    if name == "albers_conical_equal_area" and isinstance(parallel, float):
        given["standard_parallel"] = parallel, parallel
    if name == "polar_stereographic" and isinstance(parallel, float):
        pole = given.get("latitude_of_projection_origin", parallel)
        given["standard_parallel"] = float(np.copysign(parallel, pole))
    return tuple(given.items())


@lru_cache(maxsize=8)
def _load_projection(definition: str | tuple[tuple[str, Any], ...]) -> tuple[Any, Any]:
    import pyproj  # It loads slowly, and most grids need none.

    with warnings.catch_warnings(action="ignore"):
        if isinstance(definition, str):
            crs = pyproj.CRS(definition)
        else:
            crs = pyproj.CRS.from_cf(dict(definition))
        if not crs.is_projected:
            raise _NotProjected
        return crs, pyproj.Proj(crs)
