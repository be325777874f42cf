"""Which variables of a file, and which of their fields, the user has chosen."""

from collections.abc import Container, Iterable, Mapping, Sequence

from hpccov.errors import InputError
from hpccov.io.fields.axes import Axes, parse_pairs
from hpccov.io.formats.source import Source

Selection = str | Mapping[str, int | str] | None
Names = str | Sequence[str] | None


def parse_selection(axes: Axes, select: Selection) -> dict[str, int]:
    """Return the index on each dimension that "time=0,level=3", or such a mapping, names."""
    chosen: dict[str, int] = {}
    for name, index in parse_pairs(select, "`select`", "time=0,level=3").items():
        dim = axes.dimension(name)
        size = axes.variable.sizes[dim]
        refuse_cuts([dim], (axes.y, axes.x), "which is a horizontal axis")
        if not (index.isdecimal() and int(index) < size):
            raise InputError(f"`select` {name} takes an index from 0 to {size - 1}, not {index}")
        if chosen.setdefault(dim, int(index)) != int(index):
            raise InputError(f"`select` gives {dim} two indices")
    return chosen


def refuse_cuts(
    chosen: Iterable[str], kept: Container[str | None], why: str = "along which the covariance acts"
) -> None:
    """Refuse a selection on any of the dimensions that must be `kept` whole."""
    if cut := [dim for dim in chosen if dim in kept]:
        raise InputError(f"`select` cannot cut {cut[0]}, {why}")


def choose_variables(source: Source, names: Names) -> list[str]:
    """Return the variables named in a list or with commas, or else the file's only field."""
    if names:
        words = (names if isinstance(names, str) else ",".join(names)).split(",")
        return list(dict.fromkeys(source.variable(word.strip()).name for word in words))
    fields = [variable.name for variable in source.fields()]
    if len(fields) != 1:
        raise InputError(
            f"choose a variable with `var`; {source.path} has {', '.join(fields) or 'no field'}"
        )
    return fields


def choose_variable(source: Source, name: Names) -> str:
    """`choose_variables`, where only one will do."""
    first, *others = choose_variables(source, name)
    if others:
        raise InputError(f"`var` takes one variable here, not {1 + len(others)}")
    return first
