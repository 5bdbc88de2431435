"""What a run file means: expressions, kernels, the domain, data tables and the built-in models."""
