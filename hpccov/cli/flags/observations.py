"""The flags that the commands with a file of observations share.

A table of flags has the spellings of each and a name for its value, then its help.
"""

import argparse
from collections.abc import Sequence
from typing import Any

_READING = {
    "--value NAME": "the column or variable to use, if there are several",
    "--columns NAMES": "name the columns of a table with no header: lat,lon,p",
    "--type TYPE": "use only this type of observation, or these, separated by commas",
    "--level LEVEL": "use only this level (500hPa) or range (400hPa:600hPa)",
    "--where CONDITION": "use only rows where hour=12 or 'height<800'",
    "--qc FLAGS": "quality flags to accept, or 'all' (default: the format's good ones)",
    "--lat NAME": "the column of latitudes, if its name is unusual",
    "--lon NAME": "the column of longitudes",
    "--coordinates X,Y": "the columns of a position that is not on the sphere",
    "--position-unit UNIT": "the unit of the position: deg or rad; or m, km, ft",
    "--unit UNIT": "the unit of the values, in place of the file's: degC, hPa, kt",
    "--vertical NAME": "the column of levels",
    "--level-unit UNIT": "their unit, in place of the file's: hPa, m, dbar",
    "--positive up|down": "whether they are heights or depths",
    "--missing CODES": "codes for a missing value, or 'none' (default: evident ones)",
    "--encoding NAME": "the text's encoding, if it is not UTF-8 or UTF-16: cp1251",
    "--decimal MARK": "'point' or 'comma', if the table leaves it open",
}
ERRORS = {
    "--error NAME|NUMBER": "the observation error's standard deviation",
    "--error-variance NAME|NUMBER": "the observation error's variance",
}
OUTPUT_GRID = {
    "--resolution [DY,]DX": "25km or 0.25deg (default: from the stations)",
    "--extent S,N,W,E": "its bounds, in array order (default: the data's)",
    "--like FILE": "use the grid of this netCDF, HDF5, GRIB or Zarr file",
    "--var NAME": "the variable there whose grid it is (default: the value's, or the usual grid)",
    "--select DIM=INDEX,...": "one of that file's times or levels, or of the background's",
    "--grid-level-unit UNIT": "the unit of that file's levels, in place of its own",
}
SMOOTHER = {
    "--length LENGTH": "ℓ in (1 - ℓ²Δ)^-β, which acts on a Gaussian RBF interpolant: 400km, 4deg",
    "--kernel WEIGHT:LENGTH,...": "your own mixture of Gaussians instead: 0.7:100km,0.3:500km",
    "--beta BETA": "β: the larger, the sharper the cut (default: 0.5)",
    "--rbf-width LENGTH": "the RBFs' standard deviation, or 'local' (default: from the spacing)",
    "--nugget NUGGET": "added to the diagonal (default: so as not to amplify)",
    "--tolerance ERROR": "the relative error allowed (default: 1e-6)",
    "--solver auto|petsc|scipy": "(default: PETSc, if it is installed)",
}


def add_flags(
    parser: argparse.ArgumentParser, title: str, table: dict[str, str], repeated: Sequence[str] = ()
) -> Any:
    """Add and return a group of flags. Their values stay text, for the command's function."""
    group = parser.add_argument_group(title)
    for words, meaning in table.items():
        *flags, value = words.split()
        if value.startswith("--"):
            group.add_argument(*flags, value, action="store_true", default=None, help=meaning)
        else:
            action = "append" if flags[0] in repeated else "store"
            group.add_argument(*flags, action=action, metavar=value, help=meaning)
    return group


def add_observation_flags(
    parser: argparse.ArgumentParser, more: dict[str, str], repeated: Sequence[str] = ()
) -> None:
    """Add the positional OBS, and the flags that say how to read it."""
    formats = "a text table, station netCDF, IODA or DART obs_seq"
    parser.add_argument("observations", metavar="OBS", help=formats)
    add_flags(parser, "reading the observations", _READING | more, ["--where", *repeated])
