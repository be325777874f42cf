"""Fitting a sum of Gaussians and an observation error to observations, by maximum likelihood.

The likelihood is Vecchia's: in a random order, each value is conditioned on its nearest
predecessors only. Early values have distant ones, and so tell of the long scales.
"""

import numpy as np
from mpi4py import MPI
from scipy.optimize import minimize
from scipy.spatial import cKDTree

from hpccov.analysis.variational import likelihood_loops as kriging
from hpccov.analysis.variational.site_means import Sites
from hpccov.analysis.variational.statistics import FittedGaussians as FittedGaussians
from hpccov.analysis.variational.statistics import KnownStatistics as KnownStatistics
from hpccov.analysis.variational.statistics import Parameters, Unpacked
from hpccov.errors import InputError
from hpccov.parallel.first_rank import Crew, lead
from hpccov.parallel.threads import share

NEIGHBOURS = 24
# A station with a wind has two or three values.
_NEIGHBOURS_WITH_WINDS = 36
FEWEST_STATIONS = 5
# More values than this fix a dozen parameters no better, and serve only as neighbours.
_MOST_FACTORS = 20_000
# The likelihood is summed in these fixed pieces, so that it is the same on any rank count.
_PIECES = 64


def count_neighbours(data: Sites) -> int:
    """Return how many other values each is predicted from."""
    return NEIGHBOURS if data.loads is None else _NEIGHBOURS_WITH_WINDS


def fit_mixture(data: Sites, limits: KnownStatistics, comm: MPI.Intracomm) -> FittedGaussians:
    """Fit to the first rank's values, of mean zero. Collective."""
    return comm.bcast(lead(comm, lambda crew: fit_with(crew, data, limits)))


def guess_statistics(data: Sites, limits: KnownStatistics) -> FittedGaussians:
    """Return the statistics from which a fit would start."""
    parameters = _parameters_of(data, limits)
    return parameters.interpret(parameters.start)


def fit_with(crew: Crew, data: Sites, limits: KnownStatistics) -> FittedGaussians:
    """`fit_mixture`, as the first rank's work. The others get some sites and their neighbours."""
    parameters = _parameters_of(data, limits)
    groups = _condition(data, parameters.flattening)
    noise = np.ones(len(data.values)) if data.noise is None else np.nan_to_num(data.noise, nan=1)
    loads = np.empty((len(noise), 0)) if data.loads is None else data.loads
    arrays = data.places, data.values, noise, loads, parameters.basis
    pieces = np.array_split(groups, _PIECES)
    runs = [pieces[slice(*share(_PIECES, rank, crew.size))] for rank in range(crew.size)]
    crew.deal(
        [(*cut_out(np.concatenate([groups[:0], *r]), *arrays), list(map(len, r))) for r in runs]
    )
    # Without this the cost would depend on the values' unit, and so would where the search ends.
    units = np.log(parameters.scales)[data.is_wind[groups[:, -1]].astype(int)].sum()

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        total = np.concatenate(crew.call(_sum_pieces, parameters.fields, logs)).sum(axis=0)
        pull = parameters.stiffness @ logs
        return (total[0] - units + pull @ logs / 2) / len(groups), (total[1:] + pull) / len(groups)

    options = {"maxiter": 200, "maxcor": 20, "ftol": 1e-3 / len(groups), "gtol": 1e-6}
    start, bounds = parameters.start, parameters.bounds
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return parameters.interpret(best.x)


def whiten(data: Sites, fit: FittedGaussians, columns: np.ndarray) -> np.ndarray:
    """Return `(sites, n)` columns as the independent, standard numbers that `fit` makes of them."""
    groups, noise = _condition(data, fit.flattening), fit.noise_at(data)
    model = fit.terms, data.loads, fit.fields, fit.gains(data.places[:, 0])
    found = [kriging.predict(data.places, c.copy(), noise, groups, *model) for c in columns.T]
    return np.column_stack([misses[:, 0] / np.sqrt(misses[:, 1]) for misses in found])


