"""Coordinates that come in pieces: the order that joins them, and points to span their gaps."""

from dataclasses import dataclass

import numpy as np

# One line left out doubles a step. At an end, only a larger jump tells a gap from stretching.
_JUMP, _JUMP_AT_END = 1.9, 3.5
_MOST_FILLERS = 256
"""In one gap, unless the axis is longer. Beyond that the steps swell towards its middle."""
_WIDEST_BRIDGE = 90.0
"""Degrees. A circle of longitudes with a wider gap is a strip that starts after it."""


@dataclass(frozen=True, eq=False)
class Arrangement:
    """An axis of a grid, made of a file's points in another order, and of fillers between them.

    Each point lies the fraction `share` of the way from the file's index `before` to `after`.
    `places` has the grid's index of each of the file's points.
    """

    before: np.ndarray
    after: np.ndarray
    share: np.ndarray
    places: np.ndarray

    @property
    def fillers(self) -> int:
        return int(np.count_nonzero(self.share))


def arrange_line(values: np.ndarray, turn: float = 0.0, fill: bool = True) -> Arrangement | None:
    """Return the unbroken axis of a coordinate, or None if it is one already or cannot be.

    `turn` is the period of a longitude. Without `fill`, gaps stay as they are.
    """
    if values.size < 3 or not np.isfinite(values).all():
        return None
    order, line = _join_round_circle(values, turn) if turn else (np.arange(values.size), values)
    steps = np.diff(line) * np.sign(line[1] - line[0])
    if not (steps > 0).all():
        return None
    shares = {
        at: _span_gap(steps[at], *ends, values.size) for at, ends in _find_gaps(steps).items()
    }
    counts = np.ones(order.size, int)
    for at in shares if fill else ():
        counts[at] = shares[at].size
    if counts.max() == 1 and np.array_equal(order, np.arange(values.size)):
        return None
    starts, share = np.cumsum(counts) - counts, np.zeros(counts.sum())
    for at in np.flatnonzero(counts > 1).tolist():
        share[starts[at] :][: counts[at]] = shares[at]
    # A last longitude that repeats the first shares its place.
    places = np.full(values.size, starts[np.argmin(order)])
    places[order] = starts
    before = np.repeat(order, counts)
    after = np.where(share > 0, np.repeat(np.roll(order, -1), counts), before)
    return Arrangement(before, after, share, places)


def arrange_curves(points: np.ndarray, fill: bool = True) -> Arrangement | None:
    """`arrange_line` for `(curves, n, 3)` positions along an axis, if all have the same gaps."""
    steps = np.linalg.norm(np.diff(points, axis=1, append=points[:, :1]), axis=-1)
    steps = steps[(steps[:, :-1] > 0).all(axis=1)]
    if not steps.size or points.shape[1] < 3:
        return None
    usual = np.median(steps, axis=0)
    gaps = _find_gaps(usual[:-1]).keys()
    if not gaps or any(gaps - _find_gaps(curve[:-1]).keys() for curve in steps):
        return None
    # Closed into a ring, pieces that are stored in the wrong order meet at their ends.
    return arrange_line(np.cumsum(usual) - usual, float(usual.sum()), fill)


def _join_round_circle(values: np.ndarray, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices that start after the widest gap, and their longitudes with no jump."""
    for sign in (1, -1):
        steps = (sign * np.diff(values)) % turn
        if steps.min() > 0 and (closing := turn - steps.sum()) > -0.25 * steps.min():
            break
    else:
        return np.arange(values.size), np.unwrap(values, period=turn)
    widest, order = int(np.argmax(steps)), np.arange(values.size)
    if steps[widest] > max(closing, _WIDEST_BRIDGE * turn / 360) and widest in _find_gaps(steps):
        end = values.size - (closing < 0.25 * steps.min())
        order = np.concatenate([order[widest + 1 : end], order[: widest + 1]])
    return order, np.append(0, np.cumsum((sign * np.diff(values[order])) % turn))


def _find_gaps(steps: np.ndarray) -> dict[int, tuple[float, float]]:
    """Return the steps that are far longer than those on both sides, and those."""
    padded, sides = np.pad(steps.astype(float), 2, constant_values=np.nan), []
    for near, far in ((padded[1:-3], padded[:-4]), (padded[3:-1], padded[4:])):
        # A neighbour that is a gap itself says nothing.
        sides.append(np.where(near > _JUMP * far, far, near))
    jump = np.where(np.isnan(sides).any(axis=0), _JUMP_AT_END, _JUMP)
    left, right = (np.where(np.isnan(own), other, own) for own, other in (sides, sides[::-1]))
    found = np.flatnonzero(steps > jump * np.maximum(left, right))
    return {int(at): (left[at], right[at]) for at in found}


def _span_gap(width: float, left: float, right: float, size: int) -> np.ndarray:
    """Return the fractions of a gap, from 0, at which points make steps like those beside it."""
    count = int(np.clip(round(2 * width / (left + right)), 2, max(_MOST_FILLERS, size)))
    along = (np.arange(count) + 0.5) / count
    steps, swell = left + (right - left) * along, np.sin(np.pi * along) ** 4
    steps += swell * (width - steps.sum()) / swell.sum()
    return (np.cumsum(steps) - steps) / width
