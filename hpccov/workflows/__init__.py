"""From file to file: one function for each command."""
