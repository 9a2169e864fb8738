"""Sums of squares: their problems, the Levenberg-Marquardt method, and covariances."""
