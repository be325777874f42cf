"""Weighted means of gridded fields, in their own units."""
