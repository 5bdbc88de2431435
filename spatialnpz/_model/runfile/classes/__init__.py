"""Fields, delays and parameters over classes."""
