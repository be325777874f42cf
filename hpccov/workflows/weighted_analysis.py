"""An analysis by weighted averages: Barnes, Cressman and the response filter."""

import math
import re
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.level_profile import MeanProfile
from hpccov.analysis.response.filter import ResponseFilter
from hpccov.analysis.response.frequencies import Spectrum
from hpccov.analysis.weighted.base import Scheme
from hpccov.analysis.weighted.fast_barnes import FastBarnes
from hpccov.analysis.weighted.nearby import send_to_targets
from hpccov.analysis.weighted.successive_correction import RADIUS, Barnes, Cressman
from hpccov.errors import InputError, warn
from hpccov.io.observations.reader import Observations
from hpccov.parallel.atomic_output import PathLike, check_outputs
from hpccov.parallel.failure import together
from hpccov.parallel.first_rank import ask_first
from hpccov.parallel.progress import Progress, Stopwatch
from hpccov.points import stations as network
from hpccov.units import kind_of
from hpccov.workflows.analysis_options import WeightedOptions
from hpccov.workflows.file_grid import open_targets
from hpccov.workflows.observation_space import ObservationSpace, split_pairs
from hpccov.workflows.output_grid import GriddedAnalysis, Layers, OutputGrid, warn_of_overshoot

RESPONSE_KEYWORDS = ("response", "neighbors", "ridge", "max_gain", "frequency_set", "iterations")
SCHEMES: dict[str, Any] = {
    "barnes": Barnes,
    "fast-barnes": FastBarnes,
    "cressman": Cressman,
    "response": ResponseFilter,
    "nonlinear-response": partial(ResponseFilter, nonlinear=True),
}
# Cressman's weight has the second moment of a Gaussian whose L is its radius over this.
_CRESSMAN_LENGTHS = 2.6
# Of the values' spread about their mean profile: what smoothing that profile may add unremarked.
_MOST_LEVEL_BIAS = 0.1
_TARGETS = 20_000  # between reports of progress


