"""Scattered points: trees, neighbours, and what counts as one station."""
