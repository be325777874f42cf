"""One variational analysis of some of the observations: screen, fit, solve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI

from hpccov.analysis.variational import gross_errors as screening
from hpccov.analysis.variational.amplitude import fit_amplitude
from hpccov.analysis.variational.gaussian_model import GaussianModel
from hpccov.analysis.variational.groups import Group
from hpccov.analysis.variational.minimize import Analysis, variational_analysis
from hpccov.analysis.variational.observing import (
    Observer,
    Region,
    Reports,
    StateObserver,
    Variables,
    unpack,
)
from hpccov.analysis.variational.statistics import FittedGaussians, KnownStatistics
from hpccov.analysis.variational.trend import Trend
from hpccov.errors import InputError, warn
from hpccov.parallel.failure import together
from hpccov.parallel.first_rank import ask_first
from hpccov.parallel.progress import Progress, Stopwatch

# A score has three or four digits.
_FOLD_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Prior:
    """How B is to be had: `inflation` times `finish(static)`, which may add an ensemble."""

    static: Any
    """A covariance, or a GaussianModel that is to be fitted."""
    finish: Callable[[Any], Any] = lambda static: static
    unscaled: bool = False
    """Whether the covariance is only a correlation, whose amplitude is to be fitted."""
    inflation: float | None = 1.0
    """None if it is to be fitted."""
    known: Sequence[KnownStatistics] | None = None
    """For each group, the limits of the fit that gives `static`, or that gave it before."""

    @property
    def is_fitted(self) -> bool:
        return isinstance(self.static, GaussianModel)


@dataclass(frozen=True)
class Outcome:
    """Arrays have one value for each observation on the first rank, and none on the others."""

    analysis: Analysis
    observe: StateObserver
    """H, with B."""
    static: Any
    """B with no ensemble and no inflation."""
    fits: list[FittedGaussians | None]
    """Each group's own statistics, if B, R or the check needed them."""
    trends: list[Trend]
    before: np.ndarray
    """The departures from the first guess, with its trend."""
    residuals: np.ndarray
    errors: np.ndarray
    used: np.ndarray
    misses: np.ndarray
    """In standard deviations, for those that the check dropped; NaN for the others."""
    fitted: dict[str, float]
    """Any "fitted_std" of an unscaled covariance, and any "fitted_inflation"."""
    error_scale: float
    """The factor on the groups' errors that was fitted along with those."""


