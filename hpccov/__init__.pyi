# The public names. `__init__.py` reads this list, and loads each name on first use.
from hpccov.adapters.scipy_petsc import to_petsc as to_petsc
from hpccov.adapters.scipy_petsc import to_scipy as to_scipy
from hpccov.adapters.xarray import apply_xarray as apply_xarray
from hpccov.adapters.xarray import grid_from_xarray as grid_from_xarray
from hpccov.analysis.response.filter import ResponseFilter as ResponseFilter
from hpccov.analysis.response.filter import response_filter as response_filter
from hpccov.analysis.variational.interpolation import Interpolation as Interpolation
from hpccov.analysis.variational.minimize import variational_analysis as variational_analysis
from hpccov.analysis.weighted.fast_barnes import fast_barnes as fast_barnes
from hpccov.analysis.weighted.successive_correction import Barnes as Barnes
from hpccov.analysis.weighted.successive_correction import Cressman as Cressman
from hpccov.analysis.weighted.successive_correction import barnes as barnes
from hpccov.analysis.weighted.successive_correction import cressman as cressman
from hpccov.covariance.calibration.calibrate import calibrate as calibrate
from hpccov.covariance.diagnostics import check_covariance as check_covariance
from hpccov.covariance.ensemble.hybrid import HybridCovariance as HybridCovariance
from hpccov.covariance.ensemble.localized import EnsembleCovariance as EnsembleCovariance
from hpccov.covariance.static.covariance import Covariance as Covariance
from hpccov.errors import InputError as InputError
from hpccov.errors import InputWarning as InputWarning
from hpccov.filters.line.filter import LineFilter as LineFilter
from hpccov.filters.line.polyads import polyad as polyad
from hpccov.filters.radial.filter import RadialFilter as RadialFilter
from hpccov.grid.gradient import gradient as gradient
from hpccov.grid.grid import Grid as Grid
from hpccov.operator import Operator as Operator
from hpccov.operator import dot_test as dot_test
from hpccov.shapes.flow import across_gradient as across_gradient
from hpccov.shapes.flow import along_wind as along_wind
from hpccov.shapes.flow import moving_with_wind as moving_with_wind
from hpccov.shapes.gaussian import Gaussian as Gaussian
from hpccov.shapes.gaussian import Mixture as Mixture
from hpccov.shapes.hypergaussian import HyperGaussian as HyperGaussian
from hpccov.shapes.lengths import convert_length as convert_length
from hpccov.shapes.localization import beta_correlation as beta_correlation
from hpccov.shapes.localization import gaspari_cohn as gaspari_cohn
from hpccov.shapes.matern import Matern as Matern
from hpccov.shapes.side_lobes import Helmholtz as Helmholtz
from hpccov.smoother.particle_weights import effective_sample_size as effective_sample_size
from hpccov.smoother.particle_weights import particle_weights as particle_weights
from hpccov.smoother.particle_weights import resample as resample
from hpccov.smoother.rbf.system import ConvergenceError as ConvergenceError
from hpccov.smoother.smoother import Smoother as Smoother

__version__: str
__all__: list[str]
