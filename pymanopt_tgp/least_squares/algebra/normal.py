"""The sparse normal equations (J'J + a diagonal) x = b.

J'J is the sum of the small products J_t' J_t of the terms. Where each entry of those goes is worked
out once, so that the sum takes no search.
"""

import numpy as np

from pymanopt_tgp.least_squares.algebra.matrices import Solve, block_matrix
from pymanopt_tgp.least_squares.algebra.nodes import Graph, Places
from pymanopt_tgp.least_squares.algebra.schur import SchurMatrix, nodes_to_eliminate
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.support.arrays import CACHED_ENTRIES

# From this many residuals in a term on, BLAS's routine for symmetric products is the faster.
_LONG_PRODUCT = 32


class _WholeMatrix:
    """The layout without elimination. It has the interface of `SchurMatrix`."""

    def __init__(self, graph: Graph) -> None:
        self.matrix = block_matrix(graph.widths, graph.rows, graph.columns)
        self.size = self.matrix.size
        self.places: Places = self.matrix.places
        self._rows = self.matrix.firsts[graph.node] + graph.offset
        self._order = np.argsort(self._rows)

    def factor(self, entries: np.ndarray) -> Solve | None:
        solve = self.matrix.factor(entries)
        if solve is None:
            return None
        return lambda right: solve(right.take(self._order)).take(self._rows)


class NormalEquations:
    """The normal equations of all Jacobians with the pattern of one graph.

    Attributes:
        layout: How the matrix is stored and factored.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        chosen = nodes_to_eliminate(graph)
        self.layout = _WholeMatrix(graph) if chosen is None else SchurMatrix(graph, chosen)
        self._diagonal = graph.diagonal_positions(self.layout.places)
        self._positions = graph.term_positions(self.layout.places)

    def gram(self, jacobian: SparseJacobian) -> np.ndarray:
        """The entries of J'J."""
        entries = np.zeros(self.layout.size)
        for group, positions in zip(jacobian.groups, self._positions, strict=True):
            count = CACHED_ENTRIES // positions[0].size + 1
            for start in range(0, len(positions), count):
                products = _products(group.values[:, start : start + count])
                np.add.at(entries, positions[start : start + count].ravel(), products.ravel())
        return entries

    def factor(self, gram: np.ndarray, diagonal: np.ndarray) -> Solve | None:
        """The factor of J'J plus this diagonal, or None if rounding leaves it indefinite."""
        entries = gram.copy()
        entries[self._diagonal] += diagonal
        return self.layout.factor(entries)


def _products(values: np.ndarray) -> np.ndarray:
    """J_t' J_t for each term, from derivatives of shape (K, T, m)."""
    terms = values.swapaxes(0, 1)
    if values.shape[2] >= _LONG_PRODUCT:
        return terms @ terms.swapaxes(1, 2)
    # The copies keep numpy from routines that are slow on small blocks.
    return np.ascontiguousarray(terms) @ np.ascontiguousarray(terms.swapaxes(1, 2))
