"""Which column holds what: by keyword, else by the format's convention, else by its usual name."""

from fnmatch import fnmatchcase

from hpccov.errors import InputError
from hpccov.io.observations import column_names as names
from hpccov.io.observations.level_evidence import find_level_column
from hpccov.io.observations.levels import holds_levels
from hpccov.io.observations.options import Request
from hpccov.io.observations.table import Column, Table
from hpccov.units import kind_of


def position_columns(table: Table, request: Request) -> tuple[list[Column], bool]:
    """Return (latitude, longitude) or planar columns in array order, and whether the former."""
    if request.coordinates:
        return [table.named(name, "`coordinates`") for name in request.coordinates[::-1]], False
    pair = [
        table.named(given, keyword) if given else table.usual(usual, keyword)
        for given, usual, keyword in request.position_choices()[0]
    ]
    if pair[0] and pair[1]:
        return [pair[0], pair[1]], True
    if pair[0] or pair[1] or not table.usual(names.PLANAR[0], "`coordinates`"):
        raise InputError(names.lack_of_position(table.path, (c.name for c in table.columns)))
    value = table.named(request.value, "`value`") if request.value else table.roles.get("value")
    planar: list[Column] = []
    for usual in names.PLANAR:
        column = table.usual(usual, "`coordinates`", but=value)
        # The last column of x, y or of x, y, z is the value.
        if column is None or (planar and not value and not _free_columns(table, [*planar, column])):
            break
        planar.append(column)
    return planar[::-1], False


def value_column(table: Table, request: Request, positions: list[Column]) -> Column:
    if request.value and table.format not in ("netCDF", "IODA"):
        return table.named(request.value, "`value`")
    if "value" in table.roles:
        return table.roles["value"]
    taken = [*positions, *member_columns(table, request)] if request.members else positions
    free = _free_columns(table, taken)
    choices = [column for column in free if column.is_called(names.GENERIC_VALUE)] or free
    choices = choices or [column for column in table.columns if column not in positions]
    if len(choices) != 1:
        raise InputError(
            f"choose the column of {table.path} with `value`: "
            + (names.list_items(column.name for column in choices) or "it has only positions")
        )
    return choices[0]


def vertical_column(table: Table, request: Request, value: Column) -> Column | None:
    if request.vertical:
        return table.named(request.vertical, "`vertical`")
    # An axis with no variable only counts, whatever it is called.
    others = [c for c in table.columns if c is not value and (c.dims or c not in table.extra_axes)]
    usual = [c for name in names.VERTICAL for c in others if c.is_called(name)]
    found = (c for c in (*usual, *(c for c in others if c.positive)) if holds_levels(c))
    if "vertical" in table.roles:
        return table.roles["vertical"]
    known, other = next(found, None), find_level_column(table, others)
    # Levels of pressure go before a height, which may be that of the station.
    if known and other and known.is_called(names.VERTICAL[-1]):
        return other if kind_of(other.units) == "pressure" else known
    return known or other


def error_column(table: Table, request: Request, value: Column) -> tuple[Column | None, bool]:
    """Return the column of observation errors, and whether it holds variances."""
    if request.error_variance:
        return table.named(request.error_variance, "`error_variance`"), True
    own = {names.key(value.name) + ending for ending in ("error", "err", "sigma", "uncertainty")}
    column = (
        (table.named(request.error, "`error`") if request.error else None)
        or table.roles.get("error")
        or next((column for column in table.columns if names.key(column.name) in own), None)
    )
    if column is None and not request.needs_own_errors:
        column = table.usual(names.ERROR, "`error`", but=value)
        column = column or table.usual(names.VARIANCE, "`error_variance`", but=value)
    return column, column is not None and (column.is_variance or column.is_called(names.VARIANCE))


def member_columns(table: Table, request: Request) -> list[Column]:
    pattern = request.members
    if table.members and (not pattern or table.members[0].name == f"{pattern}_1"):
        return table.members
    if not pattern:
        found = [column for column in table.columns if column.is_called(names.MEMBER)]
    elif "," in pattern:
        found = [table.named(name.strip(), "`members`") for name in pattern.split(",")]
    else:
        found = [column for column in table.columns if _is_member(column.name, pattern)]
    if not found:
        wanted = f'fits `members="{pattern}"`' if pattern else "is named like member_1, member_2"
        raise InputError(
            f"{table.path} has no ensemble: no column {wanted}. Give `members` a prefix, a "
            f"pattern or a list from {names.list_items(column.name for column in table.columns)}"
        )
    return found


def _is_member(name: str, pattern: str) -> bool:
    if any(wildcard in pattern for wildcard in "*?["):
        return fnmatchcase(name.casefold(), pattern.casefold())
    name, prefix = names.key(name), names.key(pattern)
    return name.startswith(prefix) and name[len(prefix) :].isdigit()


def _free_columns(table: Table, taken: list[Column]) -> list[Column]:
    """The numeric columns that have no other evident purpose."""
    return [
        column
        for column in table.columns
        if column not in taken
        and not any(map(column.is_called, names.NOT_VALUES))
        and column.is_numeric()
    ]
