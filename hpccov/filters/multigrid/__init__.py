"""Generations of coarser grids, and the transfers between them."""
