"""One variational analysis of some of the observations: check, fit, solve."""

import argparse
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpccov.analysis.variational import gross_errors as screening
from hpccov.analysis.variational.interpolation import Interpolation
from hpccov.analysis.variational.likelihood import FittedGaussians, KnownStatistics
from hpccov.analysis.variational.minimize import Analysis, variational_analysis
from hpccov.analysis.variational.site_means import Departures
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import InputError
from hpccov.parallel.failure import together
from hpccov.parallel.progress import Progress, Stopwatch
from hpccov.shapes.gaussian import Gaussian, Mixture
from hpccov.units import unit_of
from hpccov.workflows.variational_inputs import Setting

# A likelihood speaks of true Gaussians, to which the filters come closer with their order.
_FITTED_ORDER = 4


@dataclass(frozen=True)
class Outcome:
    """Arrays have one value for each observation, on every rank."""

    analysis: Analysis
    offset: float
    """The observations' mean, where that is the background."""
    residuals: np.ndarray
    errors: np.ndarray
    misses: np.ndarray
    """In standard deviations, for those that the check dropped; NaN for the others."""
    fit: FittedGaussians | None
    """The static covariance, if it was fitted."""


class Problem:
    """The observations on a grid. Each rank interpolates to an equal share. Collective."""

    def __init__(
        self,
        args: argparse.Namespace,
        setting: Setting,
        errors: np.ndarray | None,
        clock: Stopwatch,
    ) -> None:
        self._args, self._setting, self._clock, space = args, setting, clock, setting.space
        grid = setting.output.grid
        self.comm, self.errors = grid.comm, errors
        ends = len(space.values) * np.array([grid.comm.rank, grid.comm.rank + 1]) // grid.comm.size
        self._mine = slice(*ends)
        self.covariance = setting.covariance
        if self.covariance is None:
            self._prepare_static()

        self.present = np.ones(grid.local_shape, bool)
        if setting.background is not None:
            self.present &= ~np.isnan(setting.background)
        if (given := self.covariance or setting.ensemble) is not None and given.mask is not None:
            self.present &= given.mask
        points, coordinates = space.points[self._mine].copy(), list(setting.output.coordinates)
        unit = unit_of(space.level_units or "")
        if unit and unit.kind == "pressure":
            points[:, 0], coordinates[0] = (
                np.log(np.maximum(p, 1e-30)) for p in (points[:, 0], coordinates[0])
            )
        self._observe = Interpolation(
            grid, points, coordinates, sphere=space.geographic, mask=self.present
        )
        self.inside = self._whole(self._observe.inside)
        with together(self.comm):
            if not self.inside.any():
                raise InputError(
                    f"none of the {len(self.inside)} observations lies where the grid has data"
                )
        self.departures = space.values.copy()
        if setting.background is not None:
            self.departures -= self._whole(self._observe._forward(setting.background))
        self._network = Departures.of(
            space.points, self.departures, errors, space.geographic, space.has_levels
        )
        self._network = replace(self._network, centred=setting.background is None)

    def _whole(self, mine: np.ndarray) -> np.ndarray:
        return np.concatenate(self.comm.allgather(mine))

    def _prepare_static(self) -> None:
        """Read what the flags say of the Gaussians, and set B up if that is everything."""
        args, setting, space = self._args, self._setting, self._setting.space
        self._grid, self._stretch = setting.measured_grid(), np.ones(space.horizontal.shape[1])
        cell = self.comm.allreduce(float(self._grid.spacing[-1].max(initial=0)), op=max)
        cell = setting.output.cell if space.geographic else cell
        length = vertical = None
        with together(self.comm):
            if args.length:
                lengths = space.lengths(args.length, "--length", cell)
                length = float(lengths.max())
                self._stretch = lengths / length
            if args.vertical_length not in (None, "fit"):
                vertical = space.vertical_length(args.vertical_length, "--vertical-length")
            if args.std is not None and not 0 < args.std < np.inf:
                raise InputError(f"--std must be positive and finite, not {args.std}")
        self._limits = KnownStatistics(cell, length, vertical, args.std)
        if setting.part and setting.part.weight == 1:
            self.covariance = setting.ensemble
        elif length and args.std and (vertical or not space.has_levels):
            self.covariance = self._with_ensemble([(args.std**2, length, vertical or 0.0)], 2)

    def _with_ensemble(self, terms: list[tuple[float, float, float]], order: int) -> Any:
        setting, levels = self._setting, self._setting.space.has_levels
        shape = Mixture(
            (variance, Gaussian([vertical] * levels + list(length * self._stretch)))
            for variance, length, vertical in terms
        )
        std = np.sqrt(sum(variance for variance, _, _ in terms))
        static = Covariance(self._grid, shape, std, order=order, progress=Progress())
        return (
            setting.part.hybrid(static, setting.ensemble)
            if setting.part and setting.ensemble
            else static
        )

    def solve(self, chosen: np.ndarray, tolerance: float) -> Outcome:
        """Analyse the `chosen` observations, with nothing taken from the others."""
        used = chosen & self.inside
        with together(self.comm):
            if not used.any():
                raise InputError("a fold leaves no observation on the grid: use more folds")
        network = self._network
        with self._clock("fit"):
            fit, misses = self._screen_reports(used)
        used = used & np.isnan(misses)
        errors = self.errors
        if errors is None:
            assert fit is not None and fit.error
            # A fitted error is a site's, and its reports share it.
            reports = np.bincount(network.site_of, used).clip(1)[network.site_of]
            errors = fit.error * np.sqrt(reports)
        covariance = self.covariance
        if covariance is None:
            assert fit is not None
            with self._clock("setup"):
                terms = zip(fit.variances, fit.lengths, fit.vertical_lengths, strict=True)
                covariance = self._with_ensemble(list(terms), _FITTED_ORDER)
        offset = network.offset(used)
        with self._clock("analysis"):
            analysis = variational_analysis(
                covariance,
                self._observe,
                self.departures[self._mine] - offset,
                np.where(used, errors, np.inf)[self._mine],
                tolerance=tolerance,
                iterations=self._args.iterations,
                progress=Progress(),
            )
        residuals = np.where(self.inside, self._whole(analysis.residuals), np.nan)
        return Outcome(
            analysis, offset, residuals, errors, misses, None if self.covariance else fit
        )

    def _screen_reports(self, used: np.ndarray) -> tuple[FittedGaussians | None, np.ndarray]:
        network, threshold, errors = self._network, self._args.gross_error, self.errors
        places = len(np.unique(network.site_of[used]))
        if self.covariance is None:
            return screening.screened_fit(network, used, self._limits, threshold, 0.0, self.comm)
        if errors is None or (places >= screening.FEWEST_STATIONS and np.isfinite(threshold)):
            # The check rests on the departures' own statistics, in case the model's are amiss.
            floor, free = 0.0 if errors is None else errors, replace(network, errors=None)
            return screening.screened_fit(
                free, used, KnownStatistics(), threshold, floor, self.comm
            )
        std = np.broadcast_to(self.covariance.std, self.present.shape).astype(np.float64)
        spread = np.hypot(self._whole(self._observe._forward(std)), errors)
        centre = np.median(self.departures[used]) * network.centred
        return None, screening.background_check(self.departures - centre, spread, used, threshold)
