"""Diffusion, which respects coasts."""
