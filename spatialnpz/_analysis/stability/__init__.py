"""The `equilibria` and `dispersion` commands, and the check of a growth rate against a run."""
