"""Covariance models in TOML, and setting them up on a file's grid."""
