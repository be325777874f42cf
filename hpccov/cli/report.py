"""What a command says: its summary on standard output; warnings and progress on standard error."""

import argparse
import json
import logging
import math
import re
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.errors import InputWarning
from hpccov.parallel.progress import LOG

WIDTH = 100


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    """Print on rank 0 one JSON object, or a line for each entry, and more for a long one."""
    if MPI.COMM_WORLD.rank == 0:
        plain = _plain(summary)
        shown = _drop_warnings(plain)
        lines = (line for key, value in shown.items() for line in _lay_out(f"{key}:", value, ""))
        print(json.dumps(plain) if as_json else "\n".join(lines), flush=True)


@contextmanager
def print_notices(parser: argparse.ArgumentParser) -> Iterator[None]:
    """Print the library's warnings and progress on rank 0, with flags in place of keywords."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any) -> None:
        text = f"warning: {spell_flags(str(message), parser)}"
        if MPI.COMM_WORLD.rank == 0 and text not in said:
            print(text, file=sys.stderr, flush=True)
        said.add(text)

    handler, level = logging.StreamHandler(sys.stderr), LOG.level
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)


def spell_flags(text: str, parser: argparse.ArgumentParser) -> str:
    """Turn `like` into --like, and `select="time=0"` into --select time=0."""
    flags = {a.dest: a.option_strings[0] for a in parser._actions if a.option_strings}
    flags |= {flag[2:].replace("-", "_"): flag for flag in parser._option_string_actions}

    def spell(match: re.Match[str]) -> str:
        if match[1] not in flags:
            return match[0]
        return flags[match[1]] + (f" {match[3]}" if match[3] else "")

    return re.sub(r"""`(\w+)(?:=(["']?)([^`]*)\2)?`""", spell, text)


def _drop_warnings(summary: dict[str, Any]) -> dict[str, Any]:
    """A person has read them on standard error already."""
    return {
        key: _drop_warnings(value) if isinstance(value, dict) else value
        for key, value in summary.items()
        if key != "warnings"
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None  # JSON has no NaN.
    return value if isinstance(value, str | int | float | None) else str(value)


def _lay_out(label: str, value: Any, indent: str) -> list[str]:
    """Return an entry on one line if it fits, and otherwise its parts beneath it."""
    line, deeper = f"{indent}{label} {_words(value)}", indent + "  "
    if len(line) <= WIDTH:
        return [line]
    if isinstance(value, dict):
        parts = [(f"{key}:", item) for key, item in value.items()]
    elif isinstance(value, list) and any(isinstance(item, dict) for item in value):
        parts = [(f"{number}:", item) for number, item in enumerate(value, 1)]
    else:
        return textwrap.wrap(
            line, WIDTH, subsequent_indent=deeper, break_long_words=False, break_on_hyphens=False
        )
    return [indent + label, *(row for part in parts for row in _lay_out(*part, deeper))]


def _round_number(value: float) -> str:
    """Return four digits, or more where that keeps a tenth of a unit, as for a pressure."""
    if 100 <= abs(value) < 1e7:
        return f"{value:.1f}".removesuffix(".0")
    return f"{value:.4g}"


def _words(value: Any, nested: bool = False) -> str:
    if isinstance(value, dict):
        text = ", ".join(f"{key} {_words(item, True)}" for key, item in value.items())
    elif isinstance(value, list):
        text = ", ".join(_words(item, True) for item in value)
    else:
        return _round_number(value) if isinstance(value, float) else str(value)
    return f"({text})" if nested else text or "none"
