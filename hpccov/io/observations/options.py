"""What the user says about a file of observations."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Request:
    """One field a command-line flag, described there; None leaves the choice to the reader."""

    value: str | None = None
    columns: tuple[str, ...] | None = None
    lat: str | None = None
    lon: str | None = None
    coordinates: tuple[str, ...] | None = None
    position_unit: str | None = None
    vertical: str | None = None
    type: str | None = None
    level: str | None = None
    where: tuple[str, ...] = ()
    qc: str | None = None
    missing: tuple[str, ...] | None = None
    encoding: str | None = None
    decimal: str | None = None
    error: str | None = None
    error_variance: str | None = None
    members: str | None = None
    needs_errors: bool = False
    needs_members: bool = False
    uses_levels: bool = False
