"""Steady states: their equations, the search for them, and which one is meant."""
