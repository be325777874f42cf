"""Whether a covariance follows great circles by sampled kernels, or its grid's axes by filters."""

from collections.abc import Sequence
from math import prod

import numpy as np

from hpccov.covariance.static.sampled import kernels as making
from hpccov.covariance.static.sampled.coarsening import choose_levels
from hpccov.covariance.static.uneven_cells import is_uneven
from hpccov.errors import InputError, require, warn
from hpccov.filters.sampled.weights import DERIVATIVE, GAUSSIAN, SHORTEST, count_taps
from hpccov.grid.coefficients import Compact, allreduce_any, allreduce_max
from hpccov.grid.grid import Grid
from hpccov.grid.positions import Positions
from hpccov.shapes.gaussian import Component

# Within this many lengths of a pole, filters along parallels and meridians go wrong.
_POLAR_LENGTHS = 3
_MOST_ELONGATION = 30
# A Gaussian on a grid may take the most of so many weights, so many a column, and so many a point.
_MOST_TAPS, _MOST_TAPS_A_COLUMN, _MOST_TAPS_A_POINT = 6e7, 300, 25
# In radii. No correlation on a sphere is a Gaussian of such lengths; longer ones are nearly 1.
_PLANETARY = 0.75, 8
_VERTICAL_TAPS = 7

TOO_COSTLY = (
    "following great circles would take too much memory. Give tensors that do not tilt, or "
    "horizontal lengths that differ less"
)


def allowed_taps(grid: Grid) -> float:
    """Return how many weights a Gaussian may have. A mesh has no other way, and so no limit."""
    sizes = _MOST_TAPS_A_COLUMN * prod(grid.shape[-2:]), _MOST_TAPS_A_POINT * prod(grid.shape)
    return np.inf if grid.stands_for_mesh else max(_MOST_TAPS, *sizes)


def warn_of_seam(
    grid: Grid, parts: Sequence[Component], present: np.ndarray, obstacle: str
) -> None:
    """Warn if correlations that are left to filters meet a pole or a fold. Collective."""
    if grid.positions and _meets_seam(grid, grid.positions, parts, present):
        seam = "pole" if grid.positions.lines else "fold"
        warn(f"correlations stop at the grid's {seam}, and are wrong near it: {obstacle}")


def widen_narrowest(grid: Grid, parts: Sequence[Component]) -> tuple[list[Component], float]:
    """Return the Gaussians with no horizontal length under half a row's height, and that."""
    least, widened = Compact.of(grid, grid.spacing[-2]).extremes()[1] / 2, []
    for part in parts:
        thinnest = making.principal_lengths(np.minimum(part.aspect, 1e100))[..., :1, None]
        horizontal = np.diag(np.arange(grid.ndim) >= grid.ndim - 2)
        more = np.maximum(least**2 - thinnest**2, 0) * horizontal
        widened.append(part._replace(aspect=part.aspect + more))
    return widened, least


def choose_positions(
    grid: Grid, method: str, parts: Sequence[Component], present: np.ndarray
) -> Positions | None:
    """Return the grid's positions if kernels are to be sampled at them. Collective."""
    positions = grid.positions
    if positions is None or not (
        grid.stands_for_mesh
        or _meets_seam(grid, positions, parts, present)
        or (method != "diffusion" and is_uneven(grid, [p.aspect for p in parts], present))
    ):
        return None
    if method == "diffusion":
        obstacle: str | None = "diffusion needs a rectangular grid, whose edges are walls to it"
    else:
        obstacle = _find_obstacle(grid, positions, parts, present)
    if obstacle and grid.stands_for_mesh:
        raise InputError(f"this covariance cannot be made on a mesh: {obstacle}")
    if obstacle:
        warn_of_seam(grid, parts, present, obstacle)
        return None
    low, high = np.square(np.multiply(_PLANETARY, positions.radius))
    moments = [(p.weight, np.diagonal(p.aspect, 0, -2, -1)[..., -2:].min(axis=-1)) for p in parts]
    if allreduce_any(grid, [any(((w > 0.5) & (low < m) & (m < high)).any() for w, m in moments)])[
        0
    ]:
        warn("a length is near the sphere's radius: correlations may be 0.1 off a Gaussian")
    with grid.checking():
        known = np.isfinite(positions.north + positions.east + positions.heading)
        require(known | ~present, "the position is not finite (nan)")
    return positions


