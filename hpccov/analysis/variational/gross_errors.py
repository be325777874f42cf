"""The gross-error check, and the fit that it needs and protects.

An extreme value may be weather, so it is its neighbours that condemn it: an observation is
dropped when it misses their prediction by too many standard deviations of such a miss.
"""

import numpy as np
from mpi4py import MPI
from scipy.spatial import cKDTree

from hpccov.analysis.variational import likelihood_loops as kriging
from hpccov.analysis.variational.likelihood import count_neighbours, cut_out, fit_with
from hpccov.analysis.variational.site_means import Departures, Sites
from hpccov.analysis.variational.statistics import FittedGaussians, KnownStatistics
from hpccov.analysis.variational.trend import Trend
from hpccov.parallel.first_rank import Crew, lead

THRESHOLD = 6.0
FEWEST_STATIONS = 20
"""Fewer cannot vouch for one another."""

_ROUNDS = 30
_FITS = 3
_MOST_SUSPECTS = 0.05
# The fit is made again if the values dropped held this share of its squared misses.
_CONTAMINATION = 0.1
# Where the neighbours disagree among themselves, as in a storm or in mountains, the limit grows
# by up to this factor. With no bound, two gross errors would shield each other.
_MOST_LENIENCY = 4
_ROWS = 2**15


def screened_fit(
    network: Departures,
    used: np.ndarray,
    limits: KnownStatistics,
    threshold: float,
    floor: np.ndarray | float,
    comm: MPI.Intracomm,
) -> tuple[FittedGaussians, np.ndarray]:
    """Return a fit to the `used` observations, and the standardized miss of those it drops.

    The others have NaN. No miss is expected to be smaller than `floor`. The observations are
    the first rank's. Another may give none, and then gets no misses. Collective.
    """
    found = lead(comm, lambda crew: _screen(network, used, limits, threshold, floor, crew))
    fit, misses = found or (None, np.empty(0))
    if comm.allreduce(len(used), MPI.MIN):
        misses = comm.bcast(misses)
    return comm.bcast(fit), misses


def _screen(
    network: Departures,
    used: np.ndarray,
    limits: KnownStatistics,
    threshold: float,
    floor: np.ndarray | float,
    crew: Crew,
) -> tuple[FittedGaussians, np.ndarray]:
    misses = np.full(len(used), np.nan)
    sites, fit = count_stations(network, used), None
    if np.isinf(threshold) or sites < FEWEST_STATIONS:
        offset = Trend.of(network, used, None).at_reports(network)
        return fit_with(crew, network.sites(used, offset), limits), misses
    trusted = used & ~_suspects(network, network.departures, used, threshold)
    if np.ptp(offset := Trend.of(network, trusted, None).at_reports(network)):
        # What is far out for its level or its height may be usual for another, and the converse.
        trusted = used & ~_suspects(network, network.departures - offset, used, threshold)
    # A fit to n sites widens its error until none misses by over √n, and so hides a bad value.
    # With few, a first round keeps the doubtful out of the fit that is to judge them.
    for limit in [threshold / 2] * (sites < (2 * threshold) ** 2) + [threshold] * _FITS:
        offset = Trend.of(network, trusted, fit).at_reports(network)
        fit = fit_with(crew, network.sites(trusted, offset), limits)
        misses = _buddy_check(network, used, offset, fit, limit, floor, crew)
        kept = used & np.isnan(misses)
        harm = np.sum(misses[trusted & ~kept] ** 2) / np.count_nonzero(trusted)
        final = limit == threshold or kept[used].all()
        if final and harm < _CONTAMINATION and not (kept & ~trusted).any():
            break
        trusted = kept
    assert fit is not None
    return fit, misses


def count_stations(network: Departures, used: np.ndarray) -> int:
    """Return the number of places, each on one level, that have `used` reports."""
    places = network.places[np.unique(network.site_of[used])]
    return len(places) if network.loads is None else len(np.unique(places, axis=0))


def drop_partners(network: Departures, used: np.ndarray, misses: np.ndarray) -> None:
    """Give the other component of a dropped wind its miss: one bad direction spoils both."""
    if network.partners is not None:
        worst, gross = np.full(network.partners.max() + 1, np.nan), ~np.isnan(misses)
        worst[network.partners[gross]] = misses[gross]
        misses[used & ~gross] = worst[network.partners[used & ~gross]]


