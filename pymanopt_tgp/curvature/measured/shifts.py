"""Shifts that make an estimated sparse Hessian B positive definite.

As in a modified Cholesky factorization (Nocedal and Wright, algorithm 3.3), B + t D is tried for a
growing t until it has a Cholesky factor. D holds the absolute row sums of B, so t has no units.

On a tall frame or a sphere, B is the Euclidean Hessian, such as A for the cost tr(X'AX). There the
best preconditioner is A - sigma I with sigma just below the lowest eigenvalue, as in
shift-and-invert eigensolvers, and the attempts lower sigma instead.
"""

from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.curvature.measured.nodes import FrameRows, Nodes
from pymanopt_tgp.curvature.measured.probes import Probes
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import adjoint, hermitian_part

# The values of t, by level. A symmetry of the cost gives B a zero eigenvalue, which the error of
# the differences can make negative, and the first value covers that. The last makes any matrix
# diagonally dominant.
_SHIFTS = np.geomspace(1.1e-9, 1.1, 10)
LEVELS = len(_SHIFTS)
# If all factors are frames, sigma makes the matrix definite, and this t only covers rounding.
_ROUNDING_SHIFT = 4e-14
# The factor by which the distance of sigma from its upper bound grows with each level.
_MARGIN_GROWTH = 6.0


class _FrameShift:
    """The term -sigma I of one frame X.

    With the Euclidean gradient G, the lowest eigenvalue of sym(X'G) is a Ritz value, and so an
    upper bound on the lowest of B. Sigma starts below it, by half the sum of the spread of the Ritz
    values and the norm of the Riemannian gradient.
    """

    def __init__(self, hessian: Any, span: slice, factor: FrameRows, X: Any, G: Any) -> None:
        rows, width = factor.entries.shape
        X, G = X.reshape(rows, -1), G.reshape(rows, -1)
        # Columns may differ in weight, as in a Brockett cost.
        squares = hessian.power(2).sum(axis=1)[span].reshape(rows, X.shape[1], -1)
        weights = np.sqrt(squares.sum(axis=(0, 2)))
        weights = weights / weights.max() + 1e-8 if weights.any() else weights + 1
        multiplier = hermitian_part(adjoint(X) @ G) / np.sqrt(np.outer(weights, weights))
        values = np.linalg.eigvalsh(multiplier)
        residual = arrays.norm(factor.geometry.gradient(X, G) / weights)
        self._bound = values[0]
        self._margin = (values[-1] - values[0] + residual) / 2
        metric = getattr(factor.geometry.manifold, "metric_matrix", scipy.sparse.identity(rows))
        block = scipy.sparse.kron(
            metric, scipy.sparse.diags(np.repeat(weights, width // len(weights))), "coo"
        )
        self._identity = scipy.sparse.csr_array(
            (block.data, (block.row + span.start, block.col + span.start)), shape=hessian.shape
        )

    def _sigma(self, level: int) -> float:
        if level < 0:
            return self._bound
        return self._bound - self._margin * _MARGIN_GROWTH**level

    def term(self, level: int) -> Any:
        sigma = self._sigma(level)
        # Where sigma first crosses zero, try zero, which suits a semidefinite A like a Laplacian.
        return self._identity * (0.0 if sigma < 0 < self._sigma(level - 1) else -sigma)


class ShiftedHessians:
    """B with ever larger shifts, at the levels 0 to `LEVELS` - 1."""

    def __init__(self, hessian: Any, nodes: Nodes, probes: Probes) -> None:
        groups = zip(nodes.spans, nodes.factors, probes.parts, probes.gradients, strict=True)
        self._frames = [
            _FrameShift(hessian, span, factor, X, G)
            for span, factor, X, G in groups
            if isinstance(factor, FrameRows)
        ]
        sums = abs(hessian).sum(axis=1)
        self._hessian = hessian
        self._diagonal = np.where(sums > 0, sums, sums.max() or 1.0)
        self.has_only_frames = len(self._frames) == len(nodes.factors)

    def matrix(self, level: int) -> Any:
        is_rounding = self.has_only_frames and level < LEVELS - 1
        t = _ROUNDING_SHIFT if is_rounding else _SHIFTS[level]
        shift = scipy.sparse.diags(self._diagonal * t)
        return sum((frame.term(level) for frame in self._frames), self._hessian + shift)
