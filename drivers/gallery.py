"""Draw one column of a covariance for each family of shapes.

    python drivers/gallery.py PICTURE.png

One core, a few seconds once the filters are compiled.
"""

import argparse
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import hpccov as hc
from hpccov.plotting.marks import mark_impulses

SIZE = 97


def cases() -> dict[str, tuple[Any, dict[str, Any]]]:
    y, x = np.indices((SIZE, SIZE)) - SIZE // 2
    angle = np.arctan(x / 20)
    along = np.stack([np.sin(angle), np.cos(angle)], axis=-1)
    bent = 12 * np.eye(2) + 220 * along[..., :, None] * along[..., None, :]
    sea = ~((x == 7) & (y < 8)) & (np.hypot(y - 4, x + 17) > 6)
    return {
        "Gaussian": (hc.Gaussian(9.0), {}),
        "Gaussian, varying aspect": (hc.Gaussian(aspect=bent), {}),
        "Matérn, ν = 1": (hc.Matern(7.0, nu=1), {}),
        "Matérn by diffusion, with land": (hc.Matern(8.0, 1), {"method": "diffusion", "mask": sea}),
        "HyperGaussian, tail = 0.5": (hc.HyperGaussian(10.0), {}),
        "HyperGaussian, dispersed in angle": (
            hc.HyperGaussian(9.0, dispersion=[[0, 0.8], [0.8, 0]], nodes=4),
            {},
        ),
        "Mixture": (hc.Mixture([(1, hc.Gaussian((3.0, 16.0))), (1, hc.Gaussian((12.0, 5.0)))]), {}),
        "Helmholtz, weight 3": (hc.Helmholtz(hc.Gaussian(10.0), 3.0), {}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("picture")
    picture = parser.parse_args().picture
    grid = hc.Grid((SIZE, SIZE), comm=MPI.COMM_SELF)
    impulse = np.zeros(grid.shape)
    impulse[SIZE // 2, SIZE // 2] = 1
    levels = [-0.2, -0.08, -0.02, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.01]
    colours = "#4393c3 #c6dfee #ffffff #fff0d9 #fdd9a8 #fdb97d #f8914f #e35d2a #b52d12 #720a05"
    figure = Figure(figsize=(11.5, 5.6), layout="constrained")
    panels = figure.subplots(2, 4)
    for panel, (title, (shape, keywords)) in zip(panels.flat, cases().items(), strict=True):
        column = hc.Covariance(grid, shape, **keywords) @ impulse
        shown = np.where(keywords.get("mask", True), column, np.nan)
        drawn = panel.contourf(shown, levels, colors=colours.split())
        mark_impulses(panel, SIZE // 2, SIZE // 2)
        if "mask" in keywords:
            panel.contour(keywords["mask"], [0.5], colors="k", linewidths=0.8)
        panel.set(xticks=[], yticks=[], aspect="equal", facecolor="dimgrey")
        panel.set_title(title, fontsize=10)
    figure.colorbar(drawn, ax=panels, ticks=levels[1:-1], shrink=0.8)
    figure.savefig(picture, dpi=85)


if __name__ == "__main__":
    main()
