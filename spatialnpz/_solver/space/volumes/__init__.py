"""Finite volumes: fluxes through the faces of cells, so that totals are kept and tails stay tiny."""
