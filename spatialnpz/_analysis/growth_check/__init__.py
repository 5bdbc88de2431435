"""Growth rates measured from runs of the solver."""
