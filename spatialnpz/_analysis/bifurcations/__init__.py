"""Branches of equilibria in one parameter, and their bifurcations."""
