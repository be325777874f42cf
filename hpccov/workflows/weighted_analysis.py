"""`hpccov analyze` by weighted averages: Barnes, Cressman and the response filter."""

import argparse
import math
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.response.filter import ResponseFilter
from hpccov.analysis.response.frequencies import Spectrum
from hpccov.analysis.weighted.base import Scheme
from hpccov.analysis.weighted.fast_barnes import FastBarnes
from hpccov.analysis.weighted.successive_correction import RADIUS, Barnes, Cressman
from hpccov.errors import InputError
from hpccov.io.observations import Observations
from hpccov.parallel.failure import together
from hpccov.parallel.progress import Progress, Stopwatch
from hpccov.points import stations as network
from hpccov.workflows.observation_space import ObservationSpace
from hpccov.workflows.output_grid import OutputGrid, output_grid

NEEDS_ERRORS = False
# Cressman's weight has the second moment of a Gaussian whose L is its radius over this.
_CRESSMAN_LENGTHS = 2.6
_RESPONSE_FLAGS = ("response", "neighbors", "ridge", "max_gain", "frequency_set")
_TARGETS = 20_000  # between reports of progress


def add_arguments(group: Any) -> None:
    add = group.add_argument
    add("--passes", type=int, default=1, help="passes of successive correction (default: 1)")
    add(
        "--gamma", type=float, default=1.0, help="each later pass's L² over the last's (default: 1)"
    )
    add(
        "--radius", metavar="LENGTH", help="how far a target looks (default: 4.9 L; Cressman 2.6 L)"
    )
    add("--min-neighbors", type=int, metavar="N", help="fewer within the radius leave it missing")
    add(
        "--error-maps",
        metavar="WAVELENGTH",
        help="also map the amplitude and phase error of a wave",
    )
    add(
        "--wave-direction", type=float, metavar="DEGREES", help="its bearing (default: 90, along x)"
    )
    add("--response", metavar="WAVELENGTH:AMPLITUDE,...", help="aim at this, not at Barnes's")
    add("--neighbors", type=int, metavar="N", help="the response filter's (default: 40 in 2-D)")
    add("--ridge", type=float, help="its least ridge (default: 1e-6)")
    add(
        "--max-gain",
        type=float,
        help="the most by which it may widen the data's range (default: 1.5)",
    )
    add("--frequency-set", choices=("circle", "box"), help="its frequencies (default: circle)")


def run(args: argparse.Namespace, found: Observations, comm: MPI.Intracomm) -> dict[str, Any]:
    watch = Stopwatch(
        "analysis", "writing", *["cross_validation"] * (args.cross_validate is not None)
    )
    with ExitStack() as stack:
        with together(comm):
            _refuse_foreign_flags(args)
            space = ObservationSpace.of(args, found)
        grid = output_grid(args, found, space, comm, stack)
        with watch("analysis"), together(comm):
            wave = _wave(args, space, grid.cell)
            if args.cross_validate is not None:
                folds = network.folds_of(space.horizontal, space.geographic, args.cross_validate)
            scheme, settings = _scheme(args, space, grid.cell, slice(None), args.method)
            analysis, unconverged = _on_grid(scheme, space, grid, args.passes)
            name = grid.name_for(found.name)
            described = {"long_name": f"{args.method} analysis of {found.name}"}
            fields = {name: (analysis, described | ({"units": found.units} if found.units else {}))}
            if wave is not None:
                if isinstance(scheme, FastBarnes):
                    scheme = _scheme(args, space, grid.cell, slice(None), "barnes")[0]
                assert isinstance(scheme, Scheme)
                settings["ideal_amplitude"] = float(scheme.ideal_response(wave).real)
                fields |= _error_maps(scheme, wave, grid, args.error_maps)

        summary = settings | grid.coverage(analysis) | {"variable": name}
        if not space.usable.all():
            summary["without_level"] = int(np.count_nonzero(~space.usable))
        if args.method == "nonlinear-response":
            summary["unconverged"] = comm.allreduce(unconverged)
        if args.cross_validate is not None:
            with watch("cross_validation"):
                summary |= _cross_validated(args, space, grid.cell, folds, comm)
        attrs = {
            f"hpccov_{key}": value for key, value in ({"method": args.method} | settings).items()
        }
        variables = {key: attributes for key, (_, attributes) in fields.items()}
        with watch("writing"), grid.writing(args.output, variables, attrs, [found.path]) as write:
            for key, (block, _) in fields.items():
                write(key, block)
    return summary | {"ranks": comm.size, "seconds": watch.seconds(comm)}


def _refuse_foreign_flags(args: argparse.Namespace) -> None:
    foreign = [] if "response" in args.method else list(_RESPONSE_FLAGS)
    for flag in foreign + ["min_neighbors"] * (args.method == "fast-barnes"):
        if getattr(args, flag) is not None:
            raise InputError(f"--method {args.method} takes no --{flag.replace('_', '-')}")
    if args.gamma != 1 and args.passes == 1:
        raise InputError("--gamma narrows the passes after the first: give --passes 2 or more")
    if args.wave_direction is not None and not (
        args.error_maps and math.isfinite(args.wave_direction)
    ):
        raise InputError("--wave-direction is a bearing in degrees, and goes with --error-maps")
    if args.method == "cressman" and args.length and args.radius:
        raise InputError(
            f"give --radius or --length, not both: the radius is {_CRESSMAN_LENGTHS} L"
        )


