"""Detecting that a run left an unstable state, or stayed on one, by disturbances that were not resolved."""
