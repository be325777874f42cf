"""Grids over ranks, their exchanges, and failing together."""
