"""The horizontal gradient on a rectangular grid, with its exact transpose."""

from __future__ import annotations

import numpy as np
from scipy.special import cosdg, sindg

from hpccov.errors import InputError
from hpccov.grid.coefficients import allreduce_any
from hpccov.grid.grid import Grid
from hpccov.grid.halo import Halo

_REACH = 2
# Weights of the points from two before to two after, from the best stencil to the last resort.
_STENCILS = np.array(
    [
        [1 / 12, -2 / 3, 0, 2 / 3, -1 / 12],
        [0, -1 / 2, 0, 1 / 2, 0],
        [0, 0, -3 / 2, 2, -1 / 2],
        [1 / 2, -2, 3 / 2, 0, 0],
        [0, 0, -1, 1, 0],
        [0, -1, 1, 0, 0],
    ]
)
# A wide stencil is not used where the spacing changes by more than this factor within it.
_MOST_STRETCH = 1.5
_AT_POLE = 90 - 1e-4


class Differences:
    """Derivatives along rising y and x indices, from the points that are `present`. Collective.

    They are of fourth order inside, of second order within two points of an edge or a coast, and
    0 along an axis on which a point has no neighbour.
    """

    def __init__(self, geometry: Grid, present: np.ndarray) -> None:
        plane = geometry.on(geometry.partition.last_axes(2))
        self._shape, self._halo = plane.local_shape, Halo(plane, (_REACH, _REACH))
        self._poles = _find_poles(geometry, present)
        known = self._pad(present) > 0
        self._weights = [self._weigh(known, geometry.spacing[axis], axis) for axis in (-2, -1)]

    def _pad(self, values: np.ndarray) -> np.ndarray:
        upper = values.shape[:-2]
        while upper[:1] == (1,):
            upper, values = upper[1:], values[0]
        return self._halo._forward(np.broadcast_to(values, upper + self._shape).astype(float))

    def _shift(self, padded: np.ndarray, axis: int) -> list[np.ndarray]:
        """Return views of the block, moved along an axis from two points back to two ahead."""
        (rows, columns), views = self._shape, []
        for start in range(2 * _REACH + 1):
            y, x = (start, _REACH) if axis == -2 else (_REACH, start)
            views.append(padded[..., y : y + rows, x : x + columns])
        return views

    def _weigh(self, known: np.ndarray, spacing: np.ndarray, axis: int) -> list[np.ndarray]:
        there = self._shift(known, axis)
        _, before, own, after, _ = self._shift(self._pad(spacing), axis)
        # A spacing is half the distance between a point's neighbours, or that to the only one.
        ahead = np.where(before > 0, own + (after - before) / 4, own)
        behind = np.where(after > 0, own - (after - before) / 4, own)
        # What each stencil makes of the distance itself, so that it is exact for a uniform slope.
        spans = [(8 * own - before - after) / 6, own, 2 * ahead - after, 2 * behind - before]
        spans += [np.maximum(ahead, own / 2), np.maximum(behind, own / 2)]
        even = [np.maximum(s, own) < _MOST_STRETCH * np.minimum(s, own) for s in (before, after)]
        wide = np.ones((self._shape[0], 1), bool)
        for pole in self._poles:
            wide[pole.rows] = not pole.is_circled
        allowed = [even[0] & even[1], True, even[1] & wide, even[0] & wide, True, True]
        shape = np.broadcast_shapes(there[0].shape, own.shape)
        weights, open_ = np.zeros((len(there), *shape)), np.broadcast_to(there[_REACH], shape)
        for stencil, span, usable in zip(_STENCILS, spans, allowed, strict=True):
            chosen = open_ & usable & (span > 0)
            for offset in np.flatnonzero(stencil):
                chosen = chosen & there[offset]
            weights[:, chosen] = stencil[:, None] / np.broadcast_to(span, shape)[chosen]
            open_ = open_ & ~chosen
        return list(weights)

    def find_full(self) -> np.ndarray:
        """Return where a point has a slope along both axes."""
        y, x = (np.any(weights, axis=0) for weights in self._weights)
        return np.asarray(y & x)

    def forward(self, field: np.ndarray) -> list[np.ndarray]:
        padded, slopes = self._halo._forward(np.ascontiguousarray(field)), []
        for axis, weights in zip((-2, -1), self._weights, strict=True):
            slopes.append(np.zeros(field.shape, field.dtype))
            for weight, view in zip(weights, self._shift(padded, axis), strict=True):
                slopes[-1] += weight * view
        for pole in self._poles:
            pole.forward(*slopes)
        return slopes

    def transpose(self, along_y: np.ndarray, along_x: np.ndarray) -> np.ndarray:
        """The arguments are overwritten."""
        for pole in self._poles:
            pole.transpose(along_y, along_x)
        shape = along_y.shape[:-2] + self._halo.codomain.local_shape
        padded = np.zeros(shape, along_y.dtype)
        for axis, weights, slope in zip((-2, -1), self._weights, (along_y, along_x), strict=True):
            for weight, view in zip(weights, self._shift(padded, axis), strict=True):
                view += weight * slope
        return self._halo._transpose(padded)


