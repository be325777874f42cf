"""Mathematics only: no ranks, no files."""
