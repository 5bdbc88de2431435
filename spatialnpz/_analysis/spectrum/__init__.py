"""The linearisation about a steady state, and its roots."""
