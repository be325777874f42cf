"""The names that columns usually go by."""

import re
import unicodedata
from collections.abc import Iterable


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile("|".join(words.split()))


_OF = "(obs|station|stn|site|geo|gps|decimal)?"
_IN = "(deg|degrees?|dd|dec|decimal|wgs84|rad|radians)?"
LATITUDE = _any_of(
    f"{_OF}(lat|lats|latitude|latitud|latitudine|breite|breitengrad){_IN}(n|north)? [xc]lat"
)
LONGITUDE = _any_of(
    f"{_OF}(lon|lons|long|lng|longitude|longitud|longitudine|la?e?nge|langengrad){_IN}(e|east)? "
    "[xc]long?"
)
PLANAR = (
    _any_of("(x|easting|xcoord|xcoordinate|projectionxcoordinate)(m|km)?"),
    _any_of("(y|northing|ycoord|ycoordinate|projectionycoordinate)(m|km)?"),
    _any_of("(z|zcoord|zcoordinate)(m|km)?"),
)
# In order of preference: a sounding has both a pressure and a height.
VERTICAL = (
    _any_of("vertical (pressure)?levels?(pa|hpa|mb)? lev plev isobaricinhpa"),
    _any_of("(air)?pressure(pa|hpa|mb)? pres"),
    _any_of("(obs)?depthm? depthbelowwatersurface"),
    _any_of("(height|altitude|alt|z)(m|km)?"),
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

_BRACKETED = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]")
_UNIT_SUFFIX = re.compile(r".+[_ ](m|km|pa|hpa|mb|rad|radians)", re.IGNORECASE)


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


def list_items(items: Iterable[object], most: int = 30) -> str:
    """Join `items` for a message, cut short if there are many."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(word[:60] for word in words[:most]) + rest
