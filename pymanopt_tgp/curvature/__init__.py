"""Directions that use curvature, which go beyond the paper: L-BFGS, Newton, and their scalings."""
