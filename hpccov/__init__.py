"""Spatial covariance and smoothing operators for data assimilation, on MPI."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `hpccov --help` starts neither MPI nor numba.
_MODULE_OF = {
    "InputError": "errors",
    "Operator": "operator",
    "Grid": "grid.grid",
    "polyad": "filters.line.polyads",
    "Gaussian": "shapes.gaussian",
    "Mixture": "shapes.gaussian",
    "Matern": "shapes.matern",
    "HyperGaussian": "shapes.hypergaussian",
    "Helmholtz": "shapes.side_lobes",
    "convert_length": "shapes.lengths",
    "gaspari_cohn": "shapes.localization",
    "beta_correlation": "shapes.localization",
    "along_wind": "shapes.flow",
    "across_gradient": "shapes.flow",
    "moving_with_wind": "shapes.flow",
    "gradient": "grid.gradient",
    "LineFilter": "filters.line.filter",
    "RadialFilter": "filters.radial.filter",
    "Covariance": "covariance.static.covariance",
    "calibrate": "covariance.calibration.calibrate",
    "EnsembleCovariance": "covariance.ensemble.localized",
    "HybridCovariance": "covariance.ensemble.hybrid",
    "Smoother": "smoother.smoother",
    "particle_weights": "smoother.particle_weights",
    "effective_sample_size": "smoother.particle_weights",
    "resample": "smoother.particle_weights",
    "ConvergenceError": "smoother.rbf.system",
    "barnes": "analysis.weighted.successive_correction",
    "cressman": "analysis.weighted.successive_correction",
    "Barnes": "analysis.weighted.successive_correction",
    "Cressman": "analysis.weighted.successive_correction",
    "fast_barnes": "analysis.weighted.fast_barnes",
    "ResponseFilter": "analysis.response.filter",
    "response_filter": "analysis.response.filter",
    "Interpolation": "analysis.variational.interpolation",
    "variational_analysis": "analysis.variational.minimize",
    "to_scipy": "adapters.scipy_petsc",
    "to_petsc": "adapters.scipy_petsc",
    "grid_from_xarray": "adapters.xarray",
    "apply_xarray": "adapters.xarray",
}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'hpccov' has no attribute {name!r}")
    return getattr(import_module(f"hpccov.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
