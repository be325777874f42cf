"""How well calibration recovers a known covariance, and predicts members that it has not seen.

    python drivers/calibration_skill.py [ENSEMBLE.nc VARIABLE]

It draws 50 samples of a Gaussian whose ellipses turn and stretch across the grid, and prints the
median error of the principal lengths found. Given an ensemble on one level, it calibrates on
each half of the members and scores the model's correlations on the other half, beside those of
the isotropic Gaussian that suits that other half best. One process, about 10 s.
"""

import sys

import numpy as np
from mpi4py import MPI

import hpccov as hc
from hpccov.io.fields.field import Field
from hpccov.io.formats.source import open_source


def turning_ellipses(shape: tuple[int, int]) -> np.ndarray:
    """Return tensors whose principal lengths run from 2 to 9 cells."""
    y, x = np.indices(shape) / np.reshape(shape, (2, 1, 1))
    size, stretch = 4 * np.exp(0.35 * np.sin(2 * np.pi * x)), np.exp(0.2 + 0.3 * y)
    angle = np.pi * (x + 0.5 * np.sin(np.pi * y))
    along = np.stack([np.sin(angle), np.cos(angle)], axis=-1) * (size * stretch)[..., None]
    across = np.stack([np.cos(angle), -np.sin(angle)], axis=-1) * (size / stretch)[..., None]
    axes = np.stack([along, across], axis=-1)
    return axes @ axes.swapaxes(-1, -2)


def known_covariance() -> None:
    grid = hc.Grid((96, 128), comm=MPI.COMM_SELF)
    truth = turning_ellipses((96, 128))
    covariance = hc.Covariance(grid, hc.Gaussian(aspect=truth))
    for members, seed in ((50, 1), (50, 2), (50, 3), (20, 1), (10, 1)):
        found = hc.calibrate(grid, covariance.sample(members, seed))
        ratio = np.sqrt(np.linalg.eigvalsh(found.aspect) / np.linalg.eigvalsh(truth))
        print(
            f"{members} members, seed {seed}: median error of lengths "
            f"{np.median(abs(ratio - 1)):.1%}, of std {np.median(abs(found.std - 1)):.1%}; "
            f"median ratio {np.median(ratio):.3f}; tail {found.tail}; smoothing {found.smoothing}"
        )


def held_out(path: str, name: str) -> None:
    with open_source(path) as source:
        field = Field(source, name)
        members, places = field.read(0, field.layout.count), field.plane.positions(field.tile)
    grid, places = field.grid, places.reshape(-1, 3)
    points = np.random.default_rng(0).choice(len(places), 300, replace=False)
    impulses = np.zeros((len(points), len(places)))
    impulses[np.arange(len(points)), points] = 1
    distance = np.linalg.norm(places[points, None] - places, axis=-1)
    halves = np.array_split(members, 2)
    for seen, unseen in (halves, halves[::-1]):
        found = hc.calibrate(grid, seen)
        model = hc.Covariance(grid, found.shape) @ impulses.reshape(-1, *grid.shape)
        flat = (unseen - unseen.mean(axis=0)).reshape(len(unseen), -1)
        flat /= np.linalg.norm(flat, axis=0)
        sample = flat[:, points].T @ flat
        for reach in (500e3, 1500e3, np.inf):
            near = distance < reach
            ours = np.sqrt(np.mean((model.reshape(sample.shape) - sample)[near] ** 2))
            rival, length = min(
                (
                    np.sqrt(
                        np.mean((np.exp(-((distance[near] / r) ** 2) / 2) - sample[near]) ** 2)
                    ),
                    r,
                )
                for r in np.geomspace(50e3, 2000e3, 80)
            )
            print(
                f"pairs within {reach / 1e3:g} km: rms misfit {ours:.4f} (tail {found.tail}), "
                f"against {rival:.4f} for the best Gaussian, {length / 1e3:.0f} km"
            )


if __name__ == "__main__":
    known_covariance()
    if len(sys.argv) > 2:
        held_out(*sys.argv[1:3])
