"""Sums of squares. Start with `problem`, and then `method/loop`, which `optimizer` runs.

`residuals` calls the user's functions, `linearization` differentiates them, `algebra` decomposes
the Jacobian, and `uncertainty` gives covariances.
"""
