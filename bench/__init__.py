"""Benchmarks. `python -m bench` runs them all; see docs/benchmarks.md for the method."""