@dataclass
class WeightedAnalysis:
    """One of SCHEMES on some observations. `stack` keeps files open. Collective."""

    method: str
    found: Observations
    options: WeightedOptions
    output: PathLike | None
    comm: MPI.Intracomm
    stack: ExitStack

    def __post_init__(self) -> None:
        self._cell: float | None = None
        with together(self.comm):
            if self.method == "cressman" and self.options.length is not None:
                self.options.refuse(["radius"], f"is {_CRESSMAN_LENGTHS} L: give it or `length`")
        levels = self.options.vertical_length is not None
        self.space = ObservationSpace.on_ranks(self.found, self.comm, levels)

    def describe_reading(self) -> dict[str, Any]:
        """Return the account of the rows that were read."""
        return self.space.describe_reading(self.found)

    def analyze(self) -> GriddedAnalysis:
        """Analyse all the observations, and write any output."""
        options, found, space, comm = self.options, self.found, self.space, self.comm
        inputs = [*found.files, *filter(None, [options.like])]
        check_outputs({"output": self.output}, inputs, comm)
        lengths = str(options.given(["length", "radius", "error_maps", "response"]).values())
        in_cells = "cells" in map(kind_of, re.findall("[a-zA-Z]+", lengths))
        grid = open_targets(options, found, space, comm, self.stack, in_cells)
        self._cell, scored = grid.cell, options.cross_validate is not None
        watch = Stopwatch("analysis", "writing", *["cross_validation"] * scored)
        name = grid.name_for(found.short_name)
        with watch("analysis"):
            spacing = ask_first(comm, lambda: self._find_spacing(space, slice(None)))
            profile, rest = self._remove_profile()
            near = self._send_observations(rest, grid, spacing)
            with together(comm):
                scheme, settings = self._build_scheme(near.points, spacing, self.method)
                maps: Layers = {}
                if options.error_maps is not None:
                    exact = scheme
                    if isinstance(exact, FastBarnes):
                        exact = self._build_scheme(near.points, spacing, "barnes")[0]
                    maps = self._map_errors(exact, grid, settings)
                analysis, unconverged = _on_grid(scheme, near, grid, options.passes)
            if profile is not None:
                analysis += profile(grid.coordinates[0])
        layers = {name: (analysis, f"{self.method} analysis of {found.name}", found.units), **maps}

        summary = grid.describe_terms() | settings | grid.coverage(analysis) | {"variable": name}
        warn_of_overshoot(
            name, summary, *ask_first(comm, lambda: np.percentile(space.values, [0, 100]))
        )
        if self.method == "nonlinear-response":
            summary["unconverged"] = comm.allreduce(unconverged)
        if options.cross_validate is not None:
            with watch("cross_validation"):
                summary |= self.score(options.cross_validate)
        if self.output:
            attrs = {f"hpccov_{key}": v for key, v in ({"method": self.method} | settings).items()}
            with watch("writing"):
                grid.write(self.output, layers, attrs, inputs, self.options.compress)
        summary["seconds"] = watch.seconds(comm)
        blocks = {key: layer[0] for key, layer in layers.items()}
        summary |= grid.describe_output(self.output)
        return GriddedAnalysis(grid.grid, grid.coordinates, blocks, summary)

    def score(self, count: int) -> dict[str, Any]:
        """Return the scores of `count` folds, each analysed without its own stations."""
        comm, folds = self.comm, self.space.deal_folds(count, self.comm)
        predicted = np.empty(0)
        # A fold is analysed whole, so as many ranks as there are folds need all the observations.
        team: Any = comm.Split(0 if comm.rank < count else MPI.UNDEFINED)
        with together(comm):
            if comm.rank < count:
                try:
                    predicted = self._predict_folds(folds, team)
                finally:
                    team.Free()
        missed = predicted - self.space.values if comm.rank == 0 else predicted
        return self.space.score(missed, count, comm)

    def _predict_folds(self, folds: np.ndarray, team: MPI.Intracomm) -> np.ndarray:
        space, every_fold = ask_first(team, lambda: (self.space, folds))

        def predict(kept: np.ndarray, left_out: np.ndarray) -> np.ndarray:
            spacing = self._find_spacing(space, kept)
            scheme = self._build_scheme(space.points[kept], spacing, self.method)[0]
            if not self.options.mean_profile:
                return scheme.analyze(space.values[kept], space.points[left_out])
            mean = _fit_profile(space, kept)(space.points[:, 0])
            rest = (space.values - mean)[kept]
            return mean[left_out] + scheme.analyze(rest, space.points[left_out])

        return network.cross_validate(predict, every_fold, team)

    def _find_spacing(self, space: ObservationSpace, chosen: np.ndarray | slice) -> float | None:
        """Return the spacing of the `chosen` stations, if it is to stand for the length."""
        by_radius = self.method == "cressman" and self.options.radius is not None
        return None if by_radius or self.options.length is not None else space.spacing(chosen)

    def _remove_profile(self) -> tuple[MeanProfile | None, ObservationSpace]:
        """Return any mean profile, and the observations less that. Collective."""
        space = self.space
        if not self.options.mean_profile:
            if space.has_levels and self.options.passes == 1:
                ask_first(self.comm, self._warn_of_level_bias)
            return None, space
        profile = ask_first(self.comm, lambda: _fit_profile(space, slice(None)))
        return profile, replace(space, values=space.values - profile(space.points[:, 0]))

    def _warn_of_level_bias(self) -> None:
        """A weighted mean across levels flattens the profile, most at the top and the bottom."""
        space, given = self.space, self.options.vertical_length
        profile, levels = _fit_profile(space, slice(None)), space.points[:, 0]
        means, length = profile(levels), space.vertical_length(given, "`vertical_length`")
        smoothed = [
            np.average(means, weights=np.exp(-(((levels - level) / length) ** 2) / 2))
            for level in profile.knots.levels
        ]
        biases = smoothed - profile.values
        worst, spread = np.argmax(abs(biases)), np.std(space.values - means)
        # The profile itself is uncertain, by the spread over the root of its reports.
        doubt = 3 * np.sqrt(len(biases) / len(levels))
        if abs(biases[worst]) > max(_MOST_LEVEL_BIAS, doubt) * spread + 1e-9 * abs(means).max():
            warn(
                f"the values change with level, so averaging over {given} biases the level "
                f"{profile.knots.levels[worst]:.6g} by about {biases[worst]:+.2g}: `mean_profile` "
                "averages only their departures from the mean of each level"
            )

    def _send_observations(
        self, space: ObservationSpace, grid: OutputGrid, spacing: float | None
    ) -> ObservationSpace:
        """Return the observations that this rank's block needs. Collective."""
        if self.comm.size == 1 or self.method not in ("barnes", "cressman"):
            # The response filter's groups and the fast lattice are laid over the whole network.
            return ask_first(self.comm, lambda: space)
        targets = grid.targets().reshape(-1, space.points.shape[1])
        points, values = send_to_targets(
            self.comm,
            lambda some: self._build_scheme(some, spacing, self.method)[0],
            space.points,
            space.values,
            targets[np.isfinite(targets).all(axis=1)],
        )
        return replace(space, points=points, values=values)

    def _build_scheme(
        self, points: np.ndarray, spacing: float | None, method: str
    ) -> tuple[Scheme | FastBarnes, dict[str, Any]]:
        """Return the analysis of some observations, and its settings for the summary."""
        options, space, cell = self.options, self.space, self._cell
        radius = None if options.radius is None else space.length(options.radius, "`radius`", cell)
        settings: dict[str, Any] = {}
        if spacing is not None:
            lengths = np.full(space.horizontal.shape[1], spacing)
            settings["station_spacing"] = space.words(lengths)
        elif radius and options.length is None:
            lengths = np.full(space.horizontal.shape[1], radius / _CRESSMAN_LENGTHS)
        else:
            lengths = space.lengths(options.length, "`length`", cell)
        longest = lengths.max()
        reach = radius or longest * (_CRESSMAN_LENGTHS if method == "cressman" else RADIUS * 2**0.5)
        settings |= {"length": space.words(lengths), "radius": space.words(reach)}
        settings |= options.given(["passes", *["gamma"] * (options.passes > 1), "vertical_length"])
        if space.has_levels:
            vertical = space.vertical_length(options.vertical_length, "`vertical_length`")
            lengths = np.r_[vertical, lengths]
            # On a plane the library measures a radius along the longest axis, which may be this.
            reach *= 1 if space.geographic else lengths.max() / longest

        given = options.given(["passes", "gamma", "min_neighbors", *RESPONSE_KEYWORDS])
        given["sphere"] = space.geographic
        if "iterations" in given:
            given["max_iterations"] = given.pop("iterations")
        if method == "cressman":
            return Cressman(points, _CRESSMAN_LENGTHS * lengths, **given), settings
        if options.response is not None:
            given["response"], settings["response"] = self._read_response(), str(options.response)
        return SCHEMES[method](points, 2 * lengths**2, radius=reach, **given), settings

    def _read_response(self) -> Spectrum:
        """Join "200km:0,600km:1" by straight lines in frequency, and keep its end values beyond."""
        if self.space.has_levels:
            raise InputError("`response` gives horizontal wavelengths, and cannot go with levels")
        pairs = split_pairs(self.options.response, "`response`", "200km:0,600km:1", number=1)
        table = {1 / self.space.length(wave, "`response`", self._cell): a for wave, a in pairs}
        frequencies, amplitudes = np.array(sorted(table.items())).T
        return lambda waves: np.interp(np.linalg.norm(waves, axis=1), frequencies, amplitudes)

    def _map_errors(self, scheme: Any, grid: OutputGrid, settings: dict[str, Any]) -> Layers:
        """Return what the analysis does to a wave, and add to `settings` what it should do."""
        options, space = self.options, self.space
        bearing = math.radians(90 if options.wave_direction is None else options.wave_direction)
        along = [0.0, math.cos(bearing), math.sin(bearing)][-space.points.shape[1] :]
        if space.horizontal.shape[1] == 1:
            options.refuse(["wave_direction"], "needs two horizontal coordinates")
        wave = np.squeeze(along) / space.length(options.error_maps, "`error_maps`", self._cell)
        targets = grid.targets()
        placed = np.isfinite(targets).all(axis=-1)
        response, ideal = np.full(placed.shape, complex(np.nan)), scheme.ideal_response(wave)
        response[placed] = scheme.response(wave, targets[placed])
        settings["ideal_amplitude"] = float(ideal.real)
        phase = np.angle(-response if ideal < 0 else response, deg=True)
        about = f"of a wave of {options.error_maps}, less the ideal analysis's"
        return {
            "amplitude_error": (abs(response) - abs(ideal), f"amplitude {about}", "1"),
            "phase_error": (phase, f"phase {about}", "degree"),
        }


