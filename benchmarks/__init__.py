"""spatialnpz beside other solvers. Run as `python -m benchmarks [WORD ...]`."""
