"""Marks the tests whose outcome rests most on the MPI, HDF5, PETSc or SLURM beneath them."""

from pathlib import Path

import pytest

HERE = Path(__file__).parent
STACK = [
    "adapters",
    "analysis/variational",
    "cli",
    "compiling",
    "io",
    "parallel",
    "smoother",
    "test_slurm.py",
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if any(item.path.is_relative_to(HERE / part) for part in STACK):
            item.add_marker("stack")
