"""Write the small files that the tutorials start from, into the current folder.

    pip install iris-sample-data
    python docs/tutorials/make_inputs.py

The data are the Met Office's (© British Crown copyright, Open Government Licence).
"""

from pathlib import Path

import iris_sample_data
import numpy as np
from scipy.io import netcdf_file
from scipy.spatial import KDTree

import hpccov as hc
from hpccov.sphere import unit_vectors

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


def write_oceans():
    """An ocean model's January, round Central America and at the points of a global mesh."""
    path = "NEMO/nemo_1m_20150101-20150201_grid-T.nc"
    lat, lon, sst = read(path, "nav_lat", "nav_lon", "tos")
    rows, columns = np.nonzero((abs(lat - 19) < 14) & (abs(lon + 90) < 22))
    cut = slice(rows.min(), rows.max()), slice(columns.min(), columns.max())
    places = {"lat": ("y x", lat[cut], NORTH), "lon": ("y x", lon[cut], EAST)}
    write("sea.nc", **places, sst=("y x", sst[cut], SST))

    # A golden spiral covers the sphere evenly. Points on land are left out, as in MPAS-Ocean.
    number = np.arange(12_000) + 0.5
    north, east = np.degrees(np.arcsin(2 * number / number.size - 1)), 137.507764 * number % 360
    nearest = KDTree(unit_vectors(lat, lon).reshape(-1, 3)).query(unit_vectors(north, east))[1]
    values = sst.ravel()[nearest]
    wet = ~np.isnan(values)
    places = {
        "lat": ("cell", north[wet], NORTH),
        "lon": ("cell", east[wet] - 360 * (east[wet] > 180), EAST),
    }
    write("mesh.nc", **places, sst=("cell", values[wet], SST))


if __name__ == "__main__":
    write_clouds()
    write_oceans()
