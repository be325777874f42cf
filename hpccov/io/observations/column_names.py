"""The names that columns usually go by."""

import re
import unicodedata
from collections.abc import Iterable

from hpccov.grid.axis_names import LATITUDE_COLUMN, LONGITUDE_COLUMN
from hpccov.units import metres_in, spellings


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile("|".join(words.split()))


# As the ending of a name, "bar" is more often a mean than a unit.
_PRESSURE = "(" + "|".join(name for name in spellings("pressure") if name != "bar") + ")s?"
_DISTANCE = "(" + "|".join(filter(metres_in, spellings("distance"))) + ")s?"
LATITUDE, LONGITUDE = LATITUDE_COLUMN, LONGITUDE_COLUMN
PLANAR = (
    _any_of(f"(x|easting|xcoord|xcoordinate|projectionxcoordinate)({_DISTANCE})?"),
    _any_of(f"(y|northing|ycoord|ycoordinate|projectionycoordinate)({_DISTANCE})?"),
    _any_of(f"(z|zcoord|zcoordinate)({_DISTANCE})?"),
)
# In order of preference: a sounding has both a pressure and a height.
VERTICAL = (
    _any_of(f"vertical (pressure)?levels?({_PRESSURE})? lev plev isobaricinhpa"),
    _any_of(f"(air)?pres(sure)?({_PRESSURE})?"),
    _any_of(f"(obs)?depth({_DISTANCE})? depthbelowwatersurface"),
    _any_of(f"(height|altitude|alt|z)({_DISTANCE})?"),
)
GENERIC_VALUE = _any_of("(obs|observed|observation)?(value|val) obs observations? observed")
TYPE = _any_of("(obs|observation)?(type|kind) variable parameter element quantity")
QC = _any_of("qc qcflag quality qualityflag qualitycontrol")
ERROR = _any_of("(obs|observation)?(error|err|sigma|uncertainty)(std|sd|stdev)? obsstd")
VARIANCE = _any_of("(obs|observation)?(error|err)var(iance)? (obs)?variance")
MEMBER = _any_of(r"(prior)?(ensemble|ens)?(member|mem|ens|m|particle|hofx|prior)\d+")
MEMBER_AXIS = _any_of("(ens|ensemble)?members? ens ensemble number realization particles?")
LABEL = _any_of(
    "(wmo)?(station|stn|site)?(id|name|number|no|identification)? wmo index row obsnum "
    ".*(time|date) year month day hour minute"
)
NOT_VALUES = (LABEL, QC, ERROR, VARIANCE, MEMBER, TYPE)
PRESSURE_ENDING = re.compile(f"{_PRESSURE}$", re.IGNORECASE)

_BRACKETED = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]")
_UNIT_SUFFIX = re.compile(f".+[_ ]({_DISTANCE}|{_PRESSURE}|rad|radians)", re.IGNORECASE)


def key(name: str) -> str:
    """Return `name` without case, accents, punctuation, blanks or a unit in brackets."""
    name = unicodedata.normalize("NFKD", name).strip()
    if bracketed := _BRACKETED.fullmatch(name):
        name = bracketed[1]
    return "".join(letter for letter in name.casefold() if letter.isalnum())


def is_called(usual: re.Pattern[str], name: str, standard_name: str = "") -> bool:
    """Whether a column's own name, or its CF standard name, is one of the `usual` ones."""
    return any(
        usual.fullmatch(key(n)) for n in (name.removeprefix("MetaData/"), standard_name) if n
    )


def unit_in(name: str) -> str:
    """Return the unit in a heading such as "T (K)" or "x_km", or ""."""
    name = unicodedata.normalize("NFKC", name).strip()
    if bracketed := _BRACKETED.fullmatch(name):
        return bracketed[2].strip()
    suffix = _UNIT_SUFFIX.fullmatch(name)
    return suffix[1] if suffix else ""


def lack_of_position(path: str, known: Iterable[str]) -> str:
    """Return the complaint about a file whose columns have only the names `known`."""
    advice = "name them with `lat` and `lon`, or `coordinates`"
    return f"{path} has no latitude and longitude, or x and y, among {list_items(known)}: {advice}"


def list_items(items: Iterable[object], most: int = 30) -> str:
    """Join `items` for a message, cut short if there are many."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(word[:60] for word in words[:most]) + rest
