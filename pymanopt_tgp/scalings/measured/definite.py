"""From a measured sparse Hessian to the factor of a positive definite matrix near it."""

from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.scalings.measured.nodes import FrameRows, Nodes
from pymanopt_tgp.scalings.measured.probes import Probes
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import adjoint, hermitian_part

# What is added to the diagonal, as shares of each row's absolute sum. The first covers the null
# space of a symmetry, and the last makes any matrix definite.
_SHIFTS = np.geomspace(1.1e-9, 1.1, 10)
RUNGS = len(_SHIFTS)
_ROUNDING_SHIFT = 4e-14  # All that is needed where sigma does the work.
_MARGIN_GROWTH = 6.0


class _FrameShift:
    """The rows of a frame have the Euclidean Hessian, A for a trace cost, and lack -X S.

    A - sigma is the cure for any sigma just below the lowest eigenvalue. The multiplier S bounds
    that from above, so sigma backs away from there.
    """

    def __init__(self, hessian: Any, span: slice, factor: FrameRows, X: Any, G: Any) -> None:
        rows, width = factor.entries.shape
        X, G = X.reshape(rows, -1), G.reshape(rows, -1)
        # Columns may differ in weight, as in a Brockett cost.
        squares = (hessian * hessian).sum(axis=1)[span].reshape(rows, X.shape[1], -1)
        weights = np.sqrt(squares.sum(axis=(0, 2)))
        weights = weights / weights.max() + 1e-8 if weights.any() else weights + 1
        multiplier = hermitian_part(adjoint(X) @ G) / np.sqrt(np.outer(weights, weights))
        values = np.linalg.eigvalsh(multiplier)
        residual = arrays.norm(factor.geometry.gradient(X, G) / weights)
        self._bound, self._margin = values[0], (values[-1] - values[0] + residual) / 2
        metric = getattr(factor.geometry.manifold, "metric_matrix", scipy.sparse.identity(rows))
        block = scipy.sparse.kron(
            metric, scipy.sparse.diags(np.repeat(weights, width // len(weights))), "coo"
        )
        self._unit = scipy.sparse.csr_array(
            (block.data, (block.row + span.start, block.col + span.start)), shape=hessian.shape
        )

    def _sigma(self, rung: int) -> float:
        return self._bound - (self._margin * _MARGIN_GROWTH**rung if rung >= 0 else 0.0)

    def term(self, rung: int) -> Any:
        sigma = self._sigma(rung)
        # Many matrices are semidefinite, and then zero is both safe and close.
        return self._unit * (0.0 if sigma < 0 < self._sigma(rung - 1) else -sigma)


class Ladder:
    """Ever more definite matrices, on rungs from 0 to `RUNGS` - 1."""

    def __init__(self, hessian: Any, nodes: Nodes, probes: Probes) -> None:
        groups = zip(nodes.spans, nodes.factors, probes.parts, probes.gradients, strict=True)
        self._frames = [
            _FrameShift(hessian, span, factor, X, G)
            for span, factor, X, G in groups
            if isinstance(factor, FrameRows)
        ]
        sums = abs(hessian).sum(axis=1)
        self._hessian = hessian
        self._diagonal = scipy.sparse.diags(np.where(sums > 0, sums, sums.max() or 1.0))
        self.has_only_frames = len(self._frames) == len(nodes.factors)

    def matrix(self, rung: int) -> Any:
        share = _SHIFTS[rung]
        if self.has_only_frames and rung < RUNGS - 1:
            share = _ROUNDING_SHIFT
        return sum(
            (frame.term(rung) for frame in self._frames), self._hessian + self._diagonal * share
        )
