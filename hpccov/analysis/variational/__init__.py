"""Variational analysis, and fitting its statistics."""
