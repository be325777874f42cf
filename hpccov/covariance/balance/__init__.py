"""Covariances of several variables, coupled by balance."""
