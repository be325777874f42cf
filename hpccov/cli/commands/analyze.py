"""`hpccov analyze`: from observations to a grid.

A family of methods is a module with `NEEDS_ERRORS`, `add_arguments(group)` for its own flags, and
`run(args, observations, comm) -> summary`.
"""

import argparse
from importlib import import_module
from typing import Any

from hpccov.cli.flags import grid_and_model as options
from hpccov.cli.flags.observations import add_observation_flags, load_observations
from hpccov.errors import InputError
from hpccov.parallel.atomic_output import check_output
from hpccov.parallel.failure import communicator, together

METHODS = {
    "barnes": "weighted_analysis",
    "fast-barnes": "weighted_analysis",
    "cressman": "weighted_analysis",
    "response": "weighted_analysis",
    "nonlinear-response": "weighted_analysis",
    "variational": "variational_analysis",
}
_OTHER_NAMES = {"response-filter": "response", "nonlinear": "nonlinear-response"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_observation_flags(parser, errors=True)
    parser.add_argument("output", metavar="OUT", help="the netCDF file to write")
    add = parser.add_argument_group("the analysis").add_argument
    add("--method", type=_method, choices=METHODS, default="barnes", help="(default: barnes)")
    add("--length", metavar="[LY,]LX", help="L in exp(-r²/2L²) (default: from the stations)")
    add("--vertical-length", metavar="LENGTH", help="analyse in 3-D, with this L: 100hPa, 500m")
    add("--cross-validate", type=int, metavar="FOLDS", help="score on stations left out: 10")

    add = parser.add_argument_group("the output grid: --resolution, or --like").add_argument
    add("--resolution", metavar="[DY,]DX", help="25km or 0.25deg (default: from the stations)")
    add("--extent", metavar="S,N,W,E", help="its bounds, in array order (default: the data's)")
    add("--vertical-resolution", metavar="STEP", help="in 3-D (default: the data's own levels)")
    add("--like", metavar="FILE", help="use the grid of this netCDF or HDF5 file")
    add(
        "--var",
        metavar="NAME",
        help="the variable there whose grid it is (default: the usual grid)",
    )
    options.add_grid_flags(parser)

    own_flags = {}
    for family in dict.fromkeys(METHODS.values()):
        names = ", ".join(method for method in METHODS if METHODS[method] == family)
        group = parser.add_argument_group(f"--method {names}")
        import_module(f"hpccov.workflows.{family}").add_arguments(group)
        own_flags[family] = list(group._group_actions)
    parser.set_defaults(own_flags=own_flags)


def run(args: argparse.Namespace) -> dict[str, Any]:
    comm, family = communicator(), METHODS[args.method]
    module = import_module(f"hpccov.workflows.{family}")
    args.needs_errors, args.uses_levels = module.NEEDS_ERRORS, bool(args.vertical_length)
    args.uses_levels |= hasattr(module, "uses_levels") and module.uses_levels(args)
    with together(comm):
        for other, actions in args.own_flags.items():
            given = [a for a in actions if other != family and getattr(args, a.dest) != a.default]
            if given:
                raise InputError(f"--method {args.method} takes no {given[0].option_strings[0]}")
        if not args.needs_errors and (args.error or args.error_variance):
            raise InputError(f"--method {args.method} makes no use of observation errors")
        if comm.rank == 0:
            check_output(args.output, [path for path in (args.observations, args.like) if path])
    observations = load_observations(args, comm)
    summary = module.run(args, observations, comm)
    return {"method": args.method, **observations.summary(), **summary, "output": args.output}


def _method(word: str) -> str:
    word = word.lower().replace("_", "-")
    return _OTHER_NAMES.get(word, word)
