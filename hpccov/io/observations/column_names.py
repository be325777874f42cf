"""The names that columns usually go by."""

import re
import unicodedata
from collections.abc import Iterable

from hpccov.grid.axis_names import LATITUDE_COLUMN, LONGITUDE_COLUMN
from hpccov.units import metres_in, spellings
from hpccov.value_units import is_known, quantity_of


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile("|".join(words.split()))


# As the ending of a name, "bar" is more often a mean than a unit.
_PRESSURE = "(" + "|".join(name for name in spellings("pressure") if name != "bar") + ")s?"
_DISTANCE = "(" + "|".join(filter(metres_in, spellings("distance"))) + ")s?"
_DEGREES = "((in)?(dec|decimal)?(deg|degree)s?)?"
LATITUDE = re.compile(f"({LATITUDE_COLUMN.pattern}){_DEGREES}(n|north|s|south)?|latcell")
LONGITUDE = re.compile(f"(west)?({LONGITUDE_COLUMN.pattern}){_DEGREES}(e|east|w|west)?|loncell")
PLANAR = (
    _any_of(f"(x|easting|xcoord|xcoordinate|projectionxcoordinate)({_DISTANCE})?"),
    _any_of(f"(y|northing|ycoord|ycoordinate|projectionycoordinate)({_DISTANCE})?"),
    _any_of(f"(z|zcoord|zcoordinate)({_DISTANCE})?"),
)
# In order of preference: a sounding has both a pressure and a height.
VERTICAL = (
    _any_of(f"vertical (pressure)?levels?({_PRESSURE})? lev plev isobaricinhpa"),
    _any_of(f"(air|seawater)?pres(sure)?({_PRESSURE})?"),
    _any_of(f"(obs)?depth({_DISTANCE})? depthbelowwatersurface"),
    _any_of(f"(height|altitude|alt|z)({_DISTANCE})?"),
)
GENERIC_VALUE = _any_of(
    "(obs|observed|observation|data|result|measured)?(value|val) obs observations? observed "
    "result measurement reading"
)
_NAMED = "(name|code|id|type)?"
QUANTITY = _any_of(
    f"(obs|observed)?(variable|parameter|param|quantity|element|pollutant|analyte){_NAMED} "
    "var(name|no)? shortname standardname characteristicname measurement(name|type) datatype"
)
TYPE = _any_of(f"(obs|observation)?(type|kind) (?!var$)({QUANTITY.pattern})")
UNIT = _any_of("(obs|result)?units?(name|code|ofmeasure|ofmeasurement)? uom")
TIME = _any_of(
    "(obs|observation|valid|data|report|sample)?(date|time|datetime|timestamp)(utc|gmt|local)? "
    "juld valid"
)
DIRECTION = _any_of(
    r".*direction.* (.*(wind|wave|swell|current)|w|m|mw)?dir(\d+m?|deg|degrees?|true|avg|mean)* "
    r"wd(\d+m?)? mwd drct dd heading bearing azimuth"
)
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
# After a number, as in "T 2 m" and "T (500 hPa)", a unit belongs to a level and not to the values.
_UNIT_SUFFIX = re.compile(
    rf"(?!.*[_ ]\d+[_ ][a-z]+$).+[_ ]({_DISTANCE}|{_PRESSURE}|rad|radians)", re.I
)
_A_LEVEL = re.compile(rf"(at )?([2-9]|[1-9][\d.]+) ?({_DISTANCE}|{_PRESSURE})", re.IGNORECASE)
_LAST_WORD = re.compile(r"(.+?)(?:,? in |[_ ,]+)((?:deg(?:rees?)?[_ ])?[^_ ]+|m s-1)", re.I)
_TEMPERATURE = re.compile(r"temp|tmp|sst|dew|^t(air|as|d|min|max|avg|mean|\d+m?)?$", re.I)
# "S<0" and "west is -" tell the usual sign. A hyphen, as in "lon-W" or "0-360", is no minus.
_EXPLAINS_SIGN = re.compile(r"[<≤]|0 ?>|neg|minus|(?<!\w)[-−–]|[-−–](?!\w)|=[-−–]|[-−–]ve", re.I)
# Endings that are a unit only after such a name, or that a name cannot spell with a slash.
_ENDINGS = (
    (re.compile(r".+[_ ](km[_ ]?(h|hr)|kph)", re.I), "km/h"),
    (re.compile(r".+[_ ](m_s|m_?s_?1|mps|m_per_s)", re.I), "m/s"),
    (re.compile(r"(.*(wind|speed|spd|gust|vel|current).*|[uvw]s?\d*m?|ff)[_ ]ms", re.I), "m/s"),
    (re.compile(r".*(pre?ci?p|rain|snow|swe).*[_ ]in", re.I), "in"),
    (re.compile(r".+[_ ]ms", re.I), ""),
)
_MOST_LETTERS = 160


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
        return "" if _A_LEVEL.fullmatch(bracketed[2].strip()) else bracketed[2].strip()
    for ending, meant in _ENDINGS:
        if ending.fullmatch(name):
            return meant
    if suffix := _UNIT_SUFFIX.fullmatch(name):
        return suffix[1]
    if not (words := _LAST_WORD.fullmatch(name)):
        return ""
    unit, kind = words[2], quantity_of(words[2])
    if kind == "temperature":
        return unit if len(unit) > 1 or _TEMPERATURE.search(words[1]) else ""
    return unit if kind == "speed" or unit == "%" or ("/" in unit and is_known(unit)) else ""


def strip_unit(name: str) -> str:
    """Return a heading without a unit that no variable's name could hold: "Wind m/s" is "Wind"."""
    name, unit = re.sub(r"\s*[(\[].*", "", name) or name, unit_in(name)
    plain = not unit or (unit.isalnum() and unit.isascii())
    return name if plain else re.sub(rf"(,? in |[_ ,]+){re.escape(unit)}$", "", name)


def counts_towards(side: str, name: str, units: str) -> bool:
    """Whether the heading or the unit of an angle says that it is positive to "south" or "west"."""
    name = re.sub(r"\s*[(\[].*", "", name).rpartition("/")[2]
    if _EXPLAINS_SIGN.search(f"{name} {units}"):
        return False
    for text in (units, name):
        text = re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower()
        # The "s" of "degrees" and of "lats" is a plural.
        rest = re.sub(
            r"deg(ree)?s?(?!outh)|l(at|ong?)(itude)?s?(?!outh)|dec(imal)?|pos(itive)?", " ", text
        )
        words = set(re.findall("[a-z]+", rest)) - {"in", "obs", "station", "is", "to", "the"}
        if words in ({side}, {side[0]}):
            return True
    return False


def lack_of_position(path: str, known: Iterable[str]) -> str:
    """Return the complaint about a file whose columns have only the names `known`."""
    advice = "name them with `lat` and `lon`, or `coordinates`"
    return f"{path} has no latitude and longitude, or x and y, among {list_items(known)}: {advice}"


def list_items(items: Iterable[object], most: int = 30) -> str:
    """Join `items` for a message, cut short if there are many."""
    words = [str(item) for item in items]
    shown: list[str] = []
    for word in words[:most]:
        if sum(len(other) + 2 for other in shown) + len(word[:60]) > _MOST_LETTERS:
            break
        shown.append(word[:60])
    rest = f" and {len(words) - len(shown)} more" if len(words) > len(shown) else ""
    return ", ".join(shown) + rest
