"""The sphere against closed forms, on Mars, so that the Earth's radius cannot pass for it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hpccov as hc
from hpccov.analysis.variational.site_means import Departures
from hpccov.points.stations import station_spacing
from hpccov.sphere import chord_to_arc, longitude_span, to_cartesian, unit_vectors
from tests.analysis.networks import north_and_east, worldwide

MARS = 3389e3
POINTS = worldwide(300)
VALUES = np.sin(np.radians(3 * POINTS[:, 0]))
AXES = [np.array([-20.0, 10.0]), np.array([0.0, 40.0, 80.0])]
USERS = {
    "barnes": lambda s: hc.barnes(POINTS, VALUES, POINTS[:5], 1e12, sphere=s),
    "cressman": lambda s: hc.cressman(POINTS, VALUES, POINTS[:5], 2e6, sphere=s),
    "fast_barnes": lambda s: hc.fast_barnes(POINTS, VALUES, AXES, 1e12, sphere=s),
    "response_filter": lambda s: hc.response_filter(POINTS, VALUES, POINTS[:5], 1e12, sphere=s),
    "Smoother": lambda s: hc.Smoother(POINTS, 5e5, 1e6, nugget=1, sphere=s) @ VALUES,
    "Interpolation": lambda s: (
        hc.Interpolation(hc.Grid((2, 3)), [[0, 380]], AXES, sphere=s) @ np.eye(2, 3)
    ),
    "Departures": lambda s: Departures.of(POINTS, VALUES, None, s, False).places,
    "station_spacing": lambda s: station_spacing(POINTS, s),
}


def test_unit_vectors_broadcast_and_pass_nan():
    found = unit_vectors([[30], [90], [np.nan]], [60, -300, np.nan])
    assert found.shape == (3, 3, 3)
    assert_allclose(found[0, :2], [[3**0.5 / 4, 0.75, 0.5]] * 2, rtol=1e-15)
    assert_array_equal(found[1, :2], [[0, 0, 1]] * 2)
    assert np.isnan(found[2]).all() and np.isnan(found[:, 2]).all()


def test_chords_become_the_haversine_arcs():
    places = to_cartesian(POINTS, MARS)
    arcs = chord_to_arc(np.linalg.norm(places - places[0], axis=1), MARS)
    expected = MARS * np.linalg.norm(north_and_east(POINTS, POINTS[:1])[0], axis=1)
    assert_allclose(arcs, expected, rtol=1e-12)
    assert chord_to_arc(np.array(2.000001 * MARS), MARS) == pytest.approx(np.pi * MARS)


@pytest.mark.parametrize(
    ("longitudes", "span"),
    [([-10, 20], (-10, 20)), ([350, 20], (-10, 20)), ([170, -170], (170, 190)), ([5], (5, 5))],
)
def test_longitude_span(longitudes, span):
    assert longitude_span(np.array(longitudes, float)) == span


def test_weights_on_mars():
    points, near, far = [[0, 355], [20, 5]], MARS * np.radians(10), MARS * np.radians(20)
    share = 1 / (1 + np.exp((far**2 - near**2) / 1e12))
    assert_allclose(hc.barnes(points, [0, 1], [[0, 5]], 1e12, sphere=MARS), [share])
    weights = [(4e12 - r**2) / (4e12 + r**2) for r in (near, far)]
    found = hc.cressman(points, [0, 1], [[0, 5]], 2e6, sphere=MARS)
    assert_allclose(found, [weights[1] / sum(weights)])


@pytest.mark.parametrize("options", [{"sphere": MARS}, {"sphere": True, "radius": MARS}])
def test_one_rbf_on_mars(options):
    chord = 2 * MARS * np.sin(np.radians(5))
    S = hc.Smoother([[0, 0]], 5e5, 0, nugget=0, **options)
    assert_allclose(S.at([[10, 0]]) @ np.ones(1), np.exp(-((chord / 5e5) ** 2) / 2), rtol=1e-6)


def test_two_radii_are_refused():
    with pytest.raises(hc.InputError, match=r"`sphere` gives a radius of 3.389e.06, and `radius`"):
        hc.Smoother([[0, 0]], 5e5, 0, sphere=MARS, radius=1.0)


@pytest.mark.parametrize("name", USERS)
def test_all_read_sphere_alike(name):
    use = USERS[name]
    earth = use(6371e3)
    assert np.isfinite(earth).all()
    assert_array_equal(use(True), earth)
    assert_array_equal(use(np.True_), earth)
    # Interpolation has no length for a radius to matter to.
    assert np.allclose(use(MARS), earth) == (name == "Interpolation")
    for nonsense in ("yes", -1.0, np.nan, np.inf, [True], np.ones(2), 1j):
        with pytest.raises(hc.InputError, match="`sphere` must be False, True or a positive"):
            use(nonsense)
