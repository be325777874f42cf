"""The manual's table of accuracy: each method's largest difference from the correlation asked for.

    python drivers/accuracy.py [TERRAIN.nc VARIABLE]

One process, about three minutes. With a file of terrain in metres, SimilarIn is measured too.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np
from formulas import LEVELS, METHODS, alone, columns, diagonal, ellipse, indices, largest_error

import hpccov as hc

SIZE = 60
INSIDE = [(30, 30), (31, 30), (29, 31), (32, 33)]
RIM = [(0, 0), (0, 59), (59, 0), (0, 30), (30, 59), (1, 1), (2, 57)]
ACROSS = [(30 + n, 30 + n) for n in (-6, -3, -1, 0, 1, 3)]


def on_plane(aspects: list[np.ndarray], points: Any, **options: Any) -> float:
    grid = alone((SIZE, SIZE))
    models = (
        (hc.Covariance(grid, hc.Gaussian(aspect=a), tolerance=4e-3, **options), a) for a in aspects
    )
    return max(largest_error(B, indices(grid.shape), aspect, points) for B, aspect in models)


def rounds(*lengths: float) -> list[np.ndarray]:
    return [length**2 * np.eye(2) for length in lengths]


def jumps() -> list[np.ndarray]:
    y, x = np.indices((SIZE, SIZE))
    coasts = x >= 30, x + y >= 60, (x - 30) ** 2 + (y - 20) ** 2 > 100
    lengths = (np.where(coast, *pair) for coast in coasts for pair in ((9.0, 3.0), (8.0, 1.0)))
    return [diagonal(length, length) for length in lengths]


def on_levels(make: Callable[[Any], Any], **options: Any) -> float:
    errors = []
    for levels in LEVELS.values():
        steps, offsets = abs(np.diff(levels)), np.zeros((len(levels), len(levels), 3))
        offsets[..., 0] = levels[:, None] - levels
        for length in (steps.min() / 2, np.median(steps), steps.max()):
            shape = make((length, 2, 2))
            B = hc.Covariance(alone((len(levels), 1, 1), levels=levels), shape, **options)
            found = columns(B, [(k, 0, 0) for k in range(len(levels))])[..., 0, 0]
            errors.append(abs(found - shape.correlation(offsets)).max())
    return max(errors)


def over_terrain(**options: Any) -> float:
    above = np.geomspace(20, 6000, 20)[:, None, None]
    heights = above + np.linspace(0, 1500, 8) * (1 - above / 6500)
    places, errors = indices(heights.shape), []
    places[..., 0], places[..., 2] = heights, 0
    for length in (np.array(300.0), 150 + heights / 5):
        shape = hc.Gaussian((length, 0, 1e3))
        B = hc.Covariance(alone(heights.shape, levels=heights), shape, **options)
        errors.append(largest_error(B, places, diagonal(length, 1, 1), list(np.ndindex(20, 1, 8))))
    return max(errors)


def tilted(**options: Any) -> float:
    errors = []
    for name, length in (("era5", 50), ("mandatory", 40), ("ocean", 100)):
        levels = LEVELS[name]
        aspect = np.array([[length**2, 0, 1.5 * length], [0, 1e-4, 0], [1.5 * length, 0, 6.25]])
        B = hc.Covariance(
            alone((len(levels), 1, 24), levels=levels), hc.Gaussian(aspect=aspect), **options
        )
        places = indices(B.grid.shape)
        places[..., 0] = abs(levels - levels[0])[:, None, None]
        errors.append(largest_error(B, places, aspect, [(k, 0, 12) for k in range(len(levels))]))
    return max(errors)


def similar(terrain: np.ndarray, **options: Any) -> float:
    points, errors = (
        np.random.default_rng(0).integers(30, np.array(terrain.shape) - 30, (20, 2)),
        [],
    )
    for length, change in ((10, 300), (10, 150), (4, 300)):
        shape = hc.SimilarIn(hc.Gaussian(length), terrain, change)
        B = hc.Covariance(alone(terrain.shape), shape, **options)
        for found, at in zip(columns(B, points), points, strict=True):
            squared = (((indices(terrain.shape) - at) / length) ** 2).sum(axis=-1)
            squared += ((terrain - terrain[tuple(at)]) / change) ** 2
            errors.append(abs(found - np.exp(-squared / 2)).max())
    return max(errors)


def main() -> None:
    turning = [ellipse(12, 2, 360 / 128 * np.indices((SIZE, SIZE))[1])]
    needles = [ellipse(10, 1, 45), ellipse(10, 1, 30)]
    cases: dict[str, Callable[..., float]] = {
        "Round, 1 cell": lambda **o: on_plane(rounds(1), INSIDE, **o),
        "Round, 2 to 6 cells": lambda **o: on_plane(rounds(2, 2.6, 3, 4, 6), INSIDE, **o),
        "The same at edges and corners": lambda **o: on_plane(rounds(2, 2.6, 3, 4, 6), RIM, **o),
        "Ellipses of 10 by 1 cells": lambda **o: on_plane(needles, INSIDE, **o),
        "These at edges and corners": lambda **o: on_plane(needles, RIM, **o),
        "Lengths that jump, 3 to 9 and 1 to 8": lambda **o: on_plane(jumps(), ACROSS, **o),
        "12 by 2 cells, one turn in 128": lambda **o: on_plane(turning, INSIDE, **o),
        "Gaussian on real levels": lambda **o: on_levels(hc.Gaussian, **o),
        "Matérn on real levels": lambda **o: on_levels(hc.Matern, **o),
        "Heights that differ by column": over_terrain,
        "Tilted out of real levels": tilted,
    }
    if len(sys.argv) > 2:
        with h5py.File(sys.argv[1]) as file:
            terrain = file[sys.argv[2]][::2, ::2].astype(float)
        cases["SimilarIn on terrain"] = lambda **o: similar(terrain, **o)
    settings = [{"method": method} for method in METHODS] + [{"order": 5}]
    print(f"| Case | {' | '.join(METHODS)} | line, order 5 |")
    warnings.simplefilter("ignore", hc.InputWarning)
    for name, measure in cases.items():
        print(f"| {name} | {' | '.join(f'{measure(**o):.3f}' for o in settings)} |", flush=True)


if __name__ == "__main__":
    main()
