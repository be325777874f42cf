"""DART's ASCII observation sequences."""

import re
from array import array
from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise

import numpy as np

from hpccov.errors import InputError
from hpccov.io.observations.table import ArrayColumn, Column, Table

_MISSING = -888888.0
_RECORD = re.compile(r"^[ \t]*OBS[ \t]*\d+[ \t]*$", re.MULTILINE)
_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+(?P<types>\d+)\s(?P<table>[\w\s]*?)"
    r"num_copies:\s*(?P<copies>\d+)\s+num_qc:\s*(?P<qcs>\d+)\s+"
    r"num_obs:\s*(?P<count>\d+)\s+max_num_obs:\s*\d+[ \t]*\n(?P<labels>.*?)"
    r"^\s*first:\s*-?\d+\s+last:\s*-?\d+",
    re.DOTALL | re.MULTILINE,
)
# Fortran writes 1D+03, and drops the E from an exponent of three digits.
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))")
# How many numbers each kind of location has, and what they are.
_LOCATIONS = {
    "loc3d": ("longitude", "latitude", "vertical", "vertical_kind"),
    "loc2s": ("longitude", "latitude"),
    "loc1d": ("x",),
    "loc2D": ("x", "y"),
    "loc3Dxyz": ("x", "y", "z"),
}
VERTICAL_UNITS = {-2: "", -1: "m", 1: "level", 2: "Pa", 3: "m", 4: "scale heights"}
_EPOCH = np.datetime64("1601-01-01T00:00:00")
# DART's own flags above 3 mark a failed prior or a rejection, and 3 is also its usual
# threshold for the flags that come with the data.
_GOOD_QC = (0, 1, 2, 3)


def is_dart(text: str) -> bool:
    return text[:200].split()[:1] == ["obs_sequence"]


def read_dart(path: str, text: str) -> Table:
    """Read an obs_seq file: one row an observation, one column a copy, in degrees."""
    first = _RECORD.search(text)
    header = _HEADER.match(text, 0, first.start() if first else len(text))
    if not header:
        raise InputError(f"{path} opens as a DART obs_seq, but its header is truncated or damaged")
    words = header["table"].split()
    labels = [" ".join(line.split()) for line in header["labels"].splitlines() if line.strip()]
    copies, count = int(header["copies"]), int(header["count"])
    if len(words) != 2 * int(header["types"]) or not all(map(str.isdigit, words[::2])):
        raise InputError(f"{path}: its header does not list the {header['types']} types it counts")
    if len(labels) != copies + int(header["qcs"]):
        raise InputError(f"{path}: its header does not name every copy and QC value it counts")
    if not copies or not count:
        raise InputError(f"{path} holds no observed values (is it an obs_seq.in?)")

    numbers, starts, axes = array("d"), array("q"), tuple[str, ...]()
    for start, words_of_record in _records(text):
        try:
            own_axes, record = _parse_record(words_of_record, len(labels))
            if starts and own_axes != axes:
                raise ValueError("its kind of location differs from the first observation's")
        except ValueError as error:
            line = text.count("\n", 0, start) + 1
            raise InputError(f"{path}, observation at line {line}: {error}") from None
        axes = own_axes
        numbers.extend(record)
        starts.append(start)
    if len(starts) != count:
        cause = ": it is truncated" if len(starts) < count else ""
        raise InputError(f"{path} counts {count} observations but holds {len(starts)}{cause}")
    data = np.frombuffer(numbers).reshape(count, -1)
    data[data == _MISSING] = np.nan
    type_names = dict(zip(map(int, words[::2]), words[1::2], strict=True))
    return _table(path, data, labels, copies, axes, type_names)


def _records(text: str) -> Iterator[tuple[int, list[str]]]:
    spans = chain((match.span() for match in _RECORD.finditer(text)), [(len(text), 0)])
    for (start, body), (end, _) in pairwise(spans):
        yield start, text[body:end].replace(",", " ").split()


def _parse_record(words: list[str], width: int) -> tuple[tuple[str, ...], list[float]]:
    """Return the location's axes, and copies, QCs, location, type, seconds, days, variance."""
    links = 3
    if "obdef" not in words:
        raise ValueError("it is truncated")
    if words.index("obdef") != width + links:
        raise ValueError(f"it has {words.index('obdef') - links} values, not the header's {width}")
    location, *rest = words[width + links + 1 :] or [""]
    axes = _LOCATIONS.get(location, ())
    if rest and not axes:
        raise ValueError(f"locations of kind {location!r} are not supported")
    # Some types put lines of their own between the type and the time.
    if len(rest) < len(axes) + 5 or rest[len(axes)] != "kind":
        raise ValueError("it is truncated, or its location is damaged")
    if not (
        rest[-3].isdigit() and rest[-2].isdigit() and re.fullmatch(r"-?\d+", rest[len(axes) + 1])
    ):
        raise ValueError("it is truncated, or its type or time is damaged")
    wanted = [*words[:width], *rest[: len(axes)], rest[len(axes) + 1], *rest[-3:]]
    try:
        return axes, list(map(float, wanted))
    except ValueError:
        return axes, [_fortran_number(word) for word in wanted]


def _fortran_number(word: str) -> float:
    try:
        return float(_FORTRAN_EXPONENT.sub("e", word))
    except ValueError:
        raise ValueError(f"{word[:40]!r} is not a number") from None


def _table(
    path: str,
    data: np.ndarray,
    labels: list[str],
    copies: int,
    axes: tuple[str, ...],
    type_names: dict[int, str],
) -> Table:
    def column(name: str, cells: np.ndarray, units: str = "") -> Column:
        return ArrayColumn(name, partial(np.asarray, cells), units)

    place = {}
    for axis, cells in zip(axes, data.T[len(labels) :], strict=False):
        if axis in ("longitude", "latitude"):
            # Radians in single precision put a pole just beyond 90°.
            cells = np.degrees(cells).round(10)
            cells = np.where(abs(abs(cells) - 90) < 1e-5, np.sign(cells) * 90, cells)
        place[axis] = column(axis, cells)
    kinds, seconds, days, variances = data.T[-4:]
    codes, which = np.unique(kinds, return_inverse=True)
    # A negative type is the index of an observed element of the model's state.
    known = [type_names.get(code, "IDENTITY" if code < 0 else f"TYPE_{code:.0f}") for code in codes]
    kind = column("type", np.array(known, dtype=object)[which])
    elapsed = np.clip(days * 86400 + seconds, 0, 1e12).astype("timedelta64[s]")
    time = column("time", (_EPOCH + elapsed).astype(str))
    variance = column("error_variance", variances)
    variance.is_variance = True
    stored = [column(label, cells) for label, cells in zip(labels, data.T, strict=False)]

    observed = (c for c in stored[:copies] if re.search("observation|obs value", c.name, re.I))
    roles = {"value": next(observed, stored[0]), "type": kind, "error": variance}
    if flags := stored[copies:]:
        roles["qc"] = next((c for c in flags if c.name.startswith("DART quality")), flags[0])
    if "vertical" in place:
        roles |= {"vertical": place["vertical"], "vertical_kind": place["vertical_kind"]}
    return Table(
        path,
        "DART",
        [kind, *place.values(), time, variance, *stored],
        len(data),
        lambda row: f"observation {row + 1}",
        roles,
        members=[c for c in stored if c.name.startswith("prior ensemble member")],
        checks=[(roles["qc"], _GOOD_QC)] if flags else [],
    )
