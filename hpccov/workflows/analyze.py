"""From observations to a grid, in memory or in a file, and the score of a method."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from mpi4py import MPI

from hpccov.errors import InputError, one_of, whole_number
from hpccov.io.observations.opening import load_observations
from hpccov.io.observations.quantities import load_quantities
from hpccov.parallel.atomic_output import PathLike
from hpccov.parallel.failure import communicator, together
from hpccov.workflows.analysis_options import ANY_GRID, VariationalOptions, WeightedOptions
from hpccov.workflows.output_grid import GriddedAnalysis
from hpccov.workflows.variational_analysis import VariationalAnalysis
from hpccov.workflows.weighted_analysis import RESPONSE_KEYWORDS, SCHEMES, WeightedAnalysis

METHODS = (*SCHEMES, "variational")
_OTHER_NAMES = {"response-filter": "response", "nonlinear": "nonlinear-response"}


def analyze(
    observations: Any, method: str = "barnes", *, comm: MPI.Intracomm | None = None, **keywords: Any
) -> GriddedAnalysis:
    """Analyse observations on a grid, in memory. Collective.

    A length is text with a unit, such as "100km", "1deg" or "6cells", or a number: metres on the
    Earth, and otherwise the unit of the positions. A vertical one is "100hPa" or "500m", or a
    number in the levels' unit. A keyword that the method has no use for is refused.

    Parameters
    ----------
    observations
        A path, a DataFrame or a mapping of columns, with any keywords of `open_observations`;
        or what that returned.
    method
        "barnes", "fast-barnes", "cressman", "response", "nonlinear-response" or "variational".
    length
        L in exp(-r²/2L²): one length, or one along y and one along x. By default the stations'
        spacing; the variational method fits it.
    vertical_length
        Analyse in 3-D, with this L. The variational method also takes "fit".
    cross_validate
        Add to the summary the scores of this many folds.
    resolution, extent, vertical_resolution
        A grid laid over the data: its spacing, one length or two; its (south, north, west, east)
        in degrees, or the low and high of each planar axis; and the step between its levels.
    like, var
        Or the grid of a file, and the variable there whose grid it is.
    axes, coords, spacing, periodic, levels, grid_file
        What that file leaves in doubt: which dimensions are x, y, z and t; the names of latitude
        and longitude; the spacing, in metres; the axes that wrap; the vertical coordinate's name;
        and the file that holds the coordinates.
    select, grid_level_unit
        Which of that file's or the background's fields, such as {"time": 0} or "level=500hPa";
        and the unit of its levels, in place of its own.
    passes, gamma
        Weighted methods: successive corrections, each with `gamma` times the L² of the last.
    mean_profile
        In 3-D, average only the departures from the mean of each level.
    radius, min_neighbors
        How far a target looks, a length, and how many observations it needs there.
    error_maps, wave_direction
        Also map the error in a wave of this length, along this bearing in degrees (90).
    response, neighbors, ridge, max_gain, frequency_set
        The response filter's aim, as {wavelength: amplitude}, and the options of `ResponseFilter`.
    wind, wind_polar, balance
        Variational: the columns of a wind, ("u", "v") or its direction and speed; and
        "geostrophic" to couple it with the `value` that is a height or a geopotential. `value` may
        list several. Then `unit`, `error`, `error_variance`, `std`, `background_unit` and `var`
        take an item for each, or a mapping such as {"z": 10, "wind": 2}.
    station_height, terrain
        The column of the stations' heights, which brings a fitted lapse rate and correlations that
        fall with the difference in height; and the grid's heights, as "FILE:VAR".
    mask
        A field that is 0 where there is to be no analysis, as "FILE:VAR".
    background, background_unit
        The file of the first guess and its grid, and its unit in place of the file's. The analysis
        is in that unit. By default the first guess is the observations' mean on each level.
    wind_frame, background_wind_frame
        "earth" or "grid": what a component of the wind is relative to, in the observations and
        in the background, where the files leave it open.
    model, std
        B as a TOML or saved model, and its standard deviation in the values' unit. What is not
        given is fitted to the observations, as their `error` is.
    filter, order
        B's filter, "line", "stretched", "radial" or "diffusion", and its order from 1 to 6.
    inflate
        A factor on B, which is a variance, or "fit".
    analysis_error, save_model
        Also map the standard deviation of the analysis's error; and save the fitted B in this file.
    ensemble, localization, vertical_localization, ensemble_weight, member_axis
        The files of an ensemble to add to B; its localization, a length or a model; its share of
        B, from 0 to 1; and the dimension of its members.
    gross_error
        Drop what misses its neighbours by this many standard deviations (6), or "none".
    iterations, convergence
        Stop after this many steps (3000, or 100 in the nonlinear response filter), or at this
        relative error of the increment (1e-10).
    departures, picture
        Also write this CSV table, and draw this picture. `plot` is another name for `picture`.
    comm
        The ranks that take part; all by default.
    """
    return _analyze_to(None, observations, method, comm, keywords)._as_given()


def analyze_file(
    observations: Any,
    output: PathLike,
    method: str = "barnes",
    *,
    comm: MPI.Intracomm | None = None,
    **keywords: Any,
) -> dict[str, Any]:
    """Write an analysis to a file, as `hpccov analyze` does, and return its summary. Collective.

    Parameters
    ----------
    observations, method, comm, **keywords
        As in `analyze`. The variational method writes its table beside the output, unless
        `departures` names another file or is "none".
    output
        The netCDF file to write. The keyword `compress=True` deflates it, which loses nothing.
    """
    result = _analyze_to(path := os.fspath(output), observations, method, comm, keywords)
    return result.summary | {"output": result.summary.get("output", path)}


def cross_validate(
    observations: Any,
    method: str = "barnes",
    folds: int = 10,
    *,
    comm: MPI.Intracomm | None = None,
    **keywords: Any,
) -> dict[str, Any]:
    """Score a method at stations that it has not seen. Collective.

    Returns "rmse", "bias" and "mae" of predicted less observed, in the analysis's unit, the counts
    of sites "scored" and "unscored", and "folds". All that is fitted is fitted again in each fold.
    A wind has "wind_rmse", that of the vector. Of several variables, "variables" has each one's.

    Parameters
    ----------
    observations, method, comm, **keywords
        As in `analyze`. Only the variational method needs a grid, and takes its keywords.
    folds
        Into how many groups the sites are dealt, each of which is left out in turn.
    """
    idle = ["cross_validate", "error_maps", "wave_direction", "departures", "picture"]
    idle += ["analysis_error", "save_model"]
    idle += [] if _name_method(method) == "variational" else list(ANY_GRID)
    with _open_analysis(None, observations, method, comm, keywords, idle) as work:
        return work.score(whole_number("`folds`", folds, 2))


def _analyze_to(
    output: PathLike | None, observations: Any, method: str, comm: Any, keywords: dict[str, Any]
) -> GriddedAnalysis:
    with _open_analysis(output, observations, method, comm, keywords) as work:
        result = work.analyze()
    summary = {"method": work.method} | work.describe_reading()
    for key, said in result.summary.items():
        if key == "folds":
            summary["scores"] = "cross-validated: rmse, bias and mae are at the sites left out"
        summary[key] = said
    return replace(result, summary=summary | {"ranks": work.comm.size})


@contextmanager
def _open_analysis(
    output: PathLike | None,
    observations: Any,
    method: str,
    comm: MPI.Intracomm | None,
    keywords: dict[str, Any],
    idle: Iterable[str] = (),
) -> Iterator[WeightedAnalysis | VariationalAnalysis]:
    comm, method = communicator(comm), _name_method(method)
    variational = method == "variational"
    whose = f'`method="{method}"`' + ", in cross-validation," * bool(idle)
    family: Any = VariationalAnalysis if variational else WeightedAnalysis
    with together(comm):
        kind = VariationalOptions if variational else WeightedOptions
        options = kind.take(keywords, [*_foreign_keywords(method), *idle], whose)
        if options.compress and output is None:
            raise InputError("`compress` is for the file that `analyze_file` writes")
    # A file may turn out to give the analysis levels.
    levels = bool(options.given(["vertical_length", "model", "background", "ensemble"]))
    needs = {"needs_errors": variational, "uses_levels": levels}
    found: Any
    if isinstance(options, VariationalOptions):
        found = load_quantities(
            observations, keywords, comm, options.wind, options.wind_polar, **needs
        )
    else:
        found = load_observations(observations, keywords, comm, **needs)
    with ExitStack() as stack:
        yield family(method, found, options, output, comm, stack)


def _name_method(word: str) -> str:
    word = str(word).lower().replace("_", "-")
    return one_of("`method`", _OTHER_NAMES.get(word, word), METHODS)


def _foreign_keywords(method: str) -> set[str]:
    weighted, variational = set(vars(WeightedOptions())), set(vars(VariationalOptions()))
    if method == "variational":
        return {"members", *weighted - variational}
    own = {"response": ["iterations"], "nonlinear-response": []}.get(method, RESPONSE_KEYWORDS)
    own = [*own, *["min_neighbors"] * (method == "fast-barnes")]
    return {"members", "error", "error_variance", *own, *variational - weighted}