@dataclass(eq=False)
class Problem:
    """Observations of some variables on a grid. Collective.

    The first rank holds all the `reports`. With no background their trend serves, and errors that
    are not given are fitted. `threshold` is the gross-error check's, in standard deviations.
    """

    region: Region
    variables: Variables
    reports: Reports
    prior: Prior
    threshold: float
    iterations: int
    clock: Stopwatch

    def __post_init__(self) -> None:
        region, reports, names = self.region, self.reports, self.variables.names
        self.comm, self.observer = region.grid.comm, Observer(region, self.variables, reports)
        self.inside = self.observer.collect(self.observer.inside)
        self._require_reports(
            self.inside, "none of the {} observations{} lies where the grid has data"
        )
        self.departures, self._excess = reports.values.copy(), None
        if region.backgrounds is not None:
            fields = dict(zip(names, region.backgrounds, strict=True))
            self.departures -= self.observer.collect(self.observer.observe(fields))
        relief = reports.heights
        if reports.heights is not None and region.terrain is not None:
            ground = self.observer.at_reports(region.terrain)
            self._excess = np.where(self.inside, reports.heights - ground, 0)
            relief = reports.heights if region.backgrounds is None else self._excess
        shared = region, self.variables, reports, self.departures, relief
        self.groups = [Group.of(numbers, *shared) for numbers in self.variables.groups]

    def _require_reports(self, usable: np.ndarray, complaint: str) -> None:
        with together(self.comm):
            for number, name in enumerate(self.variables.names) if self.comm.rank == 0 else ():
                if not usable[own := self.reports.kinds == number].any():
                    raise InputError(complaint.format(own.sum(), f" of {name}" * bool(name)))

    def leave_out(self, folds: np.ndarray, tolerance: float) -> np.ndarray:
        """Return each observation less an analysis that was fitted and made without its fold."""
        departures, progress = np.empty(len(folds)), Progress()
        count = self.comm.allreduce(folds.max(initial=0), MPI.MAX) + 1
        for fold in range(count):
            outcome = self.solve(folds != fold, max(tolerance, _FOLD_TOLERANCE))
            departures[folds == fold] = outcome.residuals[folds == fold]
            progress("folds", fold + 1, count)
        return departures

    def solve(self, chosen: np.ndarray, tolerance: float) -> Outcome:
        """Analyse the `chosen` observations, with nothing taken from the others."""
        used, prior, share = chosen & self.inside, self.prior, self.observer.share
        self._require_reports(used, "a fold leaves no observation{1} on the grid: use more folds")
        before, errors = self.departures.copy(), self.reports.errors.copy()
        misses, fits, trends = np.full(len(used), np.nan), [], []
        with self.clock("fit"):
            for number, group in enumerate(self.groups):
                rows = group.rows
                fit, misses[rows] = self._screen(number, used[rows])
                used[rows] &= np.isnan(misses[rows])
                trend = ask_first(self.comm, partial(Trend.of, group.network, used[rows], fit))
                before[rows] -= trend.at_reports(group.network)
                errors[rows] = group.errors(used[rows], fit, self._excess)
                fits.append(fit)
                trends.append(trend)
        with self.clock("setup"):
            static = prior.static.build(fits) if prior.is_fitted else prior.static
        with self.clock("fit"):
            covariance, fitted, scale = self._scale(static, before, errors, used)
            errors *= scale
        observe = StateObserver(self.observer, covariance)
        with self.clock("analysis"):
            analysis = variational_analysis(
                covariance,
                observe,
                share(before),
                share(np.where(used, errors, np.inf)),
                tolerance=tolerance,
                iterations=self.iterations,
                progress=Progress(),
            )
        residuals = self.observer.collect(analysis.residuals)
        before, residuals = (np.where(self.inside, cells, np.nan) for cells in (before, residuals))
        rows_told = before, residuals, errors, used, misses
        return Outcome(analysis, observe, static, fits, trends, *rows_told, fitted, scale)

    def _scale(
        self, static: Any, departures: np.ndarray, errors: np.ndarray, used: np.ndarray
    ) -> tuple[Any, dict[str, float], float]:
        """Return B with any factors that are to be fitted, those factors, and that on errors."""
        prior, fitted, scale = self.prior, {}, 1.0
        sites, free = self.comm.bcast((self.count_sites(used), np.isnan(self.reports.errors).all()))
        enough = sites >= screening.FEWEST_STATIONS
        if prior.unscaled and enough:
            observe = StateObserver(self.observer, static)
            factor, noise = fit_amplitude(observe, departures, errors, used, free)
            static, scale, fitted["fitted_std"] = factor * static, noise**0.5, factor**0.5
        elif prior.unscaled:
            warn(
                "the model gives no standard deviation, and there are too few sites to fit one, "
                "so it is 1: give `std`, or put it in the model"
            )
        covariance, factor = prior.finish(static), prior.inflation or 1.0
        if prior.inflation is None:
            if not enough:
                raise InputError(f'`inflate="fit"` takes {screening.FEWEST_STATIONS} sites or more')
            observe = StateObserver(self.observer, covariance)
            factor, noise = fit_amplitude(observe, departures, scale * errors, used, free)
            scale, fitted["fitted_inflation"] = scale * noise**0.5, factor
        return covariance if factor == 1 else factor * covariance, fitted, scale

    def count_sites(self, used: np.ndarray) -> int:
        """Return, on the first rank, how many of the `used` reports do not repeat another."""
        return sum(len(np.unique(g.network.site_of[used[g.rows]])) for g in self.groups)

    def first_guesses(self, outcome: Outcome) -> list[np.ndarray]:
        """Return this rank's block of each variable's background, or else of its trend."""
        if self.region.backgrounds is not None:
            return self.region.backgrounds
        pairs = zip(self.groups, outcome.trends, strict=True)
        found = {n: group.on_grid(trend, n) for group, trend in pairs for n in group.numbers}
        return [np.where(there, found[n], np.nan) for n, there in enumerate(self.region.present)]

    def spread_at_reports(self, covariance: Any) -> np.ndarray | None:
        """Return B's deviation at the first rank's reports, if it states one. Collective."""
        if covariance.std is None:
            return None
        fields = unpack(covariance, np.broadcast_to(covariance.std, covariance.domain.local_shape))
        spreads = [self.observer.at_reports(fields[name]) for name in self.variables.names]
        return np.array(spreads)[self.reports.kinds, np.arange(len(self.reports.kinds))]

    def tabulate(self, outcome: Outcome) -> dict[str, np.ndarray]:
        """Return columns that tell what became of each observation."""
        status = np.where(np.isnan(outcome.misses), "used", "gross_error")
        return {
            "background": self.reports.values - outcome.before,
            "analysis": self.reports.values - outcome.residuals,
            "background_departure": outcome.before,
            "analysis_departure": outcome.residuals,
            "assumed_error": outcome.errors,
            "status": np.where(self.inside, status, "outside"),
        }

    def can_screen(self) -> bool:
        """Whether sites are enough to check one another, or else B and R are known.

        Only the first rank can tell.
        """
        stated = getattr(self.prior.static, "std", None) is not None
        known = stated and not np.isnan(self.reports.errors).any()
        places = min(screening.count_stations(g.network, self.inside[g.rows]) for g in self.groups)
        return known or places >= screening.FEWEST_STATIONS

    def _screen(self, number: int, used: np.ndarray) -> tuple[FittedGaussians | None, np.ndarray]:
        """Return a group's own statistics, if they are needed, and the misses of gross errors."""
        group, prior, threshold, comm = self.groups[number], self.prior, self.threshold, self.comm
        network, errors = group.network, self.reports.errors[group.rows]
        places, free = comm.bcast((screening.count_stations(network, used), np.isnan(errors).any()))
        enough = places >= screening.FEWEST_STATIONS
        if prior.known is not None and (enough or free or prior.is_fitted):
            return screening.screened_fit(network, used, prior.known[number], threshold, 0.0, comm)
        if free or network.heights is not None or (enough and np.isfinite(threshold)):
            # The check rests on the departures' own statistics, in case the model's are amiss.
            own, floor = replace(network, errors=None), np.nan_to_num(errors)
            return screening.screened_fit(own, used, KnownStatistics(), threshold, floor, comm)
        spread, misses = self.spread_at_reports(prior.finish(prior.static)), errors + np.nan
        if comm.rank == 0 and spread is not None:
            rest = network.departures - Trend.of(network, used, None).at_reports(network)
            rest -= np.median(rest[used]) * network.centred
            spread = np.hypot(spread[group.rows], errors)
            misses = screening.background_check(rest, spread, used, threshold)
            screening.drop_partners(network, used, misses)
        return None, misses
