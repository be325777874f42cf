"""The names that models and archives give their axes and coordinates, in lower case."""

import re

LATITUDE = re.compile(r"(.*[_.])?(x?lat(itude)?s?|geolat|[tu]lat|gphi[tuvf])(_.*|\d+d?|[tuvhq])?")
LONGITUDE = re.compile(
    r"(.*[_.])?(x?lon(g|gitude)?s?|geolon|[tu]long?|glam[tuvf])(_.*|\d+d?|[tuvhq])?"
)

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
