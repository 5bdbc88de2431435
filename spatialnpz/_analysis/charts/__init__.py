"""Stability and bifurcation curves in two parameters."""