def _fit_profile(space: ObservationSpace, chosen: np.ndarray | slice) -> MeanProfile:
    placed = space.points[chosen, 0], space.values[chosen], space.horizontal[chosen]
    return MeanProfile.choose(*placed, kind_of(space.level_units) == "pressure")


def _on_grid(
    scheme: Scheme | FastBarnes, space: ObservationSpace, grid: OutputGrid, passes: int
) -> tuple[np.ndarray, int]:
    """Return this rank's block, and how many of its targets did not converge."""
    if isinstance(scheme, FastBarnes) and grid.axes:
        return scheme.on_grid(space.values, [line.ravel() for line in grid.coordinates]), 0
    targets = grid.targets().reshape(-1, space.points.shape[1])
    placed = np.flatnonzero(np.isfinite(targets).all(axis=1))
    out, unconverged, progress = np.full(len(targets), np.nan), 0, Progress()
    # Later passes and lattices would be worked out again for every piece.
    in_pieces = isinstance(scheme, ResponseFilter) or (isinstance(scheme, Scheme) and passes == 1)
    step = _TARGETS if in_pieces else max(len(placed), 1)
    for start in range(0, len(placed), step):
        progress("targets", start, len(placed))
        piece = placed[start : start + step]
        out[piece] = scheme.analyze(space.values, targets[piece])
        unconverged += getattr(scheme, "unconverged", 0)
    return out.reshape(grid.grid.local_shape), unconverged
