"""Measurements of speed and solution quality. Run each module with `python -m`."""
