"""The variance and the covariances of winds from a Gaussian streamfunction, against their formula.

python drivers/wind_accuracy.py     # about 20 seconds
"""

import warnings
from typing import Any

import numpy as np

import hpccov as hc


def respond(covariance: hc.Covariance, points: list) -> np.ndarray:
    """Return the winds' covariances with some points, as (point, component, ...)."""
    winds = hc.BalancedCovariance({"psi": covariance}, [hc.Winds()])
    impulses = np.zeros((len(points), *winds.grid.shape))
    for impulse, point in zip(impulses, points, strict=True):
        impulse[point] = 1
    return winds @ impulses


def span_variance(covariance: hc.Covariance, points: list, length: float) -> str:
    responses = zip(respond(covariance, points), points, strict=True)
    ratios = [response[point] * length**2 for response, point in responses]
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


def measure_plane(length: int, **options: Any) -> list[str]:
    size = max(12 * length, 30)
    grid, middle, (y, x) = hc.Grid((size, size)), size // 2, np.mgrid[:size, :size]
    sea = y + 0.4 * x > 0.45 * size
    plain, coastal = (
        hc.Covariance(grid, hc.Gaussian(length), mask=mask, **options) for mask in (None, sea)
    )
    inside = [(0, middle + n, middle + n) for n in range(0, length, 1 + length // 8)]
    edge = [(part, row, middle) for part in (0, 1) for row in (0, 1)]
    coast = [(part, sea[:, n].argmax(), n) for part in (0, 1) for n in range(middle, middle + 3)]
    north, east = (y - middle) / length, (x - middle) / length
    exact = np.exp(-(north**2 + east**2) / 2) * np.stack([1 - north**2, north * east])
    error = abs(respond(plain, inside[:1])[0] * length**2 - exact).max()
    cases = (plain, inside), (plain, edge), (coastal, coast)
    return [*(span_variance(B, points, length) for B, points in cases), f"{error:.2f}"]


def main() -> None:
    warnings.simplefilter("ignore", hc.InputWarning)
    print("| Filter | Length in cells | Inside | At an edge | At a coast | Largest error |")
    filters: list[tuple[dict, tuple]] = [
        ({}, (1, 2, 5, 20)),
        ({"order": 5}, (20,)),
        ({"method": "diffusion"}, (5,)),
    ]
    for options, lengths in filters:
        for length in lengths:
            print(
                "|",
                options or "line",
                "|",
                length,
                "|",
                " | ".join(measure_plane(length, **options)),
                "|",
            )
    globe = hc.Grid.from_lat_lon(np.linspace(90, -90, 181), np.arange(360))
    rows = [(part, row, 7) for part in (0, 1) for row in (0, 1, 2, 3, 5, 10, 30, 60, 90)]
    print("1° globe, 600 km:", span_variance(hc.Covariance(globe, hc.Gaussian(6e5)), rows, 6e5))
    n = np.arange(20000)
    mesh = hc.Mesh(np.degrees(np.arcsin((2 * n + 1) / len(n) - 1)), n * 180 * (3 - 5**0.5) % 360)
    points = [(0, number) for number in n[::1500]]
    for metres in (3e5, 6e5, 15e5):
        spread = span_variance(hc.Covariance(mesh, hc.Gaussian(metres)), points, metres)
        print(f"160 km mesh, {metres / 1000:.0f} km:", spread)


if __name__ == "__main__":
    main()
