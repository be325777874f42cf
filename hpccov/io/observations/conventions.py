"""The roles that IODA, Argo and CF give to the variables of a netCDF file."""

import re

from hpccov.io.formats.variable import Variable
from hpccov.io.observations.table import ArrayColumn, Column, Table

# Before JEDI has run: NCEP's marks up to 3 are the usable ones, and GSI has flags of its own.
_EARLIER_QC = {
    "PreQC": (0, 1, 2, 3),
    "QualityMarker": (0, 1, 2, 3),
    "GsiEffectiveQC": (0,),
    "GsiUseFlag": (1,),
    "PreUseFlag": tuple(range(100)),
}
# Good, probably good, changed and estimated; and 0, for not checked.
_ARGO_QC = (0, 1, 2, 5, 8)
_BAD_MEANING = re.compile("bad|fail|reject|erroneous|invalid|missing", re.IGNORECASE)


def give_ioda_roles(table: Table, columns: dict[str, Column], variable: str) -> None:
    table.format = "IODA"
    groups = {
        name.partition("/")[0]: column
        for name, column in columns.items()
        if name.partition("/")[2] == variable
    }

    def numbered(pattern: str) -> list[Column]:
        found = (group for group in groups if re.fullmatch(pattern, group, re.IGNORECASE))
        return [groups[group] for group in sorted(found, key=lambda g: (len(g), g))]

    # A number after a group's name is an outer loop, of which the last has the last word.
    if errors := numbered("ObsError") or numbered(r"EffectiveError\d*"):
        table.roles["error"] = errors[-1]
    if "ObsType" in groups:
        table.roles["type"] = groups["ObsType"]
    verdicts = numbered(r"EffectiveQC\d*") or numbered(r"(FortranQC|QCflags)\d*")
    final = [(column, (0,)) for column in verdicts[-1:]]
    table.checks = [*final] or [(groups[g], good) for g, good in _EARLIER_QC.items() if g in groups]
    if table.checks:
        table.roles["qc"] = table.checks[0][0]
    # hofx0_N are the members before the analysis, and hofx1_N those after it.
    table.members = table.members or numbered(r"hofx0_\d+") or numbered(r"hofx\d*_\d+")


def give_station_roles(table: Table, columns: dict[str, Column], value: Variable) -> None:
    """Find the value's quality flags, and which of them are good if the file says."""
    by_name = {name.upper(): column for name, column in columns.items()}
    name = value.name.upper()
    listed = (columns.get(word) for word in value.text("ancillary_variables").split())
    flagged = (column for column in listed if isinstance(column, ArrayColumn) and column.labels)
    flags = by_name.get(f"{name}_QC") or by_name.get(f"{name}_QUALITY_CONTROL")
    if (flags := flags or next(flagged, None)) is None or not flags.is_numeric():
        return
    table.roles["qc"] = flags
    if {"JULD", "POSITION_QC"} <= by_name.keys() or "N_PROF" in value.dims:
        pressure = "PRES_ADJUSTED" if name.endswith("_ADJUSTED") else "PRES"
        others = (by_name.get(f"{other}_QC") for other in (pressure, "POSITION", "JULD"))
        table.checks = [(c, _ARGO_QC) for c in (flags, *others) if c and c.is_numeric()]
        if pressure in by_name and pressure != name:
            table.roles["vertical"] = by_name[pressure]
        modes = by_name.get("DATA_MODE")
        if f"{name}_ADJUSTED" in by_name and modes and {"A", "D"} & set(modes.texts()):
            table.warnings.append(
                f"{value.name} is raw, and some profiles have been calibrated: "
                f'`value="{value.name}_ADJUSTED"` takes those'
            )
    elif isinstance(flags, ArrayColumn):
        good = [int(code) for code, word in flags.labels.items() if not _BAD_MEANING.search(word)]
        table.checks = [(flags, tuple(good))] if 0 < len(good) < len(flags.labels) else []
