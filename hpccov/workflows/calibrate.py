"""From an ensemble in files to a saved model, and a picture of it."""

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from hpccov.covariance.calibration.balance import BalancedCalibration
from hpccov.covariance.calibration.calibrate import Calibration, calibrate
from hpccov.errors import InputError, float_type, warn
from hpccov.io.fields.axes import Axes, GridKeywords, Hints, spell_length
from hpccov.io.fields.ensemble import Ensemble, Series, expand_patterns, member_dim
from hpccov.io.fields.field import Field
from hpccov.io.fields.opening import open_input
from hpccov.io.fields.selection import (
    Names,
    Selection,
    choose_variables,
    refuse_cuts,
    share_selection,
)
from hpccov.io.formats.compression import wants_compression
from hpccov.io.formats.source import Source, open_source
from hpccov.models.joint import choose_joint_roles, note_variables, require_common_grid
from hpccov.parallel.atomic_output import PathLike, check_outputs
from hpccov.parallel.failure import communicator, together
from hpccov.parallel.progress import Progress, Stopwatch
from hpccov.plotting.calibration import PICTURE_MARK, draw_calibration, horizontal_unit
from hpccov.plotting.maps import choose_picture_name, thin_field
from hpccov.units import parse_length
from hpccov.workflows.field_summary import describe_result, summarize_work

_FEW_SAMPLES = 10
_RANGE = ("min", "median", "max")


def calibrate_file(
    ensemble: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    var: Names = None,
    member_axis: str | None = None,
    select: Selection = None,
    differences: bool = False,
    smoothing: str | float | None = None,
    tail: float | None = None,
    tilted: bool = False,
    between_levels: bool = False,
    method: str = "line",
    order: int = 2,
    tolerance: float | None = None,
    dtype: DTypeLike = np.float64,
    picture: PathLike | Literal[False] | None = None,
    fields: PathLike | None = None,
    compress: bool = False,
    comm: MPI.Intracomm | None = None,
    **hints: Unpack[GridKeywords],
) -> dict[str, Any]:
    """Fit a model to an ensemble and save it; return a summary. Collective.

    Parameters
    ----------
    ensemble, output
        A file of members, or one file a member; and the HDF5 file to write.
    var, member_axis
        The variable, if there are several, and its members' dimension, by default theirs or time.
        With a list of variables, each is regressed on those before it, and the model is balanced.
    select
        Indices or values, such as "time=0,level=500hPa", or a mapping. Other axes are pooled.
    differences
        Whether to use the change from each member to the next, as suits a series of times.
    smoothing
        The length over which tensors are averaged: metres, or text such as "300km". By default
        it is found from the sample.
    tail, tilted, between_levels
        As for `calibrate`.
    method, order, tolerance, dtype
        As for `Covariance`.
    picture
        A file to draw in; False or "none" for none. By default it is the output's name with .png,
        and with a number if another kind of picture has that name.
    fields, compress
        A netCDF file for the spread and the tensors; and whether to deflate it. In a balanced
        model each variable has its own, and its own picture, with its name added to the file's.
    comm, axes, coords, spacing, periodic, levels, grid_file
        As for `open_field`.
    """
    comm, clock = communicator(comm), Stopwatch("calibrate", "setup", "write")
    given, precision = Hints.from_keywords(**hints), float_type(dtype)
    if given.levels and not fields:
        raise InputError("lengths are fitted in levels, so `levels` serves only `fields`")
    if wants_compression(compress) and not fields:
        raise InputError("`compress` is for the netCDF file of `fields`")
    with together(comm):
        paths = expand_patterns(ensemble)
        _refuse_member_as_output(output, paths)
    check_outputs({"output": output}, paths, comm)
    with open_input(paths[0], comm, given, select) as source:
        names = choose_variables(source, var)
        joint = len(names) > 1 or between_levels
        drawn = {name: _name_picture(picture, output, name * joint, comm) for name in names}
        written = {name: fields and _add_name(fields, name * joint) for name in names}
        for name in names:
            outputs = {"output": output, "picture": drawn[name], "fields": written[name]}
            check_outputs(outputs, paths, comm)
        with clock("calibrate"):
            members = _open_ensembles(source, names, given, paths, member_axis, select)
            templates = {name: own.field for name, own in members.items()}
            first, field = members[names[0]], templates[names[0]]
            if tilted and all(own.grid.ndim == 2 for own in templates.values()):
                raise InputError("`tilted` needs members with several levels")
            pooled = _pool_series(members, differences)
            options: dict[str, Any] = {
                "smoothing": _smoothing_length(smoothing, field),
                "tail": tail,
            }
            options |= {"tilted": tilted, "between_levels": between_levels, "progress": Progress()}
            found: Calibration | BalancedCalibration
            if joint:
                found = calibrate({n: own.grid for n, own in templates.items()}, *pooled, **options)
            else:
                found = calibrate(field.grid, *(one[names[0]] for one in pooled), **options)
        if (count := len(pooled[0][names[0]])) * len(pooled) < _FEW_SAMPLES:
            warn(f"{count} members give only a rough model")
        with clock("setup"):
            covariance = found.covariance(
                method=method,
                order=order,
                tolerance=tolerance,
                dtype=precision,
                progress=Progress(),
            )
        results: dict[str, Any] = {"variables": names} if joint else {"variable": names[0]}
        results |= {"members": count, "member_axis": first.dim, "files": len(paths)}
        results["pooled"] = first.free_dims(field.at)
        if isinstance(found, Calibration):
            parts, notes = {names[0]: found}, field.notes()
            notes["members_unit"] = field.variable.text("units")
            results |= _describe_ranges(found, field)
        else:
            parts, notes = found.parts, note_variables(templates)
            results |= _describe_balance(found, templates)
        with clock("write"):
            covariance.save(output, notes=notes | {"calibration": results, "hints": asdict(given)})
            for name, part in parts.items():
                if path := written[name]:
                    _write_fields(path, part, templates[name], compress)
                if path := drawn[name]:
                    draw_calibration(path, part, templates[name])
        pictures = [os.fspath(path) for path in drawn.values() if path]
        results["picture"] = pictures if joint and pictures else next(iter(pictures), None)
        return summarize_work(output, field, clock, **results, covariance=covariance.summary())


