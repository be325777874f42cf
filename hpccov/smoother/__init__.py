"""The smoother of scattered data, and particle weights."""
