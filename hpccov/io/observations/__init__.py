"""The one reader of observations: text tables, station netCDF, IODA and DART."""

from hpccov.io.observations.reader import Observations, read_observations
from hpccov.io.observations.request import Request

__all__ = ["Observations", "Request", "read_observations"]
