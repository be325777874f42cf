"""Compiling loops, keeping them on disk, and the vector type."""
