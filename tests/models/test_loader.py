"""What a TOML model says, and the shapes that it gives on a grid."""

from contextlib import ExitStack

import numpy as np
import pytest
from mpi4py import MPI

import hpccov
from hpccov.errors import InputError
from hpccov.io.formats.source import open_source
from hpccov.models.loader import ModelRecipe
from hpccov.models.schema import read_model
from tests.io.files import DEGREE, LAT, LEVELS, LON, lat_lon, levels, noise, write

SHAPE = '[[shape]]\nlength = "200km"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            '[[shape]]\nlenght = "3km"',
            r"shape\[1\].lenght is an unknown key \(did you mean 'length'",
        ),
        ("[[shapes]]", "did you mean 'shape'"),
        ("[[shape]]\nlength = 300", r"shape\[1\].length needs a unit: write 300km"),
        ("[[shape]]\nlength = 300km", "line 2.*needs straight quotes"),
        ("[[shape]]\nlength = [1, 2]", "length must be text in quotes"),
        ('[[shape]]\nlength = "-3km"', "is negative"),
        ('length = "3km"', r"belongs under a \[\[shape\]\]"),
        (SHAPE + "std = 2", "std belongs at the top"),
        (SHAPE + SHAPE + "weight = -1", r"shape\[2\].weight must be a finite number, at least 0"),
        (SHAPE + 'kind = "maturn"', "did you mean 'matern'"),
        (SHAPE + "nu = 1", 'nu needs kind = "matern"'),
        (SHAPE + 'vertical_length = "3h"', "a unit of time"),
        (SHAPE + 'along_wind = { u = "u" }', "along_wind.v is missing"),
        (SHAPE + 'along_wind = { u = "u", v = "v", speed = 5 }', "write 5m/s"),
        (SHAPE + 'along_wind = { u = "u", v = "v", stretch = 1e3 }', "from 1 to 100"),
        (SHAPE + 'moving_with_wind = { u = "u", v = "v" }', "needs a time_length"),
        (SHAPE + 'aspect = { xx = 1, unit = "km" }', "not both"),
        ("[shape.aspect]\nxx = 1", "shape.aspect.unit is missing"),
        ("order = 2.5\n" + SHAPE, "order must be a whole number"),
        ("std = true\n" + SHAPE, "std must be a number"),
        ('std = "1.5"\n' + SHAPE, "without quotes"),
        ("version = 3\nnovelty = 1", "needs a newer hpccov"),
        (SHAPE * 65, "1 to 64"),
        ("", "1 to 64"),
    ],
    ids=range(24),
)
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_model(tmp_path / "m.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_saved_on_windows(tmp_path, encoding):
    (tmp_path / "m.toml").write_text("# 4°\n" + SHAPE, encoding, newline="\r\n")
    assert read_model(tmp_path / "m.toml").terms[0].lengths["x"] == (200e3, "distance")


FLAT = np.ones((LAT.size, LON.size))
HOLED = np.where(np.arange(LON.size) == 3, np.nan, FLAT)
VARIABLES = {
    **lat_lon(LAT[::-1]),
    **levels(),
    "time": ("time", [0, 3, 6], {"units": "hours since 2020-01-01"}),
    "t": ("time lev lat lon", noise(3, 6)),
    "u": ("lat lon", 6 * FLAT, {"units": "m s-1"}),
    "v": ("lon lat", 800 * FLAT.T, {"units": "cm/s"}),
    "gusts": ("time lat lon", [0 * FLAT, FLAT, 2 * FLAT]),
    "scale": ("lev", np.arange(1.0, 7), {"units": "km"}),
    "height": ("lev lat lon", 500 * np.arange(6)[:, None, None] * FLAT, {"units": "gpm"}),
    "slope": ("lat lon", LAT[:, None] * FLAT),
    "holed": ("lat lon", HOLED),
}


@pytest.fixture
def arguments(tmp_path, monkeypatch):
    """What a model hands to Covariance: (grid, components, std, mask)."""
    data = write(tmp_path / "in.nc", VARIABLES)

    def record(grid, shape, std, mask):
        return grid, shape.components(grid.ndim), std, mask

    monkeypatch.setattr("hpccov.models.loader.Covariance", record)

    def of(text, number=0):
        (tmp_path / "m.toml").write_text(text)
        with ExitStack() as stack:
            recipe = ModelRecipe(read_model(tmp_path / "m.toml"), MPI.COMM_SELF, stack)
            field = recipe.field(stack.enter_context(open_source(data)), "t")
            return recipe.covariance(field, number, None)

    return of


def cells(grid, component, axis):
    return np.sqrt(component.aspect[..., axis, axis]) / grid.spacing[axis]


def test_units_may_differ_between_shapes(arguments):
    second = '[[shape]]\nweight = 3\nx_length = "2cells"\nvertical_length = "1.5levels"'
    grid, (wide, narrow), _, _ = arguments(SHAPE + 'vertical_length = "150hPa"\n' + second)
    assert (wide.weight, narrow.weight) == (0.25, 0.75)
    np.testing.assert_allclose(cells(grid, wide, 0).ravel(), -150 / np.gradient(LEVELS))
    np.testing.assert_allclose(cells(grid, wide, 1), 200e3 / DEGREE)
    for axis, expected in enumerate([1.5, 0, 2]):
        np.testing.assert_allclose(cells(grid, narrow, axis), expected)


def test_heights_of_levels_may_be_a_field(arguments):
    grid, (part,), _, _ = arguments(SHAPE + 'vertical_length = "1km"\n[grid]\nlevels = "height"')
    np.testing.assert_allclose(cells(grid, part, 0), 2)


def test_lengths_that_change_with_level_make_it_an_axis_with_no_correlation(arguments):
    grid, (part,), _, _ = arguments('[shape]\nlength = { var = "scale", scale = 100 }')
    assert grid.shape == (6, 24, 32)
    np.testing.assert_allclose(part.aspect[4, 0, 0], np.diag([0, 500e3, 500e3]) ** 2)


def test_a_north_east_wind_on_descending_latitudes(arguments):
    _, (part,), _, _ = arguments(SHAPE + 'along_wind = { u = "u", v = "v", stretch = 3 }')
    along = np.array([-0.8, 0.6])
    np.testing.assert_allclose(part.aspect[5, 5] @ along, 400e3**2 * along)


def test_the_tilt_in_time(arguments):
    moving = 'time_length = "6h"\nmoving_with_wind = { u = "u", v = "v" }'
    grid, (part,), _, _ = arguments(SHAPE + moving)
    assert grid.spacing[0].item() == 3 * 3600
    np.testing.assert_allclose(part.aspect[0, 5, 5, 0], (6 * 3600) ** 2 * np.array([1, -8, 6]))


def test_a_gradient_shortens_across_itself(arguments):
    _, (part,), _, _ = arguments(SHAPE + 'across_gradient = { var = "slope", change = 1 }')
    across = 1 / (1 / 200e3**2 + 1 / DEGREE**2)
    np.testing.assert_allclose(part.aspect[5, 5], np.diag([across, 200e3**2]))


def test_smoothing_takes_noise_out_of_a_gradient(arguments):
    across = SHAPE + 'across_gradient = { var = "t", change = 1%s }'
    rough, smooth = (arguments(across % more)[1][0] for more in ("", ', smoothing = "300km"'))
    assert np.median(np.linalg.det(rough.aspect[..., 1:, 1:])) < 0.5 * 200e3**4
    assert np.linalg.det(smooth.aspect[..., 1:, 1:]).min() > 0.9 * 200e3**4


def test_tensor_entries_fields_along_the_batch_and_masks(arguments):
    text = (
        'std = "gusts"\nmask = "holed"\n[shape.aspect]\nunit = "km"\nxx = 9\nyy = "u"\nxy = "holed"'
    )
    _, (part,), std, mask = arguments(text, number=13)
    np.testing.assert_allclose(part.aspect[0, 0], 1e6 * np.array([[6, 1], [1, 9]]))
    np.testing.assert_array_equal(std, 2 * FLAT)
    np.testing.assert_array_equal(mask, ~np.isnan(HOLED))
    picked = arguments('std = { var = "gusts", select = { time = 1 } }\n' + SHAPE, number=13)
    np.testing.assert_array_equal(picked[2], FLAT)


@pytest.mark.parametrize(
    "family",
    [
        'kind = "matern"',
        'kind = "matern"\nnu = 2.5\nfit_tolerance = 0.003',
        'kind = "hypergaussian"',
        "helmholtz = 1",
    ],
    ids=range(4),
)
def test_a_calm_leaves_every_family_as_it_was(arguments, family):
    calm = '\nalong_wind = { u = "t", v = "t", scale = 0 }'
    plain, flowing = (arguments(SHAPE + family + more)[1] for more in ("", calm))
    for still, moved in zip(plain, flowing, strict=True):
        np.testing.assert_allclose(moved.aspect[2, 3, 4, 1:, 1:], still.aspect)
        np.testing.assert_allclose(moved.weight, still.weight)


def test_other_families(arguments):
    matern = arguments(SHAPE + 'kind = "matern"\nnu = 2.5')[1]
    expected = hpccov.Matern(200e3, nu=2.5).components(2)
    np.testing.assert_allclose([p.aspect for p in matern], [p.aspect for p in expected])
    assert len(arguments(SHAPE + 'kind = "hypergaussian"\ntail = 0.3\nnodes = 4')[1]) == 4
    assert arguments(SHAPE + "helmholtz = 0.5")[1][0].helmholtz == 0.5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('std = "holed"\n' + SHAPE, r"std \(holed\) is missing where .* at index \(0, 3\)"),
        ('std = { var = "u", scale = -1 }\n' + SHAPE, r"std \(u\) is negative \(-6\) at index"),
        ('std = "sprad"\n' + SHAPE, "std: .* has no variable 'sprad'"),
        ('[shape]\nlength = { var = "slope" }', "needs unit"),
        ('[shape.aspect]\nunit = "m"\nxx = 1\nyy = 1\nxy = "u"', "not positive semi-definite at"),
        ('std = { var = "u", file = "flipped.nc" }\n' + SHAPE, "another grid.*another order"),
    ],
    ids=range(6),
)
def test_faults_in_fields_are_placed(arguments, tmp_path, text, message):
    write(tmp_path / "flipped.nc", lat_lon() | {"u": ("lat lon", FLAT)})
    with pytest.raises(InputError, match=message):
        arguments(text)
