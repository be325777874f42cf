"""The response filter."""
