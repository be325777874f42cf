"""Programs that import from the paths of earlier releases."""

from importlib import import_module

import pytest

import hpccov as hc
from tests.support import ROOT, launch

ROWS = [line.split() for line in (ROOT / "hpccov/former_names.tsv").read_text().splitlines()]

RELEASED_IMPORTS = """
from hpccov.analysis.likelihood import Limits
from hpccov.analysis.network import longitude_span
from hpccov.analysis.screening import THRESHOLD, screened_fit
from hpccov.analysis.sites import Network
from hpccov.cli.main import main
from hpccov.filters.diffusion import DiffusionFilter
from hpccov.filters.ladder import Hierarchy
from hpccov.filters.line import LineFilter
from hpccov.io import netcdf
from hpccov.io.field import Field
from hpccov.io.observations import Observations, Request, read_observations
from hpccov.io.units import METRES_PER_DEGREE, parse_distance
from hpccov.parallel.plan import Plan, Windows, halo_windows, points
import hpccov.scattered.smoother
import hpccov as hc

assert hpccov.scattered.smoother.Smoother is hc.Smoother and LineFilter is hc.LineFilter
print(parse_distance("3km"), netcdf.writing.__name__)
"""


def test_the_imports_of_released_programs_work_in_a_new_process():
    done = launch(0, "-c", RELEASED_IMPORTS)
    assert done.stdout == "3000.0 create_file\n", done.stderr


def test_every_former_name_leads_to_its_successor():
    for old, *words in ROWS:
        module = import_module(f"hpccov.{old}")
        homes = [import_module(f"hpccov.{word}") for word in words if "=" not in word]
        for former, now in (word.split("=") for word in words if "=" in word):
            assert getattr(module, former) in [getattr(home, now, None) for home in homes]


def test_a_name_that_never_was_is_not_found():
    assert import_module("hpccov.parallel.grid").Grid is hc.Grid
    with pytest.raises(ImportError):
        from hpccov.parallel.grid import Mesh  # noqa: F401
    with pytest.raises(ImportError):
        import_module("hpccov.scattered.nothing")
