"""The one reader of observations: text tables, station netCDF, IODA and DART."""

from hpccov.io.observations.options import Request
from hpccov.io.observations.reader import Observations, read_observations

__all__ = ["Observations", "Request", "read_observations"]
