"""Composed covariances of every kind that can be saved."""

import numpy as np

import hpccov as hc

LAT, LON = np.linspace(90, -90, 13), np.arange(0, 360, 22.5)


def balanced_hybrid(cube, plane, length, sea=None):
    """Winds, a height and a surface pressure, with members in two groups and another order."""
    wide = hc.Covariance(cube, hc.Gaussian([1, length, length]), mask=sea)
    flat = hc.Covariance(plane, hc.Gaussian(length))
    steps = [
        hc.Geostrophic(),
        hc.Regression("ps", "z", matrix=[[0.5, -0.25]]),
        hc.Winds(),
    ]
    parts = {"psi": length**2 * wide, "z": 100 * wide, "ps": flat + 2 * flat}
    static = hc.BalancedCovariance(parts, steps)
    members = dict(reversed(static.unpack(static.sample(3)).items()))
    ensemble = hc.EnsembleCovariance(
        members, {("ps", "z"): wide, ("u", "v"): wide}, between=0.5, surface=1
    )
    return hc.HybridCovariance(static, ensemble, (0.4, 0.6))


def on_globe(comm):
    sea = np.ones((2, 13, 16), bool)
    sea[1, 5:8, 3:6] = False
    cube = hc.Grid.from_lat_lon(LAT, LON, comm, levels=[0, 1])
    return balanced_hybrid(cube, hc.Grid.from_lat_lon(LAT, LON, comm), 4e6, sea)


def mesh_points(comm, reverse=False):
    lat, lon = (v.ravel() for v in np.meshgrid(np.arange(30.0, 40), np.arange(12) * 1.2))
    own = np.array_split(np.arange(120)[:: -1 if reverse else 1], comm.size)[comm.rank]
    return lat[own] + 0.1 * np.sin(own), lon[own]


def on_mesh(comm):
    points = mesh_points(comm)
    return balanced_hybrid(hc.Mesh(*points, [0, 1], comm), hc.Mesh(*points, comm=comm), 4e5)


def respond(B):
    """Return on rank 0 B's response to one made-up field."""
    whole = np.cos(np.arange(np.prod(B.grid.shape)) ** 2).reshape(B.grid.shape)
    return B.grid.gather(B @ B.grid.scatter(whole))
