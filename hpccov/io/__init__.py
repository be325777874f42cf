"""Fields, observations and model files."""
