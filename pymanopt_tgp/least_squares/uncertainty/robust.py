"""The curvature of a robust loss.

A row of residuals r counts with its curvature rho' I + 2 rho'' r r', where
that is positive. SciPy's `curve_fit` does the same.
"""

from collections.abc import Callable

import numpy as np

from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.least_squares.residuals import parts


def loss_curvature(
    all_parts: list[parts.Part], values: parts.Values
) -> Callable[[np.ndarray], np.ndarray]:
    """Scales each row's part along r from rho' to the loss's curvature, in a column of J."""
    if all(part.loss.is_linear for part in all_parts):
        return np.asarray
    shrinks = []
    widths = []
    for part, residuals in zip(all_parts, values.by_part, strict=True):
        squares = part.squares(residuals)
        kept = np.sqrt(part.loss.radial_curvatures(squares).clip(0) / part.loss.slopes(squares))
        shrinks.append(np.nan_to_num((1 - kept) / squares))
        widths.append(np.full(len(squares), part.width))
    shrink = np.concatenate(shrinks)
    rows = np.repeat(np.arange(len(shrink)), np.concatenate(widths))
    r = values.flat
    return lambda column: column - r * (shrink * np.bincount(rows, r * column))[rows]


def mapped(
    function: Callable[[np.ndarray], np.ndarray], jacobian: SparseJacobian
) -> SparseJacobian:
    """The matrix after a map of its columns that acts within each term."""
    groups = [group._replace(values=group.values.copy()) for group in jacobian.groups]
    for group in groups:
        for derivatives in group.values:
            column = np.zeros(jacobian.shape[0])
            column[group.rows] = derivatives.ravel()
            derivatives[:] = group.take(function(column))
    return SparseJacobian(groups, jacobian.shape)
