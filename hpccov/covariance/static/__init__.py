"""The multigrid covariance of a given shape."""
