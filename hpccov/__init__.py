"""Spatial covariance and smoothing operators for data assimilation, on MPI."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `hpccov --help` starts neither MPI nor numba.
_MODULE_OF = {
    "InputError": "errors",
    "Operator": "operator",
    "Grid": "parallel.grid",
    "polyad": "shapes.polyads",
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
    "gradient": "parallel.gradient",
    "LineFilter": "filters.line",
    "RadialFilter": "filters.radial",
    "Covariance": "covariance.covariance",
    "calibrate": "covariance.calibration",
    "EnsembleCovariance": "covariance.ensemble",
    "HybridCovariance": "covariance.hybrid",
    "Smoother": "scattered.smoother",
    "particle_weights": "scattered.particles",
    "effective_sample_size": "scattered.particles",
    "resample": "scattered.particles",
    "ConvergenceError": "scattered.rbf_system",
    "barnes": "analysis.barnes",
    "cressman": "analysis.barnes",
    "Barnes": "analysis.barnes",
    "Cressman": "analysis.barnes",
    "fast_barnes": "analysis.barnes_fast",
    "ResponseFilter": "analysis.response",
    "response_filter": "analysis.response",
    "Interpolation": "analysis.interpolation",
    "variational_analysis": "analysis.variational",
    "to_scipy": "analysis.solvers",
    "to_petsc": "analysis.solvers",
    "grid_from_xarray": "io.labelled",
    "apply_xarray": "io.labelled",
}

__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'hpccov' has no attribute {name!r}")
    return getattr(import_module(f"hpccov.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
