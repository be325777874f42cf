"""Failing together, threads, memory, collective HDF5 and atomic output."""
