"""One Gaussian as kernels that are sampled on nodes, and its normalization."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from hpccov.covariance.static.lattices import lay_kernels
from hpccov.covariance.static.sampled import kernels as making
from hpccov.covariance.static.sampled.choice import allowed_taps
from hpccov.covariance.static.sampled.coarsening import Coarsening, choose_levels
from hpccov.covariance.static.terms import FilterSettings
from hpccov.covariance.static.vertical import THINNEST, bound_lengths
from hpccov.filters.multigrid.hierarchy import Levels
from hpccov.filters.multigrid.separable_field import Scale, reciprocal
from hpccov.filters.multigrid.transfer import Transfer
from hpccov.filters.sampled.filter import SampledFilter
from hpccov.filters.sampled.nodes import Rings
from hpccov.filters.sampled.weights import GENERATION, Kernels, sample_kernels
from hpccov.grid.coefficients import Compact, allreduce_max
from hpccov.grid.positions import Positions
from hpccov.parallel.memory import batch_size
from hpccov.parallel.overlap import Steps, complete
from hpccov.shapes.gaussian import Component


@dataclass
class SampledTerm:
    """P K R: R correlates the noise along upper axes, K is kernels, and P any interpolation."""

    recipe: FilterSettings
    aspect: Compact
    helmholtz: Compact | None
    heights: Compact | None
    """The vertical coordinate, if the tensors tilt."""
    matrices: tuple[tuple[int, np.ndarray], ...]
    columns: Compact
    """Where there are data on any level."""
    levels: Levels
    normalization: Compact
    """The factor after P. The rows of K have unit length."""
    most_taps: float = np.inf

    @property
    def positions(self) -> Positions:
        assert self.recipe.positions is not None
        return self.recipe.positions

    @cached_property
    def by_level(self) -> bool:
        """Whether each level has kernels of its own."""
        fields = self.aspect, self.helmholtz
        return bool(self.heights) or any(any(field.varies[:-2]) for field in fields if field)

    @cached_property
    def coarsening(self) -> Coarsening | None:
        return Coarsening(self.aspect, self.positions, self.levels) if any(self.levels) else None

    @cached_property
    def filter(self) -> SampledFilter:
        """K. Collective the first time."""
        return self.make_filter()

    def make_filter(self) -> SampledFilter:
        """Return K, and set `parts`, `layers` and `farthest`. Collective."""
        recipe = self.recipe
        surface = making.find_surface(recipe.grid, self.positions, self.aspect.values)
        kernels, rows = self._make_kernels(surface)
        self.parts = kernels.parts
        self.farthest = kernels.sampling[1] * kernels.lengths.max(initial=0)
        layers = prod(self.layers) if self.by_level else 1
        weights = sample_kernels(
            recipe.grid.comm, surface.lattice, kernels, (rows, layers), self.most_taps
        )
        return SampledFilter(
            recipe.grid.comm, weights, self.parts * layers, recipe.dtype, recipe.scratch
        )

    def _make_kernels(self, surface: making.Surface) -> tuple[Kernels, int]:
        grid, coarsening = self.recipe.grid, self.coarsening
        self.layers, plane = grid.shape[:-2], grid.local_shape[-2:]
        lead = self.layers if self.by_level else (1,) * len(self.layers)

        def gather(field: Compact) -> np.ndarray:
            if coarsening:
                return coarsening.gather(field, lead)
            own = field.values.shape[grid.ndim :]
            return np.broadcast_to(field.values, lead + plane + own).reshape(
                *lead, prod(plane), *own
            )

        aspect = self.aspect.values if self.heights else self.aspect.values[..., -2:, -2:]
        tensors = gather(self.aspect.with_values(np.minimum(aspect, 1e100)))
        lobes = None if self.helmholtz is None else gather(self.helmholtz)
        if coarsening:
            frames, whole = coarsening.frames(), np.trace(tensors, 0, -2, -1)
            coarsening.remove_spread(tensors)
            lobes = None if lobes is None else lobes * whole / np.trace(tensors, 0, -2, -1)
            wanted = np.ones(len(frames), bool)
        else:
            frames = np.broadcast_to(self.positions.frames(), (*plane, 3, 3))
            wanted = np.broadcast_to(self.columns.values, (1,) * len(lead) + plane).ravel()
        frames, tensors = surface.scale_frames(frames), surface.scale_tensors(tensors)
        if surface.lattice is Rings:
            tensors = making.share_pole_tensors(grid, frames, tensors)
        layers = self._lay_layers(tensors) if self.heights else None
        return making.make_kernels(frames, tensors, lobes, wanted, layers), prod(lead) * len(frames)

    def _lay_layers(self, tensors: np.ndarray) -> making.Layers:
        """Sample the vertical finely enough for tilted tensors' thickness in one column."""
        grid, heights = self.recipe.grid, self.heights
        assert heights is not None
        tensors = tensors.reshape(*grid.local_shape, 3, 3)
        lengths = bound_lengths(heights, Compact.of(grid, np.sqrt(tensors[..., 0, 0])), 0)
        whole, flat = (
            making.principal_lengths(t).prod(-1) for t in (tensors, making.split_tilt(tensors)[1])
        )
        thin = Compact.of(grid, np.maximum(flat / whole, THINNEST)).extremes()[0]
        taps, nodes = lay_kernels(
            "the vertical", 0, heights, lengths, finer=thin * (0.8 if self.helmholtz else 1)
        )
        self.layers = (taps.layers,)
        layer = taps.first.values[..., None] + np.arange(taps.weights.values.shape[-1])
        rise = (nodes[layer] - heights.values[..., None]) / lengths.values[..., None]
        shape = (*grid.local_shape, layer.shape[-1])
        layer, weight, rise = (
            np.broadcast_to(a, shape).reshape(-1, shape[-1])
            for a in (layer, taps.weights.values, rise)
        )
        return making.Layers(layer, weight, rise, self.positions.radius > 0)

    def zero_noise(self, batch: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Return the kernels' noise, and a view `(*batch, parts, *layers, nodes)` of our own."""
        count = len(self.filter.shared.owned)
        fields = prod(batch) * (1 if self.by_level else prod(self.layers))
        noise = self.filter.zero_noise(fields)
        axes = self.layers + batch if self.by_level else batch + self.layers
        owned = noise[:count, :, :fields].reshape(count, self.parts, *axes)
        start = 2 + len(self.layers) * self.by_level
        owned = np.moveaxis(owned, range(start, start + len(batch)), range(1, 1 + len(batch)))
        return noise, np.moveaxis(owned, 0, -1)

    def as_rows(self, points: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
        """Return a view of contiguous fields as the `(fields, rows)` that the kernels take."""
        fields = prod(batch) * (1 if self.by_level else prod(self.layers))
        return points.reshape(fields, self.filter.rows)

    def interpolate(
        self, transfers: list[Transfer], points: np.ndarray, out: np.ndarray, scale: Scale | None
    ) -> Steps:
        """Write P times the `(..., points)` of the coarsening, times any `scale`."""
        assert self.coarsening is not None
        recipe, lead, plane = self.recipe, points.shape[:-1], self.coarsening.plane
        field = np.ascontiguousarray(points[..., : prod(plane)]).reshape(lead + plane)
        for transfer in transfers[:-1]:
            finer = recipe.scratch.take(
                transfer, lead + transfer.fine.local_shape[-2:], recipe.dtype
            )
            yield from transfer.prolong(field, finer)
            field = finer
        yield from transfers[-1].prolong(field, out, scale=scale)


def sample_gaussian(recipe: FilterSettings, part: Component, columns: Compact) -> SampledTerm:
    """Return the term, with unit variance, for what `lift_onto_lattices` leaves. Collective."""
    grid, heights = recipe.grid, dict(part.coordinates).get(0)
    assert recipe.positions is not None
    tilts = allreduce_max(grid, [part.aspect[..., :-2, -2:].any()])[0]
    term = SampledTerm(
        recipe,
        Compact.of(grid, part.aspect, trailing=2),
        None if part.helmholtz is None else Compact.of(grid, part.helmholtz),
        Compact.of(grid, heights) if tilts and heights is not None else None,
        part.matrices,
        columns,
        (0,) * grid.ndim if tilts else choose_levels(grid, recipe.positions, part.aspect),
        Compact.of(grid, 1.0),
        allowed_taps(grid),
    )
    # Too many taps must show now, while set-up can still take another way.
    term.filter = term.make_filter()
    if term.coarsening:
        term.normalization = _probe(term, term.coarsening)
    return term


def _probe(term: SampledTerm, coarsening: Coarsening) -> Compact:
    """Return the factor after P, from combs of nodes so far apart that no point sees two."""
    recipe, grid, kernels = term.recipe, term.recipe.grid, term.filter
    # Interpolation widens a kernel by about a tenth.
    apart = 2.2 * allreduce_max(grid, [term.farthest])[0]
    generations, nodes = np.divmod(kernels.nodes, GENERATION)
    colours = np.empty(len(nodes), np.int64)
    for number, lattice in enumerate(kernels.lattices):
        assert isinstance(lattice, Rings)
        own = generations == number
        colours[own] = lattice.colour(nodes[own], apart) * len(kernels.lattices) + number
    combs = sorted(grid.comm.allreduce(set(colours.tolist()), op=lambda a, b: a | b))

    kept = (term.by_level,) * (grid.ndim - 2) + (True, True)
    transfers = coarsening.transfers(recipe.dtype, recipe.scratch, kept)
    block = transfers[-1].fine.local_shape
    total, size = (
        np.zeros(block),
        min(batch_size(8 * prod(transfers[-1].fine.shape), grid.comm), 16),
    )
    count, levels = len(combs) * term.parts, prod(block[:-2])
    numbers = np.searchsorted(combs, colours)[:, None] * term.parts + np.arange(term.parts)
    responses = kernels.respond(np.repeat(numbers.astype(np.int32), levels), count)
    for start in range(0, count, size):
        points = responses[:, start : start + size].T.toarray()
        fine = recipe.scratch.take("probes", (len(points), *block), recipe.dtype)
        points = points.reshape(len(points), *block[:-2], kernels.rows // levels)
        complete(term.interpolate(transfers, points, fine, None))
        total += np.einsum("k...,k...->...", fine, fine, dtype=np.float64)
    total[..., coarsening.polar, :] = 0
    return Compact(grid, reciprocal(np.sqrt(total)), kept)
