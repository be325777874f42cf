"""Operators on scattered points."""
