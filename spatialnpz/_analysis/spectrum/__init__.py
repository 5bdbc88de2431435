"""The linearisation about a uniform steady state, and its characteristic roots."""
