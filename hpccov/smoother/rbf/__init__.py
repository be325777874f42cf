"""Interpolation by Gaussian radial basis functions."""