def cut_out(groups: np.ndarray, *arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the rows of `arrays` that `groups` name, and last the groups as numbers of those."""
    named, numbers = np.unique(groups, return_inverse=True)
    renumbered = np.where(groups < 0, -1, numbers.reshape(groups.shape))
    return *(array[named] for array in arrays), renumbered


def _number_stations(data: Sites) -> np.ndarray:
    """Number the sites, so that the values at one place share a number."""
    return np.cumsum(np.r_[False, np.diff(data.places, axis=0).any(axis=1)])


def _parameters_of(data: Sites, limits: KnownStatistics) -> Parameters:
    if (count := _number_stations(data)[-1] + 1) < FEWEST_STATIONS:
        remedy = "give `error`, and either `length` and `std` or `model`"
        raise InputError(
            f"fitting a model takes observations at {FEWEST_STATIONS} positions or more, not "
            f"{count}: {'leave out `station_height`, ' * data.on_ground}{remedy}"
        )
    return Parameters(data, limits)


def _condition(data: Sites, flattening: float) -> np.ndarray:
    """Return rows of some sites' predecessors in a random order of stations, and each site last."""
    stations = _number_stations(data)
    turns = np.argsort(np.random.default_rng(0).permutation(stations[-1] + 1))
    order = np.argsort(turns[stations], kind="stable")
    groups = _predecessors(data.scaled(flattening)[order], count_neighbours(data))
    return np.where(groups < 0, -1, order[groups])


def _sum_pieces(
    places: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    loads: np.ndarray,
    basis: np.ndarray,
    groups: np.ndarray,
    sizes: list[int],
    fields: np.ndarray,
    logs: np.ndarray,
) -> np.ndarray:
    """Return each piece's negative log-likelihood, and its derivatives by `logs`."""
    windy, count = loads.shape[1] > 0, len(fields)
    terms, noises, steps = Unpacked.of(logs, count, windy)
    terms, gains = np.exp(terms * [1, -2, -2]), None
    kinds = (loads[:, 0] == 0).astype(int) if windy else 0
    variances = noise * np.exp(noises[kinds])
    if steps.size:
        # BLAS would round a row according to the rows beside it, and so to the ranks.
        factors = np.exp(sum(np.outer(*pair) for pair in zip(basis.T, steps.T, strict=True)))
        gains = np.ascontiguousarray(factors[:, :count])
        variances *= factors[np.arange(len(noise)), count + kinds] ** 2
    sums = np.zeros((len(sizes), len(logs) + 1))
    for row, piece in zip(sums, np.split(groups, np.cumsum(sizes, dtype=int)), strict=False):
        found = kriging.predict(
            places, values, variances, piece, terms, loads, fields, gains, basis
        )
        row[0] = np.sum(np.log(found[:, 1]) + found[:, 0] ** 2 / found[:, 1]) / 2
        row[1:] = found[:, 3:].sum(axis=0)
    return sums


def _predecessors(places: np.ndarray, neighbours: int = NEIGHBOURS) -> np.ndarray:
    """Return rows of the nearest earlier points of some, padded with -1, each before its own."""
    count = len(places)
    # Of too many, all the first are kept, since they alone see the long scales.
    head = min(count, _MOST_FACTORS // 4)
    rest = np.linspace(head, count, min(count, _MOST_FACTORS) - head, endpoint=False)
    chosen = np.r_[np.arange(head), rest.round().astype(int)]
    groups = np.full((len(chosen), neighbours + 1), -1)
    groups[:, -1], start = chosen, 0
    while start < count:
        # At least two thirds of the points in each tree come before those that it serves.
        stop = min(max(start * 3 // 2, 2 * neighbours), count)
        rows = np.flatnonzero((chosen >= start) & (chosen < stop))
        near = cKDTree(places[:stop]).query(places[chosen[rows]], 2 * neighbours)[1]
        later = near >= chosen[rows, None]
        first = np.argsort(later, axis=1, kind="stable")[:, :neighbours]
        groups[rows, :-1] = np.take_along_axis(np.where(later, -1, near), first, axis=1)
        start = stop
    return groups
