"""Timings and long simulations. See `python -m benchmarks --help`."""