def _add_name(path: PathLike, name: str) -> PathLike:
    return Path(path).with_stem(f"{Path(path).stem}_{name.replace('/', '_')}") if name else path


def _name_picture(
    picture: PathLike | Literal[False] | None, output: PathLike, name: str, comm: MPI.Intracomm
) -> PathLike | None:
    if picture is False or picture == "none":
        return None
    if picture:
        return _add_name(picture, name)
    usual = Path(_add_name(Path(output).with_suffix(".png"), name))
    drawn = comm.bcast(choose_picture_name(usual, PICTURE_MARK) if comm.rank == 0 else None)
    if drawn != usual:
        warn(f"{usual} is no picture of a calibration, so this one is drawn in {drawn}")
    return drawn


def _refuse_member_as_output(output: PathLike, paths: list[str]) -> None:
    # `calibrate mem*.nc` with the model's name forgotten would otherwise destroy a member.
    if len(paths) > 1 and os.path.isfile(output) and Path(output).suffix == Path(paths[-1]).suffix:
        with open_source(output) as last:
            if not str(last.attrs.get("format", "")).startswith("hpccov"):
                raise InputError(f"{output} looks like a member; name the model to write last")


def _open_ensembles(
    source: Source,
    names: list[str],
    hints: Hints,
    paths: list[str],
    named: str | None,
    select: Selection,
) -> dict[str, Ensemble]:
    every = [Axes(source, source.variable(name), hints) for name in names]
    ensembles = {}
    for name, axes, chosen in zip(names, every, share_selection(every, select), strict=True):
        if axes.points:
            raise axes.error(
                "is on a mesh, and calibration needs a rectangular grid; a TOML model can take "
                "lengths that vary, and `ensemble` the members themselves"
            )
        dim = member_dim(axes, named, len(paths))
        refuse_cuts(chosen, [dim], "along which the members lie")
        field = Field(source, name, hints, choose_joint_roles(axes, [dim, *chosen]), chosen)
        ensembles[name] = Ensemble(field, dim, paths[1:])
    require_common_grid({name: own.field for name, own in ensembles.items()})
    return ensembles


def _pool_series(members: dict[str, Ensemble], differences: bool) -> list[dict[str, Series]]:
    """Return the variables' members at each index of the axes that are pooled."""
    first = next(iter(members.values()))
    return [
        {name: Series(own, one.at | own.field.at, differences) for name, own in members.items()}
        for one in first.series(first.field.at, differences)
    ]


def _describe_balance(found: BalancedCalibration, fields: dict[str, Field]) -> dict[str, Any]:
    regressions = {
        name: {
            "explained": round(share, 3),
            "smoothing_rows": "all" if np.isinf(rows) else float(f"{rows:.3g}"),
        }
        for (name, share), rows in zip(
            found.explained.items(), found.smoothing.values(), strict=True
        )
    }
    ranges = {name: _describe_ranges(part, fields[name]) for name, part in found.parts.items()}
    return {"regressions": regressions, "unbalanced": ranges}


def _smoothing_length(smoothing: str | float | None, field: Field) -> float | None:
    if smoothing is None:
        return None
    value, kind = parse_length(spell_length(smoothing), "`smoothing`")
    if kind == "distance":
        field.spacing("x", "distance")  # Refuses a grid that has no metres.
    return value * (field.notes()["grid"]["cell"] if kind == "cells" else 1)


def _describe_ranges(found: Calibration, field: Field) -> dict[str, Any]:
    """Return the least, median and largest of each field, on the points that a picture shows."""
    unit, scale = horizontal_unit(field)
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
    missing = field.comm.allreduce(int(np.count_nonzero(~found.mask)))
    return results | {"tail": found.tail, "masked_points": missing}


def _write_fields(path: PathLike, found: Calibration, field: Field, compress: bool) -> None:
    units = {"z": "levels"} | dict.fromkeys("yx", "m" if field.plane.origin else "cells")
    fields = {"std": (found.std, describe_result(field, "standard deviation of"))}
    for i, j in zip(*np.triu_indices(field.grid.ndim), strict=True):
        one, other = field.roles[j], field.roles[i]
        described = {"long_name": f"aspect tensor's {one}{other}, along rising indices"}
        described["units"] = f"{units[one]} {units[other]}"
        fields[f"aspect_{one}{other}"] = found.aspect[..., i, j], described
    variables = {name: described for name, (_, described) in fields.items()}
    attrs = {"hpccov_tail": found.tail}
    with field.writing(path, variables, batch=False, attrs=attrs, compress=compress) as out:
        for name, (values, _) in fields.items():
            out.write(name, 0, np.where(found.mask, values, np.nan)[None])
