"""Steady states that vary in space: their equations, their roots and their branches."""
