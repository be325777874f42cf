"""`hpccov calibrate`: from an ensemble to a saved model, and pictures of it."""

import argparse
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.cli.commands import plot
from hpccov.cli.flags import grid_and_model as options
from hpccov.covariance.calibration.calibrate import Calibration, calibrate
from hpccov.errors import InputError, warn
from hpccov.io.fields import ensemble as ensembles
from hpccov.io.fields.axes import Axes
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import Source, open_source
from hpccov.models.schema import METHODS
from hpccov.parallel.atomic_output import check_output
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.progress import Stopwatch
from hpccov.plotting.calibration import draw, thin_field
from hpccov.units import parse_length
from hpccov.workflows import apply as stream

_FEW_SAMPLES = 10
_RANGE = ("min", "median", "max")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ensemble", metavar="ENSEMBLE", nargs="+", help="a file, or one a member")
    parser.add_argument("output", metavar="MODEL.h5", help="the file to save the model in")
    add = parser.add_argument_group("the members").add_argument
    add("--var", help="the variable, if there are several")
    add("--member-axis", metavar="DIM", help="their dimension (default: the members', or time)")
    add("--select", metavar="DIM=INDEX,...", help="use one level or time (default: all)")
    add("--differences", action="store_true", help="use the changes from each time to the next")
    add = parser.add_argument_group("the model").add_argument
    add("--smoothing", metavar="LENGTH", help="average tensors over this (default: the best)")
    add("--tail", type=float, help="the hyperGaussian's; 0 is a Gaussian (default: fitted)")
    add("--tilted", action="store_true", help="local vertical lengths and tilts; slower")
    add("--method", choices=METHODS, default="line", help="the filter (default: line)")
    add("--order", type=int, choices=range(1, 7), default=2, metavar="1..6", help="(default: 2)")
    add("--tolerance", type=float, help="the largest error in the variance")
    options.add_precision_flag(parser)
    add = parser.add_argument_group("what else it writes").add_argument
    add("--picture", metavar="FILE", help="or 'none' (default: MODEL.png)")
    add("--fields", metavar="FILE", help="the spread and the tensors, as netCDF")
    options.add_grid_flags(parser)


def run(args: argparse.Namespace) -> dict[str, Any]:
    comm, clock = communicator(), Stopwatch("calibrate", "setup", "write")
    with together(comm):
        paths = ensembles.expand_patterns(args.ensemble)
        picture = _checked_outputs(args, paths)
    with open_source(paths[0], comm) as source:
        with clock("calibrate"):
            ensemble, chosen = _open(args, source, paths[1:])
            field, series = ensemble.field, ensemble.series(chosen, args.differences)
            settings = {"smoothing": _smoothing(args, field), "tail": args.tail}
            found = calibrate(
                field.grid, *series, **settings, tilted=args.tilted, progress=options.progress()
            )
        if sum(map(len, series)) < _FEW_SAMPLES:
            warn(f"{len(series[0])} members give only a rough model")
        with clock("setup"):
            filters = {key: getattr(args, key) for key in ("method", "order", "tolerance")}
            covariance = found.covariance(
                **filters, dtype=args.dtype or "float64", progress=options.progress()
            )
        results = {
            "variable": field.variable.name,
            "members": len(series[0]),
            "member_axis": ensemble.dim,
            "files": len(paths),
            "pooled": ensemble.free_dims(chosen),
        } | _results(found, field)
        with clock("write"):
            record = {"calibration": results, "hints": asdict(field.axes.hints)}
            covariance.save(args.output, notes=field.notes() | record)
            if args.fields:
                _write_fields(args.fields, found, field, paths)
            figure = draw(found, field) if picture else None
            with together(comm):
                if figure is not None and picture:
                    plot.save(figure, picture, paths)
        grid = stream.describe_grid(field)
    del grid["batch"]
    summary = {"output": args.output, "picture": picture, **grid, **results}
    summary["covariance"] = covariance.summary()
    return summary | {"ranks": comm.size, "seconds": clock.seconds(comm)}


