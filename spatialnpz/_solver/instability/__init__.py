"""Detectors of a run that left an unstable state, or stayed on one, through unresolved perturbations."""
