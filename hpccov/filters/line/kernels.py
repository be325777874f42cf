"""The discrete beta kernels K_h(i) = (h² - i²)^p for |i| < h, that the dibeta filter blends."""

from fractions import Fraction
from functools import cache
from math import comb

import numpy as np

LONGEST_SPAN = 30_000


def tables(order: int, weight: float) -> tuple[np.ndarray, np.ndarray]:
    """Return, by half-span h until past `weight`, the second moment m_h and the sum S_h of K_h.

    The weight w = (1 - β) m_h + β m_(h+1) has the kernel (1 - β) K_h / S_h + β K_(h+1) / S_(h+1),
    whose sum is 1 and whose second moment is w. The one number h + β is called its span.
    """
    return _tables(order, 2 ** int(np.log2(half_span(order, weight) + 3) + 1))


def unit_kernels(order: int, count: int) -> np.ndarray:
    """Return K_h(i) / S_h, `(h, i)` for both below `count`. The row h = 0 is zero."""
    squares = np.arange(count, dtype=float) ** 2
    kernels = np.maximum(squares[:, None] - squares, 0) ** order
    return kernels / _tables(order, count)[1][:, None]


@cache
def sum_polynomial(order: int) -> tuple[float, ...]:
    """Return S_h / h as a polynomial in h², the highest power first."""
    # Newton's form through the first order + 1 half-spans, in exact fractions.
    spans = range(1, order + 2)
    terms = [Fraction(sum((h * h - i * i) ** order for i in range(1 - h, h)), h) for h in spans]
    for level in range(1, order + 1):
        for k in range(order, level - 1, -1):
            terms[k] = (terms[k] - terms[k - 1]) / (spans[k] ** 2 - spans[k - level] ** 2)
    factors: list[Fraction] = []
    for h, term in zip(spans[::-1], terms[::-1], strict=True):
        pairs = zip([*factors, term], [Fraction(), *factors], strict=True)
        factors = [a - h * h * b for a, b in pairs]
    return tuple(map(float, factors))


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
    return moments, sums
