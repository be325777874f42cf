"""The radial beta filter."""
