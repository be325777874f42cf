"""Write the small files that the tutorials start from, into the current folder.

    pip install iris-sample-data
    python docs/tutorials/make_inputs.py

The images and oceans are the Met Office's (© British Crown copyright, Open Government Licence), and
the terrain is a sample that comes with Matplotlib. All the reports of stations are made up.
"""

from pathlib import Path

import iris_sample_data
import numpy as np
from matplotlib import get_data_path
from scipy.io import netcdf_file
from scipy.spatial import KDTree

import hpccov as hc
from hpccov.sphere import unit_vectors

OCEAN = "NEMO/nemo_1m_20150101-20150201_grid-T.nc"
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
SST = {"units": "degC", "long_name": "sea surface temperature", "coordinates": "lat lon"}


def read(path, *names):
    """Return the first map of each variable in a file of samples."""
    for name in names:
        with hc.open_field(Path(iris_sample_data.path, path), name) as field:
            yield field.read().reshape(-1, *field.local_shape[-2:])[0]


def write(path, **variables):
    """Write variables that are given as (dimensions, values, attributes)."""
    with netcdf_file(path, "w") as file:
        for name, (dims, values, attributes) in variables.items():
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            variable = file.createVariable(name, "f", dims.split())
            variable[:] = values
            for key, value in attributes.items():
                setattr(variable, key, value)


def write_clouds():
    """An infrared satellite image of Europe and the Atlantic, with a band of lost lines."""
    lat, lon, image = read("toa_brightness_stereographic.nc", "lat", "lon", "data")
    image[70:74, 60:200] = np.nan
    about = {"units": "K", "long_name": "brightness temperature", "coordinates": "lat lon"}
    cut = slice(40, 160), slice(30, 226)
    places = {"lat": ("y x", lat[cut], NORTH), "lon": ("y x", lon[cut], EAST)}
    write("clouds.nc", **places, tb=("y x", image[cut], about))


def write_reports(path, header, *columns):
    np.savetxt(path, np.transpose(columns), "%.3f", ",", header=header, comments="")


def sample_ocean(north, east):
    """Return the ocean model's nearest temperatures, which are NaN on land."""
    lat, lon, sst = read(OCEAN, "nav_lat", "nav_lon", "tos")
    nearest = KDTree(unit_vectors(lat, lon).reshape(-1, 3)).query(unit_vectors(north, east))[1]
    return sst.ravel()[nearest]


def write_oceans():
    """An ocean model's January, round Central America and at the points of a global mesh."""
    lat, lon, sst = read(OCEAN, "nav_lat", "nav_lon", "tos")
    rows, columns = np.nonzero((abs(lat - 19) < 14) & (abs(lon + 90) < 22))
    cut = slice(rows.min(), rows.max()), slice(columns.min(), columns.max())
    places = {"lat": ("y x", lat[cut], NORTH), "lon": ("y x", lon[cut], EAST)}
    write("sea.nc", **places, sst=("y x", sst[cut], SST))

    # A golden spiral covers the sphere evenly. Points on land are left out, as in MPAS-Ocean.
    number = np.arange(12_000) + 0.5
    north, east = np.degrees(np.arcsin(2 * number / number.size - 1)), 137.507764 * number % 360
    values = sample_ocean(north, east)
    wet = ~np.isnan(values)
    places = {
        "lat": ("cell", north[wet], NORTH),
        "lon": ("cell", east[wet] - 360 * (east[wet] > 180), EAST),
    }
    write("mesh.nc", **places, sst=("cell", values[wet], SST))


def write_mountains():
    """The real terrain round Vancouver, and made-up temperatures that fall by 6 °C a kilometre."""
    with np.load(Path(get_data_path(), "sample_data", "topobathy.npz")) as sample:
        lat, lon, height = sample["latitude"], sample["longitude"] - 360, sample["topo"].clip(0)
    axes = {"lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST)}
    ground = {"height": ("lat lon", height, {"units": "m"}), "land": ("lat lon", height > 0, {})}
    write("terrain.nc", **axes, **ground)

    rng = np.random.default_rng(0)
    row, column = rng.permutation(np.argwhere(height[1:-1, 1:-1] > 0) + 1)[:120].T
    north, east, up = lat[row], lon[column], height[row, column]
    weather = 14 + 1.5 * np.sin(1.5 * east) * np.cos(2 * north)
    observed = weather - 6e-3 * up + rng.normal(0, 0.8, up.size)
    write_reports("stations.csv", "lat,lon,elevation (m),T (degC)", north, east, up, observed)


def write_sondes():
    """The coasts of North America, and made-up reports of a ridge and a low at 500 hPa."""
    lat, lon = np.arange(24.0, 53), np.arange(-128.0, -63)
    north, east = np.meshgrid(lat, lon, indexing="ij")
    land = np.isnan(sample_ocean(north, east))
    axes = {"lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST)}
    write("america.nc", **axes, grid=("lat lon", 0 * north, {}), land=("lat lon", land, {}))

    def bump(y, x, width):
        return np.exp(-((north - y) ** 2 + (0.7 * (east - x)) ** 2) / (2 * width**2))

    z = 5600 - 260 * np.tanh((north - 39) / 14) + 150 * bump(45, -116, 6) - 230 * bump(41, -92, 5)
    g_over_f = 9.81 / (1.458e-4 * np.sin(np.radians(north)))
    dz_dy, dz_dx = np.gradient(z, 111.2e3)
    u, v = -g_over_f * dz_dy, g_over_f * dz_dx / np.cos(np.radians(north))
    rng = np.random.default_rng(0)
    at = tuple(rng.permutation(np.argwhere(land))[:24].T)
    observed = np.array([z[at], u[at], v[at]]) + rng.normal(0, [[5], [2], [2]], (3, 24))
    write_reports("sondes.csv", "lat,lon,z (m),u (m/s),v (m/s)", north[at], east[at], *observed)


if __name__ == "__main__":
    write_clouds()
    write_oceans()
    write_mountains()
    write_sondes()
