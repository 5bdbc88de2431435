"""The backward differentiation formulas, for stiff rates and for states that slide along a switch."""
