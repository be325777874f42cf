"""Lengths that jump, as at a coast, which a filter's sweeps and coarse grids would smear.

Such a Gaussian is split into a few of one size each, which all smooth the same noise. A point
takes its value from the two nearest to its own size, and so has its own kernel whatever its
neighbours have. That is Paciorek and Schervish's construction.
"""

from typing import NamedTuple

import numpy as np

from hpccov.covariance.static.roughness import change_within_length, describe_tensors
from hpccov.covariance.static.terms import FilterSettings
from hpccov.grid.coefficients import Compact, allreduce_any, allreduce_max
from hpccov.grid.gradient import gradient
from hpccov.shapes.gaussian import Component

# Factors on a length: the change within a quarter of it that counts as a jump; the most between
# neighbouring sizes; and that beyond which two sizes hardly correlate, and need share no noise.
_JUMP, _NEXT_SIZE, _UNRELATED = 1.1, 1.6, 40


class Size(NamedTuple):
    """One of the Gaussians, and its share in each point's kernel."""

    part: Component
    share: np.ndarray


def split_by_size(recipe: FilterSettings, part: Component) -> list[list[Size]]:
    """Return families of rising sizes that share their noise, or none if there is no jump."""
    grid, tensor = recipe.grid, Compact.of(recipe.grid, part.aspect, trailing=2)
    axes = list(range(grid.ndim))[-2:]
    upright = tensor.values[..., : axes[0], :].any()
    if not any(tensor.varies[-2:]) or allreduce_any(grid, [upright])[0]:
        return []
    numbers, quarter = describe_tensors(grid, tensor.values), tensor.values / 16
    jump = change_within_length(grid, numbers[..., axes], quarter).extremes()[1]
    if jump < np.log(_JUMP):
        return []

    # The size is the length that changes most, and the other follows it as well as it can.
    plane = grid.with_spacing(1.0)
    slopes = np.stack([gradient(plane, numbers[..., axis])[..., axes].ravel() for axis in axes])
    products = grid.comm.allreduce(slopes @ slopes.T)
    leader = int(np.argmax(np.round(products.diagonal() / products.max(), 6)))
    powers = np.zeros(grid.ndim)
    powers[axes] = products[leader] / products[leader, leader]
    sizes, wet = _measure_sizes(recipe, numbers[..., axes[leader]])
    lengths = np.exp(numbers[..., : grid.ndim]) * (allreduce_max(grid, _most_moments(tensor)) > 0)
    aspect = np.array(np.broadcast_to(tensor.values, (*lengths.shape, grid.ndim)))
    aspect[..., range(grid.ndim), range(grid.ndim)] = lengths**2

    def resize(size: float) -> np.ndarray:
        factors = np.exp((size - sizes)[..., None] * powers)
        resized = aspect * factors[..., :, None] * factors[..., None, :]
        return Compact.of(grid, resized, trailing=2).values

    # A tensor that turns as fast as it grows would gain nothing.
    left = change_within_length(grid, describe_tensors(grid, resize(0)), quarter)
    if left.extremes()[1] > jump / 2:
        return []

    largest = allreduce_max(grid, [np.max(sizes, initial=0, where=wet)])[0]
    count = int(np.ceil(largest / np.log(_NEXT_SIZE) - 1e-6))
    step = largest / count if count else 1.0
    places = np.clip(np.round(sizes / step, 9), 0, count)
    families: list[list[Size]] = []
    last = -np.inf
    for number in range(count + 1):
        share = np.maximum(1 - abs(places - number), 0) * wet
        if allreduce_any(grid, [share.any()])[0]:
            if (number - last) * step > np.log(_UNRELATED):
                families.append([])
            families[-1].append(Size(part._replace(aspect=resize(number * step)), share))
            last = number
    return families


def _most_moments(tensor: Compact) -> np.ndarray:
    return np.diagonal(tensor.values, 0, -2, -1).max(tuple(range(tensor.grid.ndim)), initial=0)


def _measure_sizes(recipe: FilterSettings, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `logs` less their least on each level, and the points at which they count."""
    grid, wet = recipe.grid, recipe.present.values
    lead = Compact.of(grid, logs).values.shape[:-2]
    logs = logs[tuple(slice(size) for size in lead)]
    wet = np.asarray(wet.any(tuple(a for a, size in enumerate(lead) if size == 1), keepdims=True))
    logs, wet = (np.broadcast_to(a, lead + grid.local_shape[-2:]) for a in (logs, wet))
    horizontal = tuple(range(len(lead), grid.ndim))
    least = -allreduce_max(
        grid, np.max(-logs, horizontal, initial=-np.inf, where=wet, keepdims=True)
    )
    return logs - np.where(np.isfinite(least), least, least.min()), wet
