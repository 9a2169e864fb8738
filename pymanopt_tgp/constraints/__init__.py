"""Equality and inequality constraints on top of a manifold, by an augmented Lagrangian."""
