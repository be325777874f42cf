"""Where the rows lie: in degrees north and east, or on a plane."""

import re

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.io.observations.options import Request
from hpccov.io.observations.row_filter import Sieve
from hpccov.io.observations.table import Column
from hpccov.units import metres_in

# Ocean models count longitude on past 360°.
_LONGITUDES = (-360.0, 540.0)
_IN_RADIANS = re.compile("lat(cell|edge|vertex)|clat")
"""The names under which MPAS and ICON write radians."""
_HEMISPHERE = re.compile("(lat|lon)?[a-z]*(ns|ew|we|hemi?|hemisphere|dir|ref)")
_FEWEST_TO_DOUBT = 10


def keep_placed(sieve: Sieve, axes: list[Column], geographic: bool) -> None:
    """Read `axes` into the sieve's "positions", and leave out the rows that lie nowhere."""
    kinds = ("NS", "EW") if geographic else ("xy",) * len(axes)
    positions = np.array([sieve.numbers(*pair) for pair in zip(axes, kinds, strict=True)])
    good = np.isfinite(positions).all(axis=0)
    if geographic:
        positions[_find_radians(sieve, axes, positions)] *= 180 / np.pi
        for angles, axis, side in zip(positions, axes, ("south", "west"), strict=True):
            angles *= _find_signs(sieve, axis, angles, side)
        # Radians in single precision put a pole just beyond 90°.
        at_pole = abs(abs(positions[0]) - 90) < 1e-5
        positions[0, at_pole] = positions[0, at_pole].clip(-90, 90)
        lat, lon = abs(positions)
        swapped = np.count_nonzero((lat > 90) & (lat <= 360) & (lat != 99) & (lat != 99.9))
        if swapped > max(3, good.sum() / 5) and np.all(lon[good & (lon < 999)] <= 90):
            raise InputError(
                f"{sieve.table.path}: {swapped} latitudes in {axes[0].name!r} lie beyond 90° and "
                f"no longitude in {axes[1].name!r} does: are the two columns swapped?"
            )
        good &= (lat <= 90) & (positions[1] >= _LONGITUDES[0]) & (positions[1] <= _LONGITUDES[1])
    sieve.arrays["positions"] = positions
    sieve.keep(good, "bad_position")


def planar_metres(axes: list[Column], request: Request) -> float | None:
    """Return the metres in the unit of planar coordinates, or None if they state none."""
    units = {request.position_unit} if request.position_unit else {axis.units for axis in axes}
    factors = {metres_in(unit) for unit in units if unit}
    if len(factors) > 1:
        stated = names.list_items(f"{axis.name} in {axis.units or 'no unit'}" for axis in axes)
        raise InputError(f"the coordinates differ in unit ({stated}): choose with `coordinates`")
    return factors.pop() if factors else None


def _find_radians(sieve: Sieve, axes: list[Column], positions: np.ndarray) -> list[bool]:
    if unit := sieve.request.position_unit:
        return [unit.lower().startswith("rad")] * 2
    words = [f"{axis.name} {axis.units}".lower() for axis in axes]
    if any(re.search("deg|°|rad", text) for text in words):
        return [bool(re.search(r"(?<!g)rad(ians?)?\b", text)) for text in words]
    lat, lon = abs(positions[:, (abs(positions) < 99).all(axis=0)])
    if not lat.size or lat.max() > np.pi / 2 + 1e-6 or lon.max() > 2 * np.pi + 1e-6:
        return [False, False]
    known = axes[0].is_called(_IN_RADIANS)
    if known or (lat.size >= _FEWEST_TO_DOUBT and np.any(lat % 0.25)):
        taken, other = ("radians", "deg") if known else ("degrees, but may be radians", "rad")
        sieve.warnings.append(
            f"{axes[0].name} and {axes[1].name} state no unit, and are taken as {taken}; "
            f'`position_unit="{other}"` says otherwise'
        )
    return [known, known]


def _find_signs(sieve: Sieve, axis: Column, angles: np.ndarray, side: str) -> np.ndarray | float:
    """Return -1 where the angles count towards `side`, by their heading or the next column."""
    table = sieve.table
    for beside in table.columns[table.columns.index(axis) + 1 :][:1]:
        if beside.is_called(_HEMISPHERE) and not beside.is_numeric():
            letters = np.char.lower(beside.texts()[sieve.rows].astype(str))
            if set(letters) <= {"", *("ns" if side == "south" else "ew")}:
                return np.where((letters == side[0]) & (angles > 0), -1.0, 1.0)
    if not names.counts_towards(side, axis.name, axis.units):
        return 1.0
    # People head a column "°W" and give it minus signs as well, which CF's files do not.
    typed = table.format in ("text", "columns") and axis.units != f"degrees_{side}"
    if typed and not np.any(angles > 0):
        sieve.warnings.append(
            f"{axis.name!r} says {side} and is negative too: it is taken as {side}; "
            f"head it 'degrees_{side}' in brackets to have them negated"
        )
        return 1.0
    sieve.note_conversion(f"{axis.name} negated, since it counts {side}")
    return -1.0
