"""Datasets, their files and checkpoints."""
