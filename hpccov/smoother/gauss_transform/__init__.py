"""Fast sums of Gaussians."""
