"""Operators for SciPy, PETSc and xarray."""
