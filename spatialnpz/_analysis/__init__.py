"""Equilibria, spectra, bifurcations and cycles. The glossary in docs/internals.md defines the terms."""
