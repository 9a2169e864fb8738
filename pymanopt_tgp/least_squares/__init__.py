"""Sums of squares. Start with `problem`, and then `optimizer`, which names the parts in `method`.

`residuals` calls the user's functions, `linearization` differentiates them, `algebra` solves the
sparse equations, and `uncertainty` gives covariances.
"""
