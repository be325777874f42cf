"""`hpccov plot`: a map of one horizontal slice of a variable."""

from argparse import ArgumentParser

from hpccov.cli.flags.grid_and_model import add_grid_flags, add_select_flag
from hpccov.cli.flags.keywords import forward_flags
from hpccov.workflows.plot import POLES, plot_file

run = forward_flags(plot_file)


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="FILE", help="a netCDF, HDF5, GRIB or Zarr file")
    add("--var", help="the variable (default: the first field)")
    formats = "a .png, .pdf or .svg file (default: FILE's name, .png)"
    add("--picture", "--plot", "--output", "-o", help=formats)
    add_select_flag(parser, "the slice (default: the first, or dirac's)")
    about = "draw a view of a pole (default: only for dirac's point near one)"
    add("--polar", choices=POLES, help=about)
    add("--coasts", metavar="VAR", help="a mask to outline (default: any mask of land in the file)")
    add_grid_flags(parser)
