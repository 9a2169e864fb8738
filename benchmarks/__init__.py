"""Measurements of speed and solution quality. `python -m benchmarks` lists them."""