class _Pole:
    """A row that is one point. Its gradient is the vector that best fits the meridians' slopes."""

    def __init__(self, geometry: Grid, row: int, present: np.ndarray) -> None:
        assert geometry.positions is not None and geometry.positions.lines is not None
        self._comm, self.is_circled = geometry.comm, geometry.periodic[-1]
        (rows, columns), lon = geometry.local_slices[-2:], np.array(geometry.positions.lines[1])
        self.rows = np.flatnonzero(np.arange(rows.start, rows.stop) == row)
        outwards, eastwards = (1 if row == 0 else -1), np.sign(lon[-1] - lon[0])
        cosine, sine = cosdg(lon[columns]), sindg(lon[columns])
        plane = geometry.on(geometry.partition.last_axes(2))
        known = np.broadcast_to(present, present.shape[:-2] + plane.local_shape).astype(float)
        inner = Halo(plane, (1, 0))._forward(known)[..., self.rows + 1 + outwards, :]
        known = known[..., self.rows, :]
        # Each meridian's y and x axis in the plane that touches the pole: (..., 2, rows, columns).
        self._y = outwards * np.stack([cosine, sine])[:, None] * known[..., None, :, :]
        self._x = eastwards * np.stack([-sine, cosine])[:, None] * known[..., None, :, :]
        share = self._y * (abs(np.gradient(lon))[columns] * inner)[..., None, :, :]
        normal = self._comm.allreduce(np.einsum("...aij,...bij->...ab", share, self._y))
        self._fit = np.einsum("...ab,...bij->...aij", np.linalg.pinv(normal, 1e-6), share)

    def _sum(self, weights: np.ndarray, slope: np.ndarray) -> np.ndarray:
        return np.einsum("...aij,...ij->...a", weights, slope[..., self.rows, :])

    def forward(self, along_y: np.ndarray, along_x: np.ndarray) -> None:
        vector = self._comm.allreduce(self._sum(self._fit, along_y))
        for slope, axis in ((along_y, self._y), (along_x, self._x)):
            slope[..., self.rows, :] = np.einsum("...aij,...a->...ij", axis, vector)

    def transpose(self, along_y: np.ndarray, along_x: np.ndarray) -> None:
        vector = self._comm.allreduce(self._sum(self._y, along_y) + self._sum(self._x, along_x))
        along_y[..., self.rows, :] = np.einsum("...aij,...a->...ij", self._fit, vector)
        along_x[..., self.rows, :] = 0


def _find_poles(geometry: Grid, present: np.ndarray) -> list[_Pole]:
    if (positions := geometry.positions) is None or not positions.radius:
        return []
    if min(geometry.shape[-2:]) < 2:
        return []
    if positions.lines is None:
        polar = np.broadcast_to(abs(positions.north) > _AT_POLE, geometry.local_shape[-2:])
        count = geometry.comm.allreduce(int(polar.sum()))
        if allreduce_any(geometry, [count >= geometry.shape[-1] and (polar & present).any()])[0]:
            raise InputError("winds on a row at a pole need its grid's lat and lon as 1-D arrays")
        return []
    lat = positions.lines[0]
    return [_Pole(geometry, row, present) for row in (0, len(lat) - 1) if abs(lat[row]) > _AT_POLE]
