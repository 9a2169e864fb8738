"""Covariances: of a least-squares fit, and of any other cost."""
