"""Localized ensembles and hybrids."""
