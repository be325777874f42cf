"""The frequencies at which the response filter is fitted, and what it aims for at each."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpccov.errors import InputError, one_of

Spectrum = Callable[[np.ndarray], np.ndarray]
"""A function of (k, d) frequencies, giving k numbers."""

SHAPES = {"box": False, "cuboid": False, "circle": True, "sphere": True}
MOST_FREQUENCIES = 50_000
# Beyond these, in cycles per √κ by dimension, the neighbours of a target resolve nothing.
_HIGHEST = {1: 3.0, 2: 2.0, 3: 1.25}
_NEGLIGIBLE = 3e-4


class FrequencyTable(NamedTuple):
    """What compiled code needs. Frequency k is `step * multiples[k]`, in cycles per length.

    Rows 2k and 2k + 1 of `scales` and `aims` belong to its amplitude and its phase: the roots of
    I_M and γ I_P, and the wanted M and P. `turns` holds the cosine and sine of each P.
    """

    step: float
    multiples: np.ndarray
    scales: np.ndarray
    aims: np.ndarray
    turns: np.ndarray


def lattice(ndim: int, highest: float, step: float, shape: str) -> np.ndarray:
    """Return the whole multiples of `step` up to `highest`: zero first, and one of each ±ν."""
    one_of("`frequency_set`", shape, list(SHAPES))
    reach = highest / step * (1 + 1e-9)
    if reach < 1 or (2 * reach + 1) ** ndim / 2 > MOST_FREQUENCIES:
        raise InputError(
            f"the frequency set would have {(2 * math.floor(reach) + 1) ** ndim // 2 + 1} members, "
            f"and must have 2 to {MOST_FREQUENCIES}: change `max_frequency`, `frequency_step` or "
            "`radius`"
        )
    side = 2 * int(reach) + 1
    multiples = np.indices((side,) * ndim).reshape(ndim, -1).T[side**ndim // 2 :] - side // 2
    inside = np.square(multiples).sum(axis=1) <= reach**2 if SHAPES[shape] else slice(None)
    return np.ascontiguousarray(multiples[inside])


def band_limit(response: Spectrum, ndim: int, step: float) -> float:
    """Return the frequency beyond which `response` is negligible, or cannot be met anyway."""
    frequencies = step * lattice(ndim, _HIGHEST[ndim], step, "circle")
    size = abs(response(frequencies))
    live = np.linalg.norm(frequencies[size > _NEGLIGIBLE * size.max()], axis=1)
    return min(max(live.max(initial=0) + step / 2, 0.9), _HIGHEST[ndim])


def kernel_gain(multiples: np.ndarray, aims: np.ndarray) -> float:
    """Return the integral of |w| for the ideal weight w, which has the response `aims`."""
    side = 4 * int(abs(multiples).max()) + 2
    spectrum = np.zeros((side,) * multiples.shape[1], complex)
    spectrum[tuple(-multiples.T)] = aims.conj()
    spectrum[tuple(multiples.T)] = aims
    return float(abs(np.fft.ifftn(spectrum).real).sum())


def sample_spectrum(
    name: str, function: Spectrum, frequencies: np.ndarray, signed: bool
) -> np.ndarray:
    """Call a user's function of frequency, and check what it returns."""
    if not callable(function):
        raise InputError(f"`{name}` must be a function of (k, d) frequencies, not {function!r:.60}")
    result = np.asarray(function(frequencies))
    if result.shape not in ((), frequencies.shape[:1], (len(frequencies), 1)):
        raise InputError(f"`{name}` must return one number a frequency, not shape {result.shape}")
    if result.dtype.kind not in "biufc" or not np.isfinite(result).all():
        raise InputError(f"`{name}` must return finite numbers")
    if not signed and (result.dtype.kind == "c" or np.any(result < 0)):
        raise InputError(f"`{name}` must not be negative")
    return np.broadcast_to(result.ravel(), len(frequencies)) * 1.0
