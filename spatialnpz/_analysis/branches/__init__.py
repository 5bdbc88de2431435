"""The `branch` command: equilibria, cycles, patterns and profiles as one parameter varies."""
