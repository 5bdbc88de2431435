"""Numerical tools that know nothing of plankton."""
