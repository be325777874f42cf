"""Smoothing filters on a grid, grid transfers, and their compiled loops."""
