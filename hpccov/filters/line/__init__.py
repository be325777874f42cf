"""Beta filters along lattice lines: the Triad, Hexad and Decad."""
