"""A set-up as plain settings and named fields, and back. docs/covariance.md gives the layout."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.covariance.static.asked import AskedGaussian
from hpccov.covariance.static.branches import Branch
from hpccov.covariance.static.normalization import TermSum
from hpccov.covariance.static.sampled.term import SampledTerm
from hpccov.covariance.static.setup import Setup
from hpccov.covariance.static.terms import FilterSettings, Term
from hpccov.covariance.static.vertical import Lattice
from hpccov.filters.multigrid.hierarchy import Hierarchy
from hpccov.filters.multigrid.separable_field import Scale
from hpccov.filters.multigrid.taps import Taps
from hpccov.grid.coefficients import Compact
from hpccov.grid.grid import Grid
from hpccov.grid.labels import Label
from hpccov.grid.partition import Partition
from hpccov.grid.positions import Positions
from hpccov.parallel.scratch import Scratch

Settings = dict[str, Any]
ReadField = Callable[[str, Grid], Compact]

_POSITIONS = ("north", "east", "heading")
_SAMPLED = ("aspect", "helmholtz", "heights", "columns", "normalization")


def describe_setup(setup: Setup) -> tuple[Settings, dict[str, Compact]]:
    """Return what JSON can hold of a set-up, and its fields by name. Collective."""
    recipe, grid = setup.recipe, setup.recipe.grid
    fields = {"std": setup.std, "aspect": setup.aspect, **_name_grid_fields("", recipe)}
    fields |= {
        f"coordinate/{axis}": Compact.of(grid, grid.coordinate(axis)) for axis in grid.placed_axes
    }

    if place := grid.positions:
        for name in () if place.lines else _POSITIONS:
            fields[f"positions/{name}"] = Compact.of(grid, np.nan_to_num(getattr(place, name)))

    def name_once(name: str, field: Compact) -> str:
        known = next((key for key, other in fields.items() if other is field), name)
        fields[known] = field
        return known

    asked = [
        {
            "weight": name_once(f"asked/{n}/weight", part.weight),
            "aspect": name_once(f"asked/{n}/aspect", part.aspect),
            "factor": part.factor,
            "helmholtz": part.helmholtz and name_once(f"asked/{n}/helmholtz", part.helmholtz),
            "similar": [name_once(f"asked/{n}/similar/{m}", s) for m, s in enumerate(part.similar)],
            "coordinates": [
                (a, name_once(f"asked/{n}/coordinate/{a}", c)) for a, c in part.coordinates
            ],
        }
        for n, part in enumerate(setup.asked)
    ]
    branches = [
        _describe_branch(f"branches/{n}/", one, fields) for n, one in enumerate(setup.branches)
    ]
    settings = {
        "shape": grid.shape,
        "periodic": grid.periodic,
        "labels": grid.labels,
        "levels_fall": grid.levels_fall,
        "mesh": grid.stands_for_mesh,
        "positions": place
        and {
            "radius": place.radius,
            "handed": place.handed,
            "lines": place.lines,
            "rotated": place.rotated,
        },
        "method": recipe.method,
        "order": recipe.order,
        "dtype": recipe.dtype.name,
        "tolerance": setup.tolerance,
        "rms_error": setup.rms_error,
        "asked": asked,
        "branches": branches,
        "varies": {name: field.varies for name, field in fields.items()},
    }
    return settings, fields


def _name_grid_fields(group: str, recipe: FilterSettings) -> dict[str, Compact]:
    steps = enumerate(recipe.grid.spacing)
    fields = {f"{group}spacing/{axis}": Compact.of(recipe.grid, step) for axis, step in steps}
    return fields | {f"{group}mask": recipe.present}


def _describe_branch(group: str, branch: Branch, fields: dict[str, Compact]) -> Settings:
    def describe_taps(name: str, taps: Taps) -> Settings:
        fields.update({f"{name}/first": taps.first, f"{name}/weights": taps.weights})
        return {"axis": taps.axis, "layers": taps.layers}

    fields[f"{group}amplitude"], lattices = branch.amplitude, []
    for n, lattice in enumerate(branch.lattices):
        assert lattice.normalization is not None
        lattices.append(describe_taps(f"{group}lattices/{n}", lattice.taps))
        fields[f"{group}lattices/{n}/normalization"] = lattice.normalization
    if lattices:
        fields |= _name_grid_fields(group, branch.recipe)
    return {
        "sampled": branch.sampled and _describe_sampled(f"{group}sampled", branch.sampled, fields),
        "lattices": lattices,
        "similar": [
            describe_taps(f"{group}similar/{n}", t) for n, t in enumerate(branch.similarities)
        ],
        "sums": [
            _describe_sum(f"{group}sums/{n}/", one, fields) for n, one in enumerate(branch.sums)
        ],
    }


def _describe_sampled(group: str, term: SampledTerm, fields: dict[str, Compact]) -> Settings:
    fields |= {f"{group}/{name}": field for name in _SAMPLED if (field := getattr(term, name))}
    for axis, matrix in term.matrices:
        fields[f"{group}/matrix/{axis}"] = Compact.of(term.recipe.grid, matrix, trailing=2)
    return {"levels": term.levels, "matrices": [axis for axis, _ in term.matrices]}


def _describe_sum(group: str, part: TermSum, fields: dict[str, Compact]) -> Settings:
    scales, terms = {f"{group}normalization": part.normalization}, []
    for number, term in enumerate(part.terms):
        name = f"{group}terms/{number}"
        scales[f"{name}/weight"] = term.weight
        fields |= {f"{name}/aspect/{n}": tensor for n, (_, tensor) in enumerate(term.blocks)}
        for axis, matrix in term.matrices:
            fields[f"{name}/matrix/{axis}"] = Compact.of(term.grid, matrix, trailing=2)
        if term.helmholtz is not None:
            fields[f"{name}/helmholtz"] = term.helmholtz
        terms.append(
            {
                "levels": term.levels,
                "blocks": [axes for axes, _ in term.blocks],
                "steps": float(term.steps) if np.isfinite(term.steps) else None,
                "matrices": [axis for axis, _ in term.matrices],
                "one_sided": term.one_sided,
            }
        )
    for name, scale in scales.items():
        fields |= {f"{name}/column": scale.upright, f"{name}/plane": scale.plane}
    return {"thinnest": part.hierarchy.thinnest, "margins": part.hierarchy.margins, "terms": terms}


def bare_grid(settings: Settings, comm: MPI.Intracomm) -> Grid:
    """Return a grid of the shape that a set-up was made for. Collective."""
    grid = Grid(settings["shape"], periodic=settings["periodic"], comm=comm)
    if settings.get("mesh"):
        points = Partition.balanced(grid.shape[-1:], (False,), comm.size).edges
        grid = grid.on(Partition((*((0, n) for n in grid.shape[:-1]), *points), grid.periodic))
        grid.stands_for_mesh = True
    return grid


def read_positions(settings: Settings, read: ReadField, grid: Grid) -> Positions | None:
    """Return where the columns of that grid lie, if the set-up knew. Collective."""
    if not (entry := settings.get("positions")):
        return None
    if entry["lines"]:
        lat, lon = map(np.array, entry["lines"])
        lines = Positions.of_lines(lat, lon, grid.local_slices, entry["radius"])
        return replace(lines, rotated=entry.get("rotated", False))
    plane = (0,) * (grid.ndim - 2)
    north, east, heading = (read(f"positions/{name}", grid).values[plane] for name in _POSITIONS)
    return Positions(north, east, entry["radius"], heading, entry["handed"])


def read_grid(settings: Settings, read: ReadField, bare: Grid) -> Grid:
    """Return the grid that a set-up was made for, with the partition of `bare`. Collective."""
    grid = _read_spacing("", read, bare.on(bare.partition))
    grid.positions = read_positions(settings, read, grid)
    if labels := settings.get("labels"):
        grid = grid.with_labels([Label(*label) for label in labels])
    names = {axis: f"coordinate/{axis}" for axis in range(grid.ndim)}
    grid = grid.with_coordinates(
        {
            axis: read(name, grid).values
            for axis, name in names.items()
            if name in settings["varies"]
        }
    )
    grid.levels_fall = bool(settings.get("levels_fall"))
    return grid


def _read_spacing(group: str, read: ReadField, grid: Grid) -> Grid:
    return grid.with_spacing([read(f"{group}spacing/{n}", grid).values for n in range(grid.ndim)])


def _read_mask(group: str, read: ReadField, grid: Grid) -> Compact:
    present = read(f"{group}mask", grid)
    return present.with_values(present.values > 0)


def rebuild_setup(settings: Settings, read: ReadField, grid: Grid, dtype: np.dtype) -> Setup:
    """Return the set-up that a file of any format describes. Collective."""
    present, known = _read_mask("", read, grid), dict[str, Compact]()
    sampled = any(entry.get("sampled") for entry in settings.get("branches", ()))
    method, positions = settings["method"], grid.positions if sampled else None
    recipe = FilterSettings(grid, method, settings["order"], dtype, present, Scratch(), positions)

    def read_once(name: str) -> Compact:
        return known[name] if name in known else known.setdefault(name, read(name, grid))

    if "branches" in settings:
        branches = [
            _read_branch(f"branches/{n}/", entry, read, recipe, settings["varies"])
            for n, entry in enumerate(settings["branches"])
        ]
        asked = [
            AskedGaussian(
                read_once(entry["weight"]),
                read_once(entry["aspect"]),
                entry["factor"],
                entry["helmholtz"] and read_once(entry["helmholtz"]),
                [read_once(name) for name in entry["similar"]],
                [(axis, read_once(name)) for axis, name in entry["coordinates"]],
            )
            for entry in settings["asked"]
        ]
    else:
        # Format 1 is a single sum, at the file's root. It tells its shape only if that is one term.
        part, one = _read_sum("", settings, read, recipe, settings["varies"]), Compact.of(grid, 1.0)
        branches, (first, *others) = [Branch(one, [part])], part.terms
        gaussian = not others and first.helmholtz is None and np.isinf(first.steps)
        asked = [AskedGaussian(one, read_once("aspect"), 1.0, None, [], [])] if gaussian else []
    return Setup(
        recipe,
        branches,
        read_once("std"),
        read_once("aspect"),
        settings["tolerance"],
        asked,
        settings.get("rms_error"),
    )


def _read_branch(
    group: str, entry: Settings, read: ReadField, recipe: FilterSettings, names: Settings
) -> Branch:
    def read_taps(name: str, described: Settings, grid: Grid) -> Taps:
        first, weights = read(f"{name}/first", grid), read(f"{name}/weights", grid)
        first = first.with_values(first.values.astype(int))
        return Taps(described["axis"], described["layers"], first, weights)

    grid, lattices = recipe.grid, []
    similar = [
        read_taps(f"{group}similar/{n}", own, grid) for n, own in enumerate(entry["similar"])
    ]
    amplitude = read(f"{group}amplitude", grid)
    for n, own in enumerate(entry["lattices"]):
        taps = read_taps(f"{group}lattices/{n}", own, grid)
        lattices.append(Lattice(taps, read(f"{group}lattices/{n}/normalization", grid)))
        grid = taps.lattice
    if lattices:
        grid = _read_spacing(group, read, grid)
        recipe = replace(recipe, grid=grid, present=_read_mask(group, read, grid))
    sums = [
        _read_sum(f"{group}sums/{n}/", own, read, recipe, names)
        for n, own in enumerate(entry["sums"])
    ]
    own = entry.get("sampled")
    sampled = own and _read_sampled(f"{group}sampled", own, read, recipe, names)
    return Branch(amplitude, sums, lattices, similar, sampled)


def _read_matrices(group: str, entry: Settings, read: ReadField, grid: Grid) -> Any:
    return tuple(
        (axis, read(f"{group}/matrix/{axis}", grid).values[(0,) * grid.ndim])
        for axis in entry.get("matrices", ())
    )


def _read_sampled(
    group: str, entry: Settings, read: ReadField, recipe: FilterSettings, names: Settings
) -> SampledTerm:
    fields: Any = {
        name: read(key, recipe.grid) if (key := f"{group}/{name}") in names else None
        for name in _SAMPLED
    }
    matrices = _read_matrices(group, entry, read, recipe.grid)
    return SampledTerm(recipe, matrices=matrices, levels=tuple(entry["levels"]), **fields)


def _read_sum(
    group: str, entry: Settings, read: ReadField, recipe: FilterSettings, names: Settings
) -> TermSum:
    def read_scale(name: str, grid: Grid) -> Scale:
        return Scale(read(f"{name}/column", grid).values, read(f"{name}/plane", grid))

    margins = tuple((margin, pad) for margin, pad in entry.get("margins", ()))
    hierarchy, terms = Hierarchy(recipe.grid.partition, tuple(entry["thinnest"]), margins), []
    for number, own in enumerate(entry["terms"]):
        levels, name = tuple(own["levels"]), f"{group}terms/{number}"
        grid = recipe.grid.on(hierarchy.partition(levels))
        blocks = [
            (tuple(axes), read(f"{name}/aspect/{n}", grid)) for n, axes in enumerate(own["blocks"])
        ]
        term = Term(
            recipe, levels, blocks, read_scale(f"{name}/weight", grid), own["steps"] or np.inf
        )
        term.one_sided = own.get("one_sided", True)
        term.matrices = _read_matrices(name, own, read, grid)
        if f"{name}/helmholtz" in names:
            term.helmholtz = read(f"{name}/helmholtz", grid)
        terms.append(term)
    return TermSum(recipe, hierarchy, terms, read_scale(f"{group}normalization", recipe.grid))
