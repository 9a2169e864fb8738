"""The sparse normal equations (J'J + a diagonal) x = b.

J'J is the sum of the small products J_t' J_t of the terms. Where each entry of those goes is worked
out once, so that the sum takes no search.
"""

from typing import Any

import numpy as np

from pymanopt_tgp.least_squares.algebra.matrices import (
    BlockMatrix,
    Solve,
    SparseMatrix,
    block_matrix,
)
from pymanopt_tgp.least_squares.algebra.nodes import Graph, Places
from pymanopt_tgp.least_squares.algebra.schur import SchurMatrix, nodes_to_eliminate
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.support.arrays import CACHED_ENTRIES

# From this many residuals in a term on, BLAS's routine for symmetric products is the faster.
_LONG_PRODUCT = 32
# Positions are kept for terms that see up to this many coordinates. Beyond that they would take
# many times the memory of J, so they are worked out again each time.
_MOST_KEPT = 40


class _WholeMatrix:
    """The layout without elimination. It has the interface of `SchurMatrix`."""

    def __init__(self, graph: Graph, matrix: BlockMatrix) -> None:
        self.matrix = matrix
        self.size = self.matrix.size
        self.places: Places = self.matrix.places
        self.rows = self.matrix.firsts[graph.node] + graph.offset
        self._order = np.argsort(self.rows)

    def factor(self, entries: np.ndarray) -> Solve | None:
        solve = self.matrix.factor(entries)
        if solve is None:
            return None
        return lambda right: solve(right.take(self._order)).take(self.rows)


class NormalEquations:
    """The normal equations of all Jacobians with the pattern of one graph.

    Attributes:
        layout: How the matrix is stored and factored. By default, the fastest for the graph.
    """

    def __init__(self, graph: Graph, layout: _WholeMatrix | SchurMatrix | None = None) -> None:
        self.graph = graph
        self.layout = layout or _fastest_layout(graph)
        self._diagonal = graph.diagonal_positions(self.layout.places)
        self._positions: dict[tuple[int, int], np.ndarray] = {}

    def gram(self, jacobian: SparseJacobian) -> np.ndarray:
        """The entries of J'J."""
        entries = np.zeros(self.layout.size)
        for index, group in enumerate(jacobian.groups):
            seen, terms = group.columns.shape
            count = CACHED_ENTRIES // seen**2 + 1
            for start in range(0, terms, count):
                chunk = slice(start, start + count)
                positions = self._positions.get((index, start))
                if positions is None:
                    positions = self.graph.term_positions(self.layout.places, index, chunk).ravel()
                if seen <= _MOST_KEPT:
                    self._positions[index, start] = positions
                np.add.at(entries, positions, _products(group.values[:, chunk]).ravel())
        return entries

    def factor(self, gram: np.ndarray, diagonal: np.ndarray) -> Solve | None:
        """The factor of J'J plus this diagonal, or None if rounding leaves it indefinite."""
        entries = gram.copy()
        entries[self._diagonal] += diagonal
        return self.layout.factor(entries)


def _fastest_layout(graph: Graph) -> _WholeMatrix | SchurMatrix:
    chosen = nodes_to_eliminate(graph)
    if chosen is not None:
        return SchurMatrix(graph, chosen)
    return _WholeMatrix(graph, block_matrix(graph.widths, graph.rows, graph.columns))


def ordered_gram(jacobian: SparseJacobian, graph: Graph) -> tuple[Any, np.ndarray]:
    """J'J in CSC format, in an order that keeps its factor sparse, and each coordinate's row.

    The coordinates of a node have adjacent rows, and the blocks of the graph's pairs are full.
    """
    matrix = SparseMatrix(graph.widths, graph.rows, graph.columns)
    layout = _WholeMatrix(graph, matrix)
    return matrix.with_entries(NormalEquations(graph, layout).gram(jacobian)), layout.rows


def _products(values: np.ndarray) -> np.ndarray:
    """J_t' J_t for each term, from derivatives of shape (K, T, m)."""
    terms = values.swapaxes(0, 1)
    if values.shape[2] >= _LONG_PRODUCT:
        return terms @ terms.swapaxes(1, 2)
    # The copies keep numpy from routines that are slow on small blocks.
    return np.ascontiguousarray(terms) @ np.ascontiguousarray(terms.swapaxes(1, 2))
