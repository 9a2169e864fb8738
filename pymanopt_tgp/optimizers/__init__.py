"""The public optimizers. They hold settings, and hand a problem to the solver."""
