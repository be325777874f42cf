"""The response filter against the paper's equations, solved densely, and its promises."""

import numpy as np
import pytest
from scipy.optimize import minimize

from hpccov import InputError
from hpccov.analysis.response.filter import ResponseFilter, response_filter
from hpccov.analysis.weighted.successive_correction import Barnes, barnes
from tests.analysis.networks import jittered, north_and_east, rms, worldwide


def importance(frequencies):
    return 1 / (1 + 30 * np.square(frequencies).sum(axis=1))


def shifted(frequencies):
    return np.exp(-20 * np.square(frequencies).sum(axis=1) + 2j * np.pi * 0.4 * frequencies[:, -1])


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"frequency_set": "box", "response": shifted},
        {"phase_weight": 3.0, "phase_importance": lambda f: importance(2 * f), "response": shifted},
    ],
)
def test_the_weights_solve_the_normal_equations(ndim, options):
    points, targets = jittered({1: 9, 2: 4, 3: 3}[ndim], ndim), jittered(2, ndim, seed=1) + 0.7
    kappa = [2.0, 3.0, 1.5][:ndim]
    scheme = ResponseFilter(
        points,
        kappa,
        radius=9,
        neighbors=30,
        max_gain=np.inf,
        ridge=1e-5,
        frequency_step=0.1,
        importance=importance,
        **options,
    )
    waves = np.r_[scheme.frequencies, -scheme.frequencies[1:]]
    aims, on_amplitude = scheme.ideal_response(waves), importance(waves)
    on_phase = options.get("phase_weight", 1) * options.get("phase_importance", importance)(waves)
    background = Barnes(points, kappa).weights(targets).toarray()
    for target, found, base in zip(
        targets, scheme.weights(targets).toarray(), background, strict=True
    ):
        angles = 2 * np.pi * (points - target) @ waves.T - np.angle(aims)
        cos, sin = np.cos(angles), np.sin(angles)
        matrix = (cos * on_amplitude) @ cos.T + (sin * on_phase) @ sin.T
        matrix += 1e-5 * on_amplitude.sum() * np.eye(len(points))
        free = np.linalg.solve(matrix, cos @ (on_amplitude * abs(aims)))
        np.testing.assert_allclose(found, free + (1 - free.sum()) * base, atol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_on_the_papers_wave_the_error_is_under_a_fifth_of_barness(seed):
    points, targets, wave = jittered(24, 2, seed=seed), jittered(20, 2, 0) * 0.7 + 5, [0.1, 0.25]
    values = np.cos(2 * np.pi * points @ wave)
    ideal = np.exp(-2 * np.pi**2 * np.dot(wave, wave)) * np.cos(2 * np.pi * targets @ wave)
    ours, theirs = (rms(f(points, values, targets, 2.0) - ideal) for f in (response_filter, barnes))
    assert ours < theirs / 10


@pytest.mark.parametrize(
    ("side", "kappa", "wave", "options"),
    [
        (60, 2.0, [1 / 5], {"passes": 3}),
        (40, 2.0, [0.1, 0.15], {"passes": 2, "gamma": 0.7}),
        (40, [[3, 1], [1, 5]], [0.1, 0.1], {}),
        (120, 100.0, [0.02, 0.03], {}),  # So crowded that neighbours are grouped.
        (14, 0.93, [1 / 15, 1 / 10, 1 / 8], {}),
    ],
)
def test_it_comes_closer_to_the_ideal_than_barnes(side, kappa, wave, options):
    points = jittered(side, len(wave))
    targets = np.random.default_rng(0).uniform(0.35 * side, 0.65 * side, (40, len(wave)))
    errors = [
        rms(abs(scheme.response([wave], targets) - scheme.ideal_response([wave])))
        for scheme in (kind(points, kappa, **options) for kind in (ResponseFilter, Barnes))
    ]
    assert errors[0] < errors[1] / 3


@pytest.mark.parametrize("kappa", [0.02, [0.015, 0.03]])
def test_on_the_sphere(kappa):
    points, targets = worldwide(2500), np.r_[worldwide(40, seed=1), [[90, 0], [0, 180]]]
    wave = np.array([1.0, 1.5])
    phases = np.exp(2j * np.pi * north_and_east(points, targets) @ wave)
    errors = [
        rms(abs((s.weights(targets).toarray() * phases).sum(axis=1) - s.ideal_response(wave)))
        for s in (kind(points, kappa, sphere=1.0) for kind in (ResponseFilter, Barnes))
    ]
    assert errors[0] < errors[1] / 4


def test_any_response_such_as_a_band_or_a_derivative():
    points, targets = jittered(150, 1, jitter=0.3)[:, 0] * 0.4, np.linspace(20, 40, 50)
    values = 9 + np.cos(2 * np.pi * points / 6)

    def band(frequencies):
        return np.exp(-10 * frequencies[:, 0] ** 2) - np.exp(-30 * frequencies[:, 0] ** 2)

    def slope(frequencies):
        return 2j * np.pi * frequencies[:, 0] * np.exp(-10 * frequencies[:, 0] ** 2)

    for response in (band, slope):
        expected = (response(np.array([[1 / 6]])) * np.exp(2j * np.pi * targets / 6)).real
        found = response_filter(points, values, targets, 2.0, response=response)
        np.testing.assert_allclose(found, expected, atol=0.005)


def test_targets_with_the_same_neighbours_share_a_factorization():
    points, targets = jittered(12, 1), np.linspace(0, 11, 300)
    shared, general = (
        ResponseFilter(points, 2.0, radius=12, phase_weight=g) for g in (1, 1 + 1e-12)
    )
    np.testing.assert_allclose(
        *(s.weights(targets).toarray() for s in (shared, general)), atol=1e-7
    )
    assert (shared.systems, general.systems) == (1, 300)


def test_collocated_observations_act_as_their_mean():
    points, targets = jittered(10, 2), jittered(6, 2, seed=1) + 2
    values = np.random.default_rng(0).normal(size=100)
    doubled = (
        np.r_[points, points[:40], points[:40]],
        np.r_[values, values[:40] + 1, values[:40] - 1],
    )
    expected = response_filter(points, values, targets, 2.0)
    np.testing.assert_allclose(response_filter(*doubled, targets, 2.0), expected, atol=1e-12)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_on_any_network_constants_stay_and_values_are_bounded(seed, nonlinear):
    rng, ndim = np.random.default_rng(seed), 1 + seed % 2
    clusters = [rng.uniform(0, 20, ndim) + rng.normal(0, s, (60, ndim)) for s in (1e-9, 0.05, 1, 3)]
    points = np.vstack([*clusters, np.outer(np.arange(20), np.ones(ndim))])
    targets = rng.uniform(-15, 35, (400, ndim))
    fields = np.array([np.full(len(points), 1013.25), rng.choice([-1, 1], len(points))])
    scheme = ResponseFilter(points, 2.0, nonlinear=nonlinear, max_gain=1.5)
    constant, signs = scheme.analyze(fields, targets)
    distances = np.sort(np.linalg.norm(points - targets[:, None], axis=-1), axis=1)
    assert np.isnan(constant[distances[:, ndim] > 3.6 * 2**0.5]).all()
    assert np.isfinite(constant[distances[:, ndim] < 3]).all()
    np.testing.assert_allclose(constant[np.isfinite(constant)], 1013.25, rtol=1e-13)
    limit = 1.501 * (1.25 if nonlinear else 1)
    assert (
        abs(scheme.weights(targets)).sum(axis=1).max() <= limit and np.nanmax(abs(signs)) <= limit
    )


def test_without_its_limit_the_filter_is_wild_beyond_an_edge():
    points, targets = jittered(20, 1) / 2, np.linspace(-2, 0, 20)
    wild, tame = (ResponseFilter(points, 2.0, max_gain=g).weights(targets) for g in (np.inf, 2))
    assert abs(wild).sum(axis=1).max() > 5 and abs(tame).sum(axis=1).max() < 2.001


def test_the_limit_costs_little_inside_the_network_of_the_papers_figure_5():
    x, errors = np.linspace(4, 16, 121), {None: [], 1.5: [], np.inf: []}
    ideal = (1 - (1 - np.exp(-1.44 * np.pi**2 / 9)) ** 3) * np.cos(2 * np.pi * x / 3)
    for seed in range(10):
        points = jittered(21, 1, seed=seed)[:, 0]
        values = np.cos(2 * np.pi * points / 3)
        for gain, found in errors.items():
            found.append(response_filter(points, values, x, 1.44, passes=3, max_gain=gain) - ideal)
    default, strict, free = map(rms, errors.values())
    assert default < 1.2 * free < 0.07 and strict > 2 * free


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("ndim", [1, 2])
def test_by_default_edges_and_gaps_keep_the_strict_limit(ndim, nonlinear):
    rng, room = np.random.default_rng(ndim), 1.25 if nonlinear else 1
    points, targets = jittered(25, ndim), rng.uniform(-2, 26, (600, ndim))
    points = points[np.linalg.norm(points - 12, axis=1) > 3]
    default, free = (
        abs(ResponseFilter(points, 2.0, max_gain=g, nonlinear=nonlinear).weights(targets)).sum(1)
        for g in (None, np.inf)
    )
    beyond = (abs(targets - 12) > 12).any(axis=1)
    in_gap = np.linalg.norm(targets - 12, axis=1) < 3
    for exposed in (beyond, in_gap):
        assert default[exposed].max() < 1.501 * room and free[exposed].max() > 2.25
    assert default.max() < 4.501 * room


def test_noise_between_close_stations_earns_no_larger_limit():
    points, x = np.r_[np.arange(30.0), np.arange(30.0) + 0.02] * 1.3, np.linspace(12, 24, 50)
    gains = [abs(ResponseFilter(points, 2.0, max_gain=g).weights(x)).sum(1) for g in (None, 4.5)]
    assert gains[0].max() < 1.501 and gains[1].max() > 2


def test_the_nonlinear_filter_finds_the_minimum_of_amplitude_and_phase():
    points, target = jittered(11, 1, seed=2), [5.0]
    options = {"radius": 7, "max_frequency": 0.45, "max_gain": np.inf, "ridge": 1e-9}
    options |= {"importance": importance, "phase_importance": importance, "phase_weight": 0.01}
    linear = ResponseFilter(points[::2], 1.0, **options).weights(target).toarray()[0]
    scheme = ResponseFilter(points[::2], 1.0, nonlinear=True, **options)
    found, waves = scheme.weights(target).toarray()[0], scheme.frequencies[1:]

    def cost(weights):
        response = np.exp(2j * np.pi * waves @ (points[::2] - target).T) @ weights
        misfit = (abs(response) - scheme.ideal_response(waves)) ** 2 + 0.01 * np.angle(
            response
        ) ** 2
        return importance(waves) @ misfit

    best = minimize(
        lambda free: cost(np.r_[free, 1 - free.sum()]), found[:-1], method="Nelder-Mead"
    )
    assert scheme.unconverged == 0 and found.sum() == pytest.approx(1)
    assert cost(found) < 0.9 * cost(linear) and cost(found) < 1.001 * best.fun


def test_targets_that_do_not_converge_keep_the_linear_weights_and_are_counted():
    points, targets = jittered(12, 2), jittered(8, 2, seed=1) + 2
    linear = ResponseFilter(points, 2.0).weights(targets).toarray()
    counts = []
    for name, steps in (("iterations", 7), ("max_iterations", 7), ("iterations", 100)):
        scheme = ResponseFilter(points, 2.0, nonlinear=True, **{name: steps})
        assert scheme.iterations == scheme.max_iterations == steps
        kept = (scheme.weights(targets).toarray() == linear).all(axis=1)
        assert scheme.unconverged == kept.sum()
        counts.append(kept.sum())
    assert 0 < counts[0] == counts[1] < 64 and counts[2] <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequency_set": "disc"}, "`frequency_set` must be one of"),
        ({"frequency_step": 1e-5}, "frequency set would have"),
        ({"response": lambda f: f}, "one number a frequency"),
        ({"response": lambda f: 0}, "not 0 at all frequencies"),
        ({"importance": lambda f: -1}, "must not be negative"),
        ({"neighbors": 10**6}, "from 1 to 1000"),
        ({"max_gain": 0.5}, "`max_gain` must be at least 1"),
        ({"length": 1.0}, "either `kappa` or `length`"),
        ({"iterations": 5, "max_iterations": 5}, "not both"),
        ({"iterations": 0, "nonlinear": True}, "`iterations` must be at least 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        ResponseFilter(jittered(3, 2), 2.0, **options)