def _scheme(
    args: argparse.Namespace,
    space: ObservationSpace,
    cell: float,
    chosen: np.ndarray | slice,
    method: str,
) -> tuple[Scheme | FastBarnes, dict[str, Any]]:
    """Return the analysis of the `chosen` observations, and its settings for the summary."""
    radius = space.length(args.radius, "--radius", cell) if args.radius else None
    settings: dict[str, Any] = {}
    if args.length:
        lengths = space.lengths(args.length, "--length", cell)
    else:
        if method == "cressman" and radius:
            length = radius / _CRESSMAN_LENGTHS
        else:
            length = space.spacing(chosen)
            settings["station_spacing"] = space.words(length)
        lengths = np.full(space.horizontal.shape[1], length)
    longest = lengths.max()
    reach = radius or longest * (_CRESSMAN_LENGTHS if method == "cressman" else RADIUS * 2**0.5)
    settings |= {
        "length": space.words(lengths),
        "radius": space.words(reach),
        "passes": args.passes,
    }
    if args.passes > 1:
        settings["gamma"] = args.gamma
    if space.has_levels:
        settings["vertical_length"] = args.vertical_length
        lengths = np.r_[space.vertical_length(args.vertical_length, "--vertical-length"), lengths]
        # On a plane the library measures a radius along the longest axis, which may be this one.
        reach *= 1 if space.geographic else lengths.max() / longest

    flags = {
        key: getattr(args, key) for key in ("passes", "gamma", "min_neighbors", *_RESPONSE_FLAGS)
    }
    given = {key: value for key, value in flags.items() if value is not None}
    points, given["sphere"] = space.points[chosen], space.geographic
    if method == "cressman":
        return Cressman(points, _CRESSMAN_LENGTHS * lengths, **given), settings
    if args.response:
        given["response"] = _parse_response(args.response, space, cell)
        settings["response"] = args.response
    build: dict[str, Any] = {
        "barnes": Barnes,
        "fast-barnes": FastBarnes,
        "response": ResponseFilter,
        "nonlinear-response": partial(ResponseFilter, nonlinear=True),
    }
    return build[method](points, 2 * lengths**2, radius=reach, **given), settings


def _parse_response(text: str, space: ObservationSpace, cell: float) -> Spectrum:
    """Join "200km:0,600km:1" by straight lines in frequency, and keep its end values beyond."""
    if space.has_levels:
        raise InputError("--response gives horizontal wavelengths, and cannot go with levels")
    table = {}
    for entry in text.split(","):
        wavelength, _, amplitude = entry.partition(":")
        try:
            table[1 / space.length(wavelength, "--response", cell)] = float(amplitude)
        except InputError:
            raise
        except ValueError:
            raise InputError(f"--response takes pairs like 200km:0,600km:1, not {text}") from None
    frequencies, amplitudes = np.array(sorted(table.items())).T
    return lambda waves: np.interp(np.linalg.norm(waves, axis=1), frequencies, amplitudes)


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


def _wave(args: argparse.Namespace, space: ObservationSpace, cell: float) -> np.ndarray | None:
    """Return the frequency of the wave that --error-maps follows."""
    if not args.error_maps:
        return None
    bearing = math.radians(90 if args.wave_direction is None else args.wave_direction)
    along = [0.0, math.cos(bearing), math.sin(bearing)][-space.points.shape[1] :]
    if space.horizontal.shape[1] == 1:
        along = [0.0] * space.has_levels + [1.0]
    wave = np.array(along) / space.length(args.error_maps, "--error-maps", cell)
    return wave[0] if len(wave) == 1 else wave


def _error_maps(
    scheme: Scheme, wave: np.ndarray, grid: OutputGrid, wavelength: str
) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    targets = grid.targets()
    placed = np.isfinite(targets).all(axis=-1)
    response, ideal = np.full(placed.shape, complex(np.nan)), scheme.ideal_response(wave)
    response[placed] = scheme.response(wave, targets[placed])
    phase = np.angle(-response if ideal < 0 else response, deg=True)
    about = f"of a wave of {wavelength}, less the ideal analysis's"
    return {
        "amplitude_error": (
            abs(response) - abs(ideal),
            {"long_name": f"amplitude {about}", "units": "1"},
        ),
        "phase_error": (phase, {"long_name": f"phase {about}", "units": "degree"}),
    }


def _cross_validated(
    args: argparse.Namespace,
    space: ObservationSpace,
    cell: float,
    folds: np.ndarray,
    comm: MPI.Intracomm,
) -> dict[str, Any]:
    def predict(kept: np.ndarray, left_out: np.ndarray) -> np.ndarray:
        scheme = _scheme(args, space, cell, kept, args.method)[0]
        return scheme.analyze(space.values[kept], space.points[left_out])

    errors = network.cross_validate(predict, folds, comm) - space.values
    with together(comm):
        return {"folds": args.cross_validate} | network.scores(
            errors, space.points, space.geographic
        )