def _meets_seam(
    grid: Grid, positions: Positions, parts: Sequence[Component], present: np.ndarray
) -> bool:
    """Whether any horizontal correlation comes near a pole, or the grid may have a fold."""
    lengths = [np.sqrt(np.maximum(p.aspect[..., -2, -2], p.aspect[..., -1, -1])) for p in parts]
    if positions.lines is None:
        return positions.radius > 0 and allreduce_any(grid, [any(map(np.any, lengths))])[0]
    gap = np.radians(90 - abs(positions.north)) * positions.radius
    # The last row of a Gaussian grid surrounds the pole, however short the length is.
    gap = gap - grid.spacing[-2] * grid.periodic[-1]
    near = (((gap < _POLAR_LENGTHS * own) & (own > 0) & present).any() for own in lengths)
    reaches = grid.periodic[-1] or max(map(abs, positions.lines[0])) > 60
    return allreduce_any(grid, [reaches and any(near)])[0]


def _find_obstacle(
    grid: Grid, positions: Positions, parts: Sequence[Component], present: np.ndarray
) -> str | None:
    taps = 0.0
    for part in parts:
        wrapping = [part.aspect[..., a, a].any() and grid.periodic[a] for a in range(grid.ndim - 2)]
        tilts, wraps = allreduce_any(grid, [bool(part.aspect[..., :-2, -2:].any()), any(wrapping)])
        mixes = grid.ndim == 4 and allreduce_any(grid, [part.aspect[..., 0, 1].any()])[0]
        if wraps or mixes or (tilts and grid.ndim > 3):
            return "its tensors tilt in time, or its levels or times are periodic"
        tensors = making.find_surface(grid, positions, part.aspect).scale_tensors(part.aspect)
        lengths = making.principal_lengths(making.split_tilt(tensors)[1] if tilts else tensors)
        lengths = np.minimum(lengths, 1)
        ratio = np.where(present, lengths[..., 1] / lengths[..., 0], 1)
        if (most := allreduce_max(grid, [ratio.max(initial=1)])[0]) > _MOST_ELONGATION:
            return (
                f"some horizontal lengths are {min(most, 1e6):.3g} times as long one way as the "
                f"other, and the most is {_MOST_ELONGATION}"
            )
        taps += _count_taps(grid, positions, part, lengths, tilts)
    return TOO_COSTLY if taps > allowed_taps(grid) else None


def _count_taps(
    grid: Grid, positions: Positions, part: Component, lengths: np.ndarray, tilts: bool
) -> float:
    """Return about how many weights a Gaussian's kernels have on the whole grid. Collective."""
    # Each column's narrowest kernel sets the lattice for all of its levels.
    usual = np.where(lengths[..., 0] > SHORTEST, lengths[..., 0], np.inf)
    narrowest = np.minimum(
        usual.min(axis=tuple(range(grid.ndim - 2)), keepdims=True), lengths[..., 0]
    )
    sampling, noises = (GAUSSIAN, 1) if part.helmholtz is None else (DERIVATIVE, 4)
    each = Compact.of(grid, count_taps(lengths, sampling) * (lengths[..., 0] / narrowest) ** 2)
    by_level = tilts or any(Compact.of(grid, lengths, trailing=1).varies[:-2])
    block = np.broadcast_to(
        each.values,
        (grid.local_shape if by_level else (1,) * (grid.ndim - 2) + grid.local_shape[-2:]),
    )
    fewer = 1 / _VERTICAL_TAPS if tilts else 2 ** sum(choose_levels(grid, positions, part.aspect))
    return float(f"{noises * grid.comm.allreduce(float(block.sum())) / fewer:.6g}")
