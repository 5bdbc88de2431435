"""Joining a model to the finite volumes."""
