"""Small gridded files, written by the netCDF library and not by the code under test."""

import netCDF4
import numpy as np

LAT = np.arange(30.0, 54.0, 1.0)
LON = np.arange(-20.0, 12.0, 1.0)
LEVELS = np.array([1000.0, 925, 850, 700, 500, 300])
DEGREE = 6371e3 * np.pi / 180
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def write(path, variables, format="NETCDF4", unlimited=None, **attrs):
    """Write {name: ("dims", values[, attributes])} with no packing or masking."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        file.setncatts(attrs)
        for name, (dims, values, *rest) in variables.items():
            values, described = np.asarray(values), dict(*rest)
            for dim, size in zip(dims.split(), values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, None if dim == unlimited else size)
            fill = described.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dims.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable.setncatts(described)
            variable[...] = values
    return path


def read(path, name):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][...], np.nan)


def lat_lon(lat=LAT, lon=LON):
    return {"lat": ("lat", lat, NORTH), "lon": ("lon", lon, EAST)}


def levels():
    return {"lev": ("lev", LEVELS, {"units": "hPa"})}


def noise(*batch, seed=0):
    return np.random.default_rng(seed).standard_normal((*batch, LAT.size, LON.size))


def turned_grid(degrees, ny=24, nx=32, step=10e3):
    """Latitude and longitude of square cells at the equator, x being `degrees` north of east."""
    y, x = np.meshgrid(np.arange(ny) - ny / 2, np.arange(nx) - nx / 2, indexing="ij")
    place = (x + 1j * y) * np.exp(1j * np.radians(degrees)) * step / DEGREE
    return place.imag, place.real
