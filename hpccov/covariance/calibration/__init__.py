"""Fitting a covariance to an ensemble."""
