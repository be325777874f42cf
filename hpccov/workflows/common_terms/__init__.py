"""Observations and the fields of a file, brought into the same terms before they are compared."""
