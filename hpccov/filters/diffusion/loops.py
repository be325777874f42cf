"""The compiled recurrence of the diffusion filter, on flat padded fields."""

import numpy as np

from hpccov.compiling.jit import compile_loop

_CHUNK = 1024
# Passes that advance through a field together, so that most of them find it in the cache.
_FUSED = 8


@compile_loop()
def recur(
    source: np.ndarray,
    state: np.ndarray,
    start: int,
    terms: np.ndarray,
    last: bool,
    offsets: np.ndarray,
    links: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Take b ← c x + 2 t b' - b for each term c, the two halves of `state` taking turns.

    t b' is b' plus `gain` times the fluxes along `links`. The `last` pass has t in place of 2 t.
    """
    size, margin = source.shape[1], 0
    for offset in offsets:
        margin = max(margin, offset)
    flux = np.empty(_CHUNK)
    for field in range(len(source)):
        for group in range(0, len(terms), _FUSED):
            for front in range(margin, size + _FUSED * margin, _CHUNK):
                for n in range(group, min(group + _FUSED, len(terms))):
                    # Each pass trails the one before by as far as a link reaches.
                    at = front - (n - group) * margin
                    first, stop = max(at, margin), min(at + _CHUNK, size - margin)
                    if first >= stop:
                        continue
                    new, old = state[(start + n) % 2, field], state[(start + n + 1) % 2, field]
                    half = 0.5 if last and n == len(terms) - 1 else 1.0
                    term, double = half * terms[n], 2 * half
                    if len(offsets) == 2:
                        x = source[field, first:stop]
                        _step_in_plane(x, old, new, first, term, double, offsets, links, gain)
                        continue
                    _fluxes(old, first, offsets, links, flux[: stop - first])
                    x, b, here, scale = (
                        source[field, first:],
                        new[first:],
                        old[first:],
                        gain[first:],
                    )
                    for i in range(stop - first):
                        b[i] = term * x[i] + double * (here[i] + scale[i] * flux[i]) - b[i]


@compile_loop(counts_references=False)
def _step_in_plane(
    x: np.ndarray,
    old: np.ndarray,
    new: np.ndarray,
    first: int,
    term: float,
    double: float,
    offsets: np.ndarray,
    links: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Take a pass with two kinds of link, the usual case, without storing the fluxes."""
    dy, dx = offsets[0], offsets[1]
    b, here, scale = new[first:], old[first:], gain[first:]
    north, south, east, west = (
        old[first + dy :],
        old[first - dy :],
        old[first + dx :],
        old[first - dx :],
    )
    up, down = links[0, first:], links[0, first - dy :]
    right, left = links[1, first:], links[1, first - dx :]
    for i in range(len(x)):
        own = here[i]
        flux = up[i] * (north[i] - own) + down[i] * (south[i] - own)
        flux += right[i] * (east[i] - own) + left[i] * (west[i] - own)
        b[i] = term * x[i] + double * (own + scale[i] * flux) - b[i]


@compile_loop(counts_references=False)
def _fluxes(
    values: np.ndarray, first: int, offsets: np.ndarray, links: np.ndarray, flux: np.ndarray
) -> None:
    """Write what flows into each of the points from `first` on."""
    here = values[first:]
    for i in range(len(flux)):
        flux[i] = 0.0
    for k in range(len(offsets)):
        ahead, behind = values[first + offsets[k] :], values[first - offsets[k] :]
        out, back = links[k, first:], links[k, first - offsets[k] :]
        for i in range(len(flux)):
            flux[i] += out[i] * (ahead[i] - here[i]) + back[i] * (behind[i] - here[i])
