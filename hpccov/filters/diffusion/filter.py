"""Implicit diffusion, as one polynomial in a sparse operator."""

from itertools import combinations, product

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import dct

from hpccov.errors import InputError, real_array
from hpccov.filters.arguments import (
    as_rows,
    best_corner,
    cell_aspect,
    fill_block,
    flat_strides,
    interior,
)
from hpccov.filters.diffusion.loops import recur
from hpccov.grid.coefficients import allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.halo import Halo
from hpccov.operator import Operator

# The share of a row that may lie beyond `reach` on one side.
_TAIL = 1e-3
_MOST_ITERATIONS = 50_000
# A halo this deep serves as many iterations, for one exchange.
_DEPTH = 8


class DiffusionFilter(Operator):
    """C = (1 - ∇·κ∇)^-m for m `steps`, with κ = aspect / 2m and no flux through coasts or edges.

    C Cᵀ is the Matérn covariance with ℓ² = κ and ν = 2m - d/2. `steps` is any positive number,
    and infinity gives the Gaussian. All steps are taken at once, in `iterations` Chebyshev
    iterations fixed at set-up, so C is exactly linear, and its response to any wave is right to
    within `error`. C keeps the sum of a field times the cells' `volume`, which is by default the
    product of their sides. `order` is unused. Collective.
    """

    def __init__(
        self,
        grid: Grid,
        aspect: ArrayLike,
        order: int = 2,
        mask: ArrayLike | None = None,
        *,
        steps: float = np.inf,
        volume: np.ndarray | None = None,
        error: float = 1e-4,
    ) -> None:
        tensor, present = cell_aspect(grid, aspect, mask)
        with grid.checking():
            if np.ndim(steps) or not real_array("steps", steps) > 0:
                raise InputError(f"steps must be one positive number, not {steps!r}")
        grid.require_same("steps", float(steps))
        self.grid = grid
        self.domain = self.codomain = grid.with_holes(~present)
        self._present = present
        # A tensor that is constant along an axis stays so: land's has no volume to act on.
        constant = tuple(axis for axis in range(grid.ndim) if tensor.shape[axis] == 1)
        tensor = tensor * np.expand_dims(present.any(axis=constant, keepdims=True), (-2, -1))
        sizes = allreduce_max(grid, np.abs(tensor).max(axis=tuple(range(grid.ndim)), initial=0))
        linked = (sizes > 0) & np.outer(*[np.array(grid.shape) > 1] * 2)

        exchanged = (np.array(grid.partition.tiles) > 1) | grid.periodic
        exchanged &= linked.diagonal()
        widths = np.where(exchanged, _DEPTH, linked.diagonal()).tolist()
        self._halo = Halo(grid, widths)
        self._inner = interior(grid, widths)

        volume = self._volumes(linked) if volume is None else self._padded(volume * present)
        self._offsets, self._links = self._conductances(tensor / 2, volume, linked)
        highest = self._highest_eigenvalue(volume)
        self._volume = volume.reshape(self._halo.codomain.local_shape)[self._inner]
        self._gain = np.divide(2 / highest, volume, np.zeros_like(volume), where=volume > 0)
        self._series = _chebyshev_series(highest, steps, error)
        self.iterations = len(self._series) - 1
        self._burst = _DEPTH if exchanged.any() else len(self._series)
        self.reach = tuple(
            min(_tail_length(moment, steps), self.iterations) if moves else 0
            for moment, moves in zip(sizes.diagonal(), linked.diagonal(), strict=True)
        )

    def _padded(self, coefficient: np.ndarray) -> np.ndarray:
        return self._halo._forward(fill_block(self.grid, coefficient)).reshape(-1)

    def _strides(self) -> np.ndarray:
        return flat_strides(self._halo.codomain.local_shape)

    def _volumes(self, linked: np.ndarray) -> np.ndarray:
        """Return the padded cell volumes, 0 where there is no data."""
        volume = np.ones(())
        for axis in np.flatnonzero(linked.diagonal()):
            volume = volume * self.grid.spacing[axis]
        volume = self._padded(volume * self._present)
        # A pole row's cells have an eighth of the next row's area, though their width is zero.
        least = volume.copy()
        for stride in self._strides()[linked.diagonal()]:
            for shift in (stride, -stride):
                np.maximum(least, np.roll(volume, shift) / 8, out=least)
        return self._refresh_pads(least * (volume > 0))

    def _refresh_pads(self, padded: np.ndarray) -> np.ndarray:
        """Take the pads of flat padded fields anew from their owners, in place."""
        blocks = padded.reshape(*padded.shape[:-1], *self._halo.codomain.local_shape)
        self._halo.refresh(blocks)
        return blocks.reshape(padded.shape)

    def _conductances(
        self, kappa: np.ndarray, volume: np.ndarray, linked: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat offset of each kind of link, and its conductance from each point.

        They come from an energy that cannot be negative: at each point, the mean over two
        opposite corners of gᵀκg, where g holds the differences towards that corner that stay
        on data. So a diagonal link needs a point with data beside it, and crosses no barrier.
        """
        strides, axes = self._strides(), np.flatnonzero(linked.diagonal()).tolist()
        pairs = [(a, b) for a, b in combinations(axes, 2) if linked[a, b]]
        corner = best_corner(kappa, pairs)
        wet = volume > 0
        links = {}
        for a in axes:
            own = volume * self._padded(kappa[..., a, a]) / 2
            links[a, a, 0] = (own + np.roll(own, -strides[a])) * wet * np.roll(wet, -strides[a])
        for a, b in pairs:
            own = volume * self._padded(kappa[..., a, b]) / 2
            alike = self._padded(corner[..., a] * corner[..., b])
            for turn in (1, -1):
                links[a, b, turn] = np.zeros_like(own)
            for sa, sb in product((1, -1), repeat=2):
                to_a, to_b = sa * strides[a], sb * strides[b]
                term = (
                    sa * sb * own * (alike == sa * sb) * np.roll(wet, -to_a) * np.roll(wet, -to_b)
                )
                # 2 gₐ g_b = gₐ² + g_b² - (gₐ - g_b)², and a link is kept at its lower end.
                links[a, a, 0] += np.roll(term, min(to_a, 0))
                links[b, b, 0] += np.roll(term, min(to_b, 0))
                links[a, b, -sa * sb] -= np.roll(term, to_b if sa > 0 else to_a)
        offsets = np.array([strides[a] + turn * strides[b] for a, b, turn in links], np.int64)
        return offsets, self._refresh_pads(
            np.reshape(list(links.values()), (len(links), volume.size))
        )

    def _highest_eigenvalue(self, volume: np.ndarray) -> float:
        """Return Gershgorin's bound on the spectrum of -∇·κ∇."""
        diagonal, others = np.zeros((2, volume.size))
        for offset, link in zip(self._offsets, self._links, strict=True):
            for side in (link, np.roll(link, offset)):
                diagonal += side
                others += np.abs(side)
        bound = (diagonal + others) / np.where(volume > 0, volume, np.inf)
        inner = bound.reshape(self._halo.codomain.local_shape)[self._inner]
        return max(float(allreduce_max(self.grid, [inner.max(initial=0)])[0]), 1e-30)

    def _diffuse(self, x: np.ndarray) -> np.ndarray:
        """Sum the series by Clenshaw's recurrence."""
        padded = self._halo._forward(x)
        source = as_rows(padded, self.grid.ndim)
        state = np.zeros((2, *source.shape))
        # The last pass is c₀ x + t b' - b: the same rule with all but b halved.
        terms = np.append(self._series[:0:-1], 2 * self._series[0])
        for start in range(0, len(terms), self._burst):
            state = self._refresh_pads(state) if start else state
            burst = terms[start : start + self._burst]
            last = start + self._burst >= len(terms)
            recur(source, state, start, burst, last, self._offsets, self._links, self._gain)
        return state[(len(terms) - 1) % 2].reshape(padded.shape)[self._inner]

    def _forward(self, x: np.ndarray) -> np.ndarray:
        return self._diffuse(np.where(self._present, x, np.float64(0))).astype(x.dtype)

    def _transpose(self, y: np.ndarray) -> np.ndarray:
        density = np.divide(y, self._volume, np.zeros(y.shape), where=self._present)
        return (self._diffuse(density) * self._volume).astype(y.dtype, copy=False)


def _log_response(eigenvalue: np.ndarray, steps: float) -> np.ndarray:
    return -eigenvalue if np.isinf(steps) else -steps * np.log1p(eigenvalue / steps)


def _chebyshev_series(highest: float, steps: float, error: float) -> np.ndarray:
    """Return the response as a series in t = 1 - 2λ/highest, exactly 1 at λ = 0."""
    needed = np.sqrt(highest / min(steps, 1.0))
    if needed > _MOST_ITERATIONS / 5:
        raise InputError(
            f"the aspect spans too many cells for diffusion: about {5 * needed:.3g} iterations"
        )
    count = 64 + int((16 if error > 1e-6 else 32) * needed)
    eigenvalues = highest * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2
    series = dct(np.exp(_log_response(eigenvalues, steps))) / count
    series[0] /= 2
    dropped = np.cumsum(np.abs(series[::-1]))[::-1]
    series = series[: max(int(np.sum(dropped > error / 2)), 2)]
    return series / series.sum()


def _tail_length(moment: float, steps: float) -> int:
    """Return the cells beyond which Chernoff's bound leaves less than `_TAIL` of a row."""
    rates = np.geomspace(1e-6, 20, 400)
    eigenvalues = moment * (1 - np.cosh(rates))
    usable = eigenvalues > -steps
    lengths = (_log_response(eigenvalues[usable], steps) - np.log(_TAIL)) / rates[usable]
    return int(np.ceil(lengths.min()))
