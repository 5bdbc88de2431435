"""Paths, locks, text and HDF5."""
