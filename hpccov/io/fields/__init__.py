"""Variables on grids."""