def _checked_outputs(args: argparse.Namespace, paths: list[str]) -> str | None:
    """Refuse bad names before the work, and return the picture's."""
    target = check_output(args.output, paths)
    # `calibrate mem*.nc` with the model's name forgotten would otherwise destroy a member.
    if len(paths) > 1 and target.exists() and target.suffix == Path(paths[-1]).suffix:
        with open_source(target) as last:
            if not str(last.attrs.get("format", "")).startswith("hpccov"):
                raise InputError(f"{args.output} looks like a member; name the model to write last")
    picture = args.picture or str(Path(args.output).with_suffix(".png"))
    extra = [name for name in (picture, args.fields) if name and name != "none"]
    if len({target, *(check_output(name, paths) for name in extra)}) <= len(extra):
        raise InputError("the model, --picture and --fields need a file each")
    if picture != "none" and Path(picture).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"cannot draw {picture}: end its name in .png, .pdf or .svg")
    return None if picture == "none" else picture


def _open(
    args: argparse.Namespace, source: Source, others: list[str]
) -> tuple[ensembles.Ensemble, dict[str, int]]:
    name = stream.chosen_variables(source, [args.var] if args.var else None)
    if len(name) > 1:
        raise InputError(f"a model is of one variable, not {len(name)}")
    hints = options.hints_from(args)
    axes = Axes(source, source.variable(name[0]), hints)
    dim = ensembles.member_dim(axes, args.member_axis, 1 + len(others))
    chosen = ensembles.selection(axes, options.assignments(args.select, "--select", "time=0"))
    if dim in chosen:
        raise InputError(f"--select cannot cut {dim}, along which the members lie")
    level = axes.dim_if_clear("z")
    layered = level not in (None, dim, *chosen) and axes.variable.sizes[str(level)] > 1
    field = Field(source, name[0], hints, "zyx" if layered else "yx", chosen)
    return ensembles.Ensemble(field, dim, others), chosen


def _smoothing(args: argparse.Namespace, field: Field) -> float | None:
    if args.smoothing is None:
        return None
    value, kind = parse_length(args.smoothing, "--smoothing")
    if kind == "distance":
        field.spacing("x", "distance")  # Refuses a grid that has no metres.
    return value * (field.notes()["grid"]["cell"] if kind == "cells" else 1)


def _results(found: Calibration, field: Field) -> dict[str, Any]:
    """Return the least, median and largest of each field, on the points that a picture shows."""
    unit, scale = ("km", 1e3) if field.plane.origin else ("cells", 1.0)
    present = thin_field(field.grid, found.std) > 0
    lengths = np.sqrt(np.linalg.eigvalsh(found.aspect[..., -2:, -2:]).clip(0)) / scale
    fields = {"std": found.std, f"major_length_{unit}": lengths[..., 1]}
    fields[f"minor_length_{unit}"] = lengths[..., 0]
    if field.grid.ndim > 2:
        fields["vertical_length_levels"] = np.sqrt(found.aspect[..., 0, 0])
    results: dict[str, Any] = {}
    for name, values in fields.items():
        some = thin_field(field.grid, values)[present]
        ends = np.quantile(some, [0, 0.5, 1]) if some.size else np.zeros(3)
        results[name] = {k: float(f"{v:.4g}") for k, v in zip(_RANGE, ends, strict=True)}
    # An infinite length stands for the mean of a whole level.
    results[f"smoothing_{unit}"] = {
        name: "level" if np.isinf(length) else float(f"{length / scale:.3g}")
        for name, length in found.smoothing.items()
    }
    missing = field.comm.allreduce(int(np.count_nonzero(~found.mask)), op=MPI.SUM)
    return results | {"tail": found.tail, "masked_points": missing}


def _write_fields(path: str, found: Calibration, field: Field, inputs: list[str]) -> None:
    units = {"z": "levels"} | dict.fromkeys("yx", "m" if field.plane.origin else "cells")
    fields = {"std": (found.std, stream.attributes(field, "standard deviation of", True))}
    for i, j in zip(*np.triu_indices(field.grid.ndim), strict=True):
        one, other = field.roles[j], field.roles[i]
        described = {"long_name": f"aspect tensor's {one}{other}, along rising indices"}
        described["units"] = f"{units[one]} {units[other]}"
        fields[f"aspect_{one}{other}"] = found.aspect[..., i, j], described
    variables = {name: described for name, (_, described) in fields.items()}
    attrs = {"hpccov_tail": found.tail}
    with field.writing(path, variables, batch=False, attrs=attrs, inputs=inputs) as out:
        for name, (values, _) in fields.items():
            out.write(name, 0, np.where(found.mask, values, np.nan)[None])
