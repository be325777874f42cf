"""The discrete beta kernels K_h(i) = (h² - i²)^p for |i| < h, that the dibeta filter blends."""

from functools import cache
from math import comb

import numpy as np

LONGEST_SPAN = 30_000


def tables(order: int, weight: float) -> tuple[np.ndarray, np.ndarray]:
    """Return, by half-span h until past `weight`, the second moment m_h of K_h and factors (a, b).

    For m_h ≤ w < m_(h+1), the kernel a (m_(h+1) - w) K_h + b (w - m_h) K_(h+1) has sum 1 and
    second moment w.
    """
    return _tables(order, 2 ** int(np.log2(half_span(order, weight) + 3) + 1))


def half_span(order: int, weight: float) -> float:
    """Return the half-span of the continuous beta kernel whose second moment is `weight`."""
    return float(np.sqrt((2 * order + 3) * weight))


@cache
def _tables(order: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    # Whole numbers keep the binomial expansion exact; powers[k] is the sum of i^2k over |i| < h.
    sums, moments = np.ones(size), np.zeros(size)
    powers = [1] + [0] * (order + 1)
    for h in range(1, size):
        terms = [(-1) ** k * comb(order, k) * h ** (2 * (order - k)) for k in range(order + 1)]
        total = sum(term * power for term, power in zip(terms, powers, strict=False))
        second = sum(term * power for term, power in zip(terms, powers[1:], strict=True))
        sums[h], moments[h] = total, second / total
        powers = [power + 2 * h ** (2 * k) for k, power in enumerate(powers)]
    gaps = np.append(1, np.diff(moments[1:]))
    return moments, 1 / (np.column_stack([sums[:-1], sums[1:]]) * gaps[:, None])
