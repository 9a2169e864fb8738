"""Nearest points and tangent parts, for each manifold."""
