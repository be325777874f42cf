"""Spatial covariance and smoothing operators for data assimilation, on MPI."""

import re
from importlib import import_module
from pathlib import Path

from hpccov.former_names import keep_former_names
from hpccov.parallel.mpi_library import explain_missing_mpi

__version__ = "0.1.0"

# Names load on first use, so that `hpccov --help` starts neither MPI nor numba.
_STUB = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_MODULE_OF = {name: home for home, name in re.findall(r"^from (\S+) import \W*(\w+)", _STUB, re.M)}

keep_former_names()

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'hpccov' has no attribute {name!r}")
    with explain_missing_mpi():
        return getattr(import_module(_MODULE_OF[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
