"""Finite volumes: fluxes through cell faces, which conserve totals and keep tiny values accurate."""
