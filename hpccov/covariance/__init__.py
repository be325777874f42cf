"""Covariances on a grid."""
