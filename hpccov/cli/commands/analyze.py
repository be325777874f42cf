"""`hpccov analyze`: from observations to a grid."""

import argparse
from typing import Any

from hpccov.cli.flags.grid_and_model import add_compress_flag, add_grid_flags
from hpccov.cli.flags.hybrid import add_hybrid_flags
from hpccov.cli.flags.keywords import keywords_of
from hpccov.cli.flags.observations import ERRORS, OUTPUT_GRID, add_flags, add_observation_flags
from hpccov.errors import warn
from hpccov.workflows.analysis_options import FILTERS
from hpccov.workflows.analyze import METHODS, analyze_file

_ANALYSIS = {
    "--method METHOD": f"{', '.join(METHODS)} (default: barnes)",
    "--length [LY,]LX": "L in exp(-r²/2L²) (default: from the stations)",
    "--vertical-length LENGTH": "analyse in 3-D, with this L: 100hPa, 500m",
    "--vertical-resolution STEP": "in 3-D, the step between levels (default: the data's own)",
    "--cross-validate FOLDS": "score on stations left out: 10",
    "--iterations --max-iterations N": "the most (default: variational 3000, nonlinear 100)",
}
_WEIGHTED = {
    "--passes N": "passes of successive correction (default: 1)",
    "--gamma GAMMA": "each later pass's L² over the last's (default: 1)",
    "--mean-profile": "in 3-D, average only the departures from each level's mean",
    "--radius LENGTH": "how far a target looks (default: 4.9 L; Cressman 2.6 L)",
    "--min-neighbors N": "fewer within the radius leave it missing",
    "--error-maps WAVELENGTH": "also map the amplitude and phase error of a wave",
    "--wave-direction DEGREES": "its bearing (default: 90, along x)",
    "--response WAVELENGTH:AMPLITUDE,...": "aim at this, not at Barnes's",
    "--neighbors N": "the response filter's (default: 40 in 2-D)",
    "--ridge RIDGE": "its least ridge (default: 1e-6)",
    "--max-gain GAIN": "the most by which it may widen the data's range (default: 1.5)",
    "--frequency-set circle|box": "its frequencies (default: circle)",
}
_VARIABLES = {
    "--wind U,V": "analyse a wind as a vector, from these two columns",
    "--wind-polar DIRECTION,SPEED": "the same, from where it blows from and how fast",
    "--balance geostrophic": "couple the wind with the --value that is a height",
    "--station-height NAME": "the stations' heights, for a lapse rate and a term in height",
    "--terrain FILE:VAR": "the grid's heights (default: from the stations)",
    "--mask FILE:VAR": "a field that is 0 where there is to be no analysis",
}
_VARIATIONAL = {
    "--background FILE": "the first guess and its grid (default: each level's mean)",
    "--background-unit UNIT": "its unit, in place of the file's",
    "--wind-frame earth|grid": "what an observed wind component is relative to",
    "--background-wind-frame earth|grid": "what the background's is relative to",
    "--model FILE": "B, in TOML or saved (default: fitted to the observations)",
    "--std STD": "B's standard deviation (default: fitted, or the model's)",
    "--filter METHOD": f"B's filter: {', '.join(FILTERS)} (default: line)",
    "--order 1..6": "its order (default: 4 for a fit or a wind, and else 2)",
    "--inflate FACTOR": "multiply B, a variance, by this; or 'fit'",
    "--analysis-error": "also map the standard deviation of the analysis's error",
    "--save-model FILE": "save the fitted B, for --model",
    "--gross-error SIGMAS": "drop what misses its neighbours by more, or 'none' (default: 6)",
    "--convergence ERROR": "stop at this relative error of the increment (default: 1e-10)",
    "--departures FILE": "a CSV file, or 'none' (default: OUT_departures.csv)",
    "--picture --plot FILE": "draw the analysis, the departures and the convergence",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_observation_flags(parser, ERRORS, repeated=["--value"])
    parser.add_argument("output", metavar="OUT", help="the netCDF file to write")
    add_compress_flag(parser)
    add_flags(parser, "the analysis", _ANALYSIS)
    add_flags(parser, "the output grid: --resolution, or --like", OUTPUT_GRID)
    add_grid_flags(parser)
    add_flags(parser, f"--method {', '.join(METHODS[:-1])}", _WEIGHTED)
    add_flags(parser, "--method variational: what is analysed (--value may be A,B)", _VARIABLES)
    add_hybrid_flags(add_flags(parser, "--method variational", _VARIATIONAL))


def run(args: argparse.Namespace) -> dict[str, Any]:
    keywords, named = keywords_of(args), args.value or [None]
    # The last one holds, as for any other flag.
    summary = analyze_file(**keywords | {"value": named[-1]})
    if len(set(named)) > 1 and str(args.method).lower() == "variational":
        warn(f"only the last --value is analysed: for them all, give --value {','.join(named)}")
    return summary
