"""TOML tables whose faults are named: the file, the key, and the nearest right spelling."""

from __future__ import annotations

import codecs
import math
import re
import tomllib
from collections.abc import Iterable
from typing import Any

from hpccov.errors import InputError
from hpccov.parallel.atomic_output import PathLike
from hpccov.units import suggestion

_MOST_BYTES = 2**20
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
    list: "a list",
    dict: "a table",
}


class TomlTable:
    """One table, which may hold only `keys`. Messages call its entries `prefix` + key."""

    def __init__(self, entries: dict[str, Any], prefix: str, keys: Iterable[str]) -> None:
        self.entries, self.prefix = entries, prefix
        allowed = list(keys)
        for key in entries:
            if key not in allowed:
                raise InputError(
                    f"{self.name(key)} is an unknown key{suggestion(key, allowed)}; "
                    f"the keys here are {', '.join(allowed)}"
                )

    def __contains__(self, key: str) -> bool:
        return key in self.entries

    def name(self, key: str) -> str:
        return self.prefix + key

    def get(self, key: str, *types: type, default: Any = None) -> Any:
        """Return an entry of one of `types`, where a whole number also serves as a float."""
        if key not in self.entries:
            return default
        value = self.entries[key]
        if type(value) is int and float in types and int not in types:
            return float(value) if abs(value) < 1e308 else math.inf
        if type(value) not in types:
            wanted = " or ".join(_TYPE_NAMES[kind] for kind in types)
            raise InputError(f"{self.name(key)} must be {wanted}, not {value!r:.60}")
        return value

    def require(self, key: str, *types: type) -> Any:
        if key not in self.entries:
            raise InputError(f"{self.name(key)} is missing")
        return self.get(key, *types)

    def number(self, key: str, least: float = -math.inf, most: float = math.inf) -> float | None:
        """Return a finite number within limits, or None."""
        value = self.get(key, float)
        if value is not None and not (least <= value <= most and math.isfinite(value)):
            limits = f" from {least:g} to {most:g}" if most < math.inf else f", at least {least:g}"
            limits = limits if least > -math.inf else ""
            raise InputError(f"{self.name(key)} must be a finite number{limits}, not {value:g}")
        return value

    def choice(self, key: str, choices: Iterable[str]) -> str | None:
        """Return one of `choices`, written in any letter case, or None."""
        value, allowed = self.get(key, str), list(choices)
        if value is not None and value.lower() not in allowed:
            raise InputError(
                f"{self.name(key)} cannot be {value!r}{suggestion(value, allowed)}; "
                f"choose from {', '.join(allowed)}"
            )
        return value and value.lower()

    def table(self, key: str, keys: Iterable[str]) -> TomlTable:
        """Return a table within this one, empty if it is absent."""
        return TomlTable(self.get(key, dict, default={}), f"{self.name(key)}.", keys)

    def tables(self, key: str, keys: Iterable[str]) -> list[TomlTable]:
        """Return a list of tables; a single table counts as a list of one."""
        value, allowed = self.get(key, list, dict, default=[]), list(keys)
        if isinstance(value, dict):
            return [self.table(key, allowed)]
        if not all(isinstance(item, dict) for item in value):
            raise InputError(f"{self.name(key)} must be tables, not {value!r:.60}")
        return [TomlTable(t, f"{self.name(key)}[{n}].", allowed) for n, t in enumerate(value, 1)]


def read_toml(path: PathLike) -> tuple[str, dict[str, Any]]:
    """Return a file's text and its content. It may be UTF-16, or have a byte-order mark."""
    try:
        with open(path, "rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > _MOST_BYTES:
        raise InputError(f"{path} is no TOML model: it is larger than 1 MiB")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_advice(text, error)}") from None
    # Another code page does no harm in comments.
    if "\ufffd" in str(content):
        raise InputError(f"{path} has a name that is not UTF-8; save it as UTF-8")
    return text, content


def _advice(text: str, error: ValueError) -> str:
    match = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(match[1]) - 1].strip() if match else ""
    if "\xa0" in line:
        return "; it has a no-break space"
    if "=" in line and '"' not in line and "overwrite" not in str(error):
        return f': {line!r:.80}; text needs straight quotes, as in length = "300km"'
    return f": {line!r:.80}" if line else ""
