"""Compilation, structs, vector registers and threads."""
