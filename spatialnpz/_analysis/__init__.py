"""Equilibria, characteristic roots, continuation, charts and periodic orbits."""
