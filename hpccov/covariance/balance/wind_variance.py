"""The variance of the winds that a covariance of ψ or χ gives, against what its lengths imply.

A Gaussian of tensor A and variance σ² gives u² + v² the mean σ² tr A⁻¹. Derivatives magnify
flaws that correlations hide, so the places most likely to be off are tried with impulses.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hpccov.covariance.algebra import CovarianceOperator, _Combination
from hpccov.covariance.balance.steps import Link
from hpccov.covariance.balance.winds import WindLink
from hpccov.covariance.static.asked import Point, find_peaks
from hpccov.covariance.static.covariance import Covariance
from hpccov.errors import warn
from hpccov.grid.coefficients import Compact, allreduce_any
from hpccov.grid.grid import Grid
from hpccov.grid.point_values import make_impulses, value_at
from hpccov.mesh.mesh import Mesh
from hpccov.mesh.spacing import measure_spacing

LEAST, MOST = 2 / 3, 2.0
_SAMPLES = 4


class WindVariance(NamedTuple):
    source: str
    point: Point
    ratio: float
    """To the variance that the lengths imply."""


def measure_wind_variance(
    parts: Mapping[str, CovarianceOperator], links: Sequence[Link]
) -> Iterator[WindVariance]:
    """Yield it where lengths are shortest, and where sampled winds are strongest. Collective."""
    for link, name in _find_sources(links):
        part, slopes = parts[name], link.slopes[name]
        if (implied := _imply_variance(part, link)) is None:
            continue
        grid, block = part.grid, part.grid.local_shape
        implied = np.broadcast_to(implied, block)
        live = (implied > 0) & slopes.find_full()
        sampled = np.zeros(block)
        for number in range(_SAMPLES):
            sampled += sum(own**2 for own in slopes.forward(part._draw_numbered(0, [number])[0]))
        variance = np.where(live, part.std**2, 1)
        signs = sampled / np.where(live, implied, 1), implied / variance * _cell_size(link) ** 2
        # The middle of the grid breaks ties, which keeps the impulses clear of its edges.
        middle = sum(
            (i / n - 0.5) ** 2 for i, n in zip(np.ogrid[grid.local_slices], grid.shape, strict=True)
        )
        for sign in signs:
            field = Compact.of(grid, np.log1p(np.where(live, sign, 0)) * (1 - middle / 100))
            field = field.with_values(field.values / (field.extremes()[1] or 1))
            for _, point in find_peaks(field, live, 1):
                units = make_impulses(grid, [point], part.dtype) * np.eye(2).reshape(
                    2, 2, *[1] * grid.ndim
                )
                rows = slopes.transpose(*units.astype(part.dtype))
                found = grid.dot(rows, part._forward(rows))
                yield WindVariance(name, point, found / value_at(grid, implied, point))


def warn_of_wind_variance(parts: Mapping[str, CovarianceOperator], links: Sequence[Link]) -> None:
    """Collective."""
    for _, name in _find_sources(links):
        part = parts[name]
        walled = part.mask is not None or not all(part.grid.periodic[-2:])
        if walled and any(own.method == "diffusion" for _, own in _static_terms(part) or ()):
            warn(
                f"diffusion leaves {name} with no slope across an edge or a coast, so within a "
                "length of those one component of its wind has little variance. Use another method"
            )
    said = set()
    for name, point, ratio in measure_wind_variance(parts, links):
        if LEAST <= ratio <= MOST or (name, ratio > 1) in said:
            continue
        said.add((name, ratio > 1))
        cause = (
            "its lengths, weights, standard deviation or SimilarIn's field change too abruptly "
            "for a derivative. Smooth them"
            if ratio > 1
            else "the grid is too coarse for its shortest lengths, which should span two cells"
        )
        warn(
            f"the winds from {name} have {ratio:.2g} times the variance that its lengths imply at "
            f"index {point}: {cause}"
        )


def _find_sources(links: Sequence[Link]) -> list[tuple[WindLink, str]]:
    """Return the streamfunctions and potentials that have parts of their own."""
    sources, made = [], set[str]()
    for link in links:
        if isinstance(link, WindLink):
            sources += [(link, name) for name in link.slopes if name not in made]
            made.update(link.names)
    return sources


def _static_terms(part: CovarianceOperator) -> list[tuple[float, Covariance]] | None:
    """Return a covariance as a weighted sum of static ones, if it is one."""
    if not isinstance(part, _Combination):
        return [(1.0, part)] if isinstance(part, Covariance) else None
    terms = []
    for weight, own in part._terms:
        if (inner := _static_terms(own)) is None:
            return None
        terms += [(weight * share, one) for share, one in inner]
    return terms


def _imply_variance(part: CovarianceOperator, link: WindLink) -> np.ndarray | None:
    """Return None for ensembles, side lobes and tilted tensors, for which there is no formula."""
    if (terms := _static_terms(part)) is None:
        return None
    total = np.zeros(())
    for weight, one in terms:
        setup = one._model
        scale = weight * setup.std.values**2 * setup.recipe.present.values
        for gaussian in setup.asked:
            tensor = np.clip(gaussian.factor * gaussian.aspect.values, -1e100, 1e100)
            tilts = allreduce_any(one.grid, [tensor[..., :-2, -2:].any()])[0]
            if tilts or gaussian.helmholtz is not None:
                return None
            yy, xx = (np.maximum(tensor[..., a, a], 1e-50) for a in (-2, -1))
            round_ = np.maximum(1 - tensor[..., -2, -1] ** 2 / (yy * xx), 1e-12)
            y, x = _unit_lengths(setup.recipe.grid, link)
            curvature = (1 / (yy * y**2) + 1 / (xx * x**2)) / round_
            total = total + scale * gaussian.weight.values * np.where(
                curvature > 1e-60, curvature, 0
            )
    return total[..., 0, :] if isinstance(part.grid, Mesh) and total.ndim else total


def _unit_lengths(own: Grid, link: WindLink) -> list[np.ndarray]:
    """Return the winds' units of distance in one of the covariance's, along y and along x."""
    if link.is_on_mesh:
        return [np.ones(())] * 2
    steps = (step.reshape(step.shape[-own.ndim :]) for step in link.geometry.spacing[-2:])
    return [step / unit for step, unit in zip(steps, own.spacing[-2:], strict=True)]


def _cell_size(link: WindLink) -> np.ndarray:
    grid = link.geometry
    if link.is_on_mesh:
        return measure_spacing(grid if isinstance(grid, Mesh) else Mesh.of_row(grid))
    return np.maximum(*grid.spacing[-2:])[(0,) * (grid.ndim - 2)]
