"""Steady states that vary in space. A row is one unknown in every cell; a pencil, the matrix T(σ)."""