def background_check(
    departures: np.ndarray, spread: np.ndarray, used: np.ndarray, threshold: float
) -> np.ndarray:
    """Return the standardized departures that are too large, and NaN for the rest.

    If most departures exceed the expected `spread`, that is at fault, and is widened.
    """
    misses = departures / spread
    misses /= max(1.0, 1.4826 * float(np.median(abs(misses[used]))))
    return np.where(used & (abs(misses) > threshold), misses, np.nan)


def _suspects(
    network: Departures, departures: np.ndarray, used: np.ndarray, threshold: float
) -> np.ndarray:
    """Return the few values so far out that they would ruin a first fit."""
    found = np.zeros(len(used), bool)
    for kind in filter(np.any, (used & network.is_wind, used & ~network.is_wind)):
        low, middle, high = np.quantile(departures[kind], [0.1, 0.5, 0.9])
        distance = abs(departures[kind] - middle)
        limit = max(threshold * (high - low) / 2.56, np.quantile(distance, 1 - _MOST_SUSPECTS))
        found[kind] = (distance > limit) & (high > low)
    return found


def _buddy_check(
    network: Departures,
    used: np.ndarray,
    offset: np.ndarray,
    fit: FittedGaussians,
    threshold: float,
    floor: np.ndarray | float,
    crew: Crew,
) -> np.ndarray:
    misses, kept, due = np.full(len(used), np.nan), used.copy(), used.copy()
    for _ in range(_ROUNDS):
        data, rows = network.sites(kept, offset), np.flatnonzero(kept)
        tree = cKDTree(data.scaled(fit.flattening))
        expected, spread = np.full((2, len(data.values)), np.nan)
        asked = np.unique(data.site_of[due[rows]])
        expected[asked], spread[asked] = _predict_sites(data, tree, asked, fit, crew)
        own = network.departures[rows] - offset[rows] - expected[data.site_of]
        own /= np.maximum(spread[data.site_of], np.broadcast_to(floor, len(used))[rows])
        over = np.flatnonzero(abs(own) > threshold)
        if not over.size:
            break
        # A bad value makes its neighbours miss too, so only the worst of them goes at a time.
        worst, near = np.zeros(len(spread)), _find_neighbours(data, tree, data.site_of[over])
        np.maximum.at(worst, data.site_of[over], abs(own[over]))
        gross = over[abs(own[over]) >= worst[near].max(axis=1)]
        misses[rows[gross]] = own[gross]
        drop_partners(network, used, misses)
        kept &= np.isnan(misses)
        due[rows] = np.isin(data.site_of, near)
    return misses


def _find_neighbours(data: Sites, tree: cKDTree, sites: np.ndarray) -> np.ndarray:
    """Return each site's neighbours, and last itself."""
    ranks = list(range(min(count_neighbours(data) + 1, tree.n), 0, -1))
    near = tree.query(tree.data[sites], ranks)[1]
    # A station's other values are as near as the site itself.
    return np.take_along_axis(near, np.argsort(near == sites[:, None], 1, kind="stable"), axis=1)


def _predict_sites(
    data: Sites, tree: cKDTree, sites: np.ndarray, fit: FittedGaussians, crew: Crew
) -> tuple[np.ndarray, np.ndarray]:
    """Return what their neighbours expect at some sites, and the usual size of a miss."""
    extras = data.loads, fit.gains(data.places[:, 0])
    arrays = [data.places, data.values, fit.noise_at(data)]
    arrays += [np.empty((tree.n, 0)) if extra is None else extra for extra in extras]
    found, step = [np.zeros((0, 3))], _ROWS * crew.size
    for start in range(0, len(sites), step):
        groups = _find_neighbours(data, tree, sites[start : start + step]).astype(np.int64)
        runs = np.array_split(groups, crew.size)
        crew.deal([cut_out(run, *arrays) for run in runs])
        found += crew.call(_predict, fit)
    miss, variance, discord = np.concatenate(found).T
    return data.values[sites] - miss, np.sqrt(variance * discord.clip(1, _MOST_LENIENCY**2))


def _predict(
    places: np.ndarray,
    values: np.ndarray,
    noise: np.ndarray,
    loads: np.ndarray,
    gains: np.ndarray,
    groups: np.ndarray,
    fit: FittedGaussians,
) -> np.ndarray:
    found = kriging.predict(places, values, noise, groups, fit.terms, loads, fit.fields, gains)
    return found[:, :3]
