"""What a command says: its summary on standard output; warnings and progress on standard error."""

import json
import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    """Print on rank 0 one JSON object, or a line for each entry."""
    if MPI.COMM_WORLD.rank == 0:
        plain = _plain(summary)
        lines = (f"{key}: {_words(value)}" for key, value in plain.items())
        print(json.dumps(plain) if as_json else "\n".join(lines), flush=True)


def warn(text: str) -> None:
    """Print a warning, on rank 0 only."""
    if MPI.COMM_WORLD.rank == 0:
        print(f"warning: {text}", file=sys.stderr, flush=True)


class Progress:
    """Call it with (label, done, total). Rank 0 shows that, once work has lasted a few seconds."""

    def __init__(self) -> None:
        self._due = time.monotonic() + 3
        # A log keeps every line, so it gets fewer.
        self._interval = 2 if sys.stderr.isatty() else 10

    def __call__(self, label: str, done: int, total: int) -> None:
        if MPI.COMM_WORLD.rank == 0 and time.monotonic() >= self._due:
            self._due = time.monotonic() + self._interval
            print(f"{label}: {done} of {total}", file=sys.stderr, flush=True)


class Stopwatch:
    """Adds up the seconds spent under each of some names."""

    def __init__(self, *names: str) -> None:
        self._seconds = dict.fromkeys(names, 0.0)

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[name] += time.perf_counter() - start

    def seconds(self, comm: MPI.Intracomm) -> dict[str, float]:
        """Return the slowest rank's total for each name. Collective."""
        return {n: round(comm.allreduce(s, op=MPI.MAX), 4) for n, s in self._seconds.items()}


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


def _words(value: Any, nested: bool = False) -> str:
    if isinstance(value, dict):
        text = ", ".join(f"{key} {_words(item, True)}" for key, item in value.items())
    elif isinstance(value, list):
        text = ", ".join(_words(item, True) for item in value)
    else:
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    return f"({text})" if nested else text or "none"
