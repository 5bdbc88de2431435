"""The solver of the differential equations. The glossary in docs/internals.md defines its terms."""
