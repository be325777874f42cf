"""The names that models and archives give their axes and coordinates, in lower case."""

import re

_LAT = "(lat|latitude?|latitudine|breite|breitengrad)s?"
_LON = "(lon|long|lng|longitude?|longitudine|la?e?nge|langengrad)s?"

# A model's variable may have any prefix and suffix, as in nav_lat and lat_rho.
LATITUDE = re.compile(rf"(.*[_.])?((x|geo|[tu])?{_LAT}|gphi[tuvf])(_.*|\d+d?|[tuvhq])?")
LONGITUDE = re.compile(rf"(.*[_.])?((x|geo|[tu])?{_LON}|glam[tuvf])(_.*|\d+d?|[tuvhq])?")

# A table's heading, with its punctuation removed, may not: lat_error is no latitude.
_OF = "(obs|station|stn|site|geo|gps|decimal)?"
_IN = "(deg|degrees?|dd|dec|decimal|wgs84|rad|radians)?"
LATITUDE_COLUMN = re.compile(f"{_OF}{_LAT}{_IN}(n|north)?|[xc]lat")
LONGITUDE_COLUMN = re.compile(f"{_OF}{_LON}{_IN}(e|east)?|[xc]long?")

CF_LATITUDE = {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"}
CF_LONGITUDE = {"standard_name": "longitude", "units": "degrees_east", "axis": "X"}

_AXES = {
    "x": r"[nr]?x[cthqu]?\d?|n?i|[rns]lon|west_east.*|xi_.*|grid_xt?|xaxis.*|x_.*|xt_.*|easting"
    r"|col(umn)?s?",
    "y": r"[nr]?y[cthqv]?\d?|n?j|[rns]lat|south_north.*|eta_(rho|u|v|psi)|grid_yt?|yaxis.*|y_.*"
    r"|yt_.*|northing|rows?",
    "z": r"n?z[tlwi]?\d?|n?k|z_.*|zaxis.*|.*lev(el)?s?(_.*|\d)?|lv_.*|layers?|bottom_top.*|s_rho"
    r"|s_w|depth.*|height.*|alt(itude)?|p|pres(sure)?|pfull|phalf|isobaric.*|hybrid.*|sigma|eta"
    r"|theta|soil_layers.*|st_ocean",
    "t": r"n?t|.*times?(_.*|\d)?|step|date|days?|hours?|months?|years?|forecast_period",
    "member": r"number|(ens(emble)?_?)?(mem(ber)?s?)?|realization|sample",
}


def role_of_name(name: str) -> str:
    """Return "x", "y", "z", "t" or "member" for a usual name of an axis, and otherwise "?"."""
    name = name.lower()
    if LATITUDE.fullmatch(name):
        return "y"
    if LONGITUDE.fullmatch(name):
        return "x"
    return next((role for role, pattern in _AXES.items() if re.fullmatch(pattern, name)), "?")


def compass_of_units(units: str) -> str:
    """Return "n", "e" or "w" for units such as degrees_north or °E, and otherwise ""."""
    match = re.fullmatch(r"(?:deg(?:ree)?s?|°)[_ ]*(n|north|e|east|w|west)", units.strip().lower())
    return match[1][0] if match else ""
