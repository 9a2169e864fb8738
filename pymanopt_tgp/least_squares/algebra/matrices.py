"""The layout of a symmetric matrix of blocks, dense or sparse, and its Cholesky factor.

The entries are one flat array, of the length `size`. `firsts` has the index of each node's first
row, and `places` says where the blocks that were asked for are stored. `factor` gives None if the
matrix is found not to be positive definite.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from pymanopt_tgp.least_squares.algebra.nodes import Places, ranges, starts_of
from pymanopt_tgp.support import sparse

# Solves a system with a factor.
Solve = Callable[[np.ndarray], np.ndarray]
# A matrix is dense if it has at most this many rows, or at least this share of entries.
_SMALL = 150
_FULL = 0.15


class DenseMatrix:
    """All entries, row by row."""

    def __init__(self, widths: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        self._side = int(widths.sum())
        self.size = self._side**2
        self.firsts = starts_of(widths)
        starts = self.firsts[rows] * self._side + self.firsts[columns]
        self.places = Places(starts, np.full(len(rows), self._side))

    def factor(self, entries: np.ndarray) -> Solve | None:
        if not self.size:
            return np.copy
        try:
            lower = np.linalg.cholesky(entries.reshape(self._side, self._side))
        except np.linalg.LinAlgError:
            return None
        return lambda right: scipy.linalg.cho_solve((lower.T, False), right, check_finite=False)


class SparseMatrix:
    """Compressed rows, with the nodes in an order that keeps the factor sparse."""

    def __init__(self, widths: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        count = len(widths)
        degrees = np.bincount(rows)
        order = sparse.order_of_dominant(
            _compressed(np.where(rows == columns, degrees[rows] + 1.0, 1.0), columns, degrees),
            degrees,
        )
        rank = np.argsort(order)
        self.firsts = starts_of(widths[order])[rank]
        by_row = np.argsort(rank[rows] * count + rank[columns])
        block_widths = widths[columns[by_row]]
        # All rows of a node have the same columns. These are the columns of one row of each node.
        lengths = np.bincount(rows, widths[columns], count).astype(np.intp)
        shared = ranges(self.firsts[columns[by_row]], block_widths).astype(np.intc)
        shared_starts = starts_of(lengths[order])[rank]
        within_row = np.empty(len(rows), np.intp)
        within_row[by_row] = starts_of(block_widths)
        within_row -= shared_starts[rows]
        row_nodes = np.repeat(order, widths[order])
        row_lengths = lengths[row_nodes]
        self.size = int(row_lengths.sum())
        self.places = Places(starts_of(row_lengths)[self.firsts[rows]] + within_row, lengths[rows])
        indices = shared.take(ranges(shared_starts[row_nodes], row_lengths))
        self._matrix = _compressed(np.zeros(self.size), indices, row_lengths)
        self._factorize = sparse.factorizer(self._matrix)

    def with_entries(self, entries: np.ndarray) -> Any:
        """The matrix in CSC format. Each call returns the same object."""
        self._matrix.data = entries
        return self._matrix

    def factor(self, entries: np.ndarray) -> Solve | None:
        factor = self._factorize(self.with_entries(entries))
        return factor.solve if factor else None


BlockMatrix = DenseMatrix | SparseMatrix


def _compressed(entries: np.ndarray, indices: np.ndarray, lengths: np.ndarray) -> Any:
    """A symmetric matrix from its rows, in the format that the sparse factors take."""
    pointers = np.zeros(len(lengths) + 1, np.intc)
    np.cumsum(lengths, out=pointers[1:])
    layout = entries, indices.astype(np.intc, copy=False), pointers
    matrix = scipy.sparse.csc_matrix(layout, shape=(len(lengths), len(lengths)))
    matrix.has_canonical_format = True
    return matrix


def block_matrix(widths: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> BlockMatrix:
    """For nodes of these widths, with a block for each of these distinct, sorted pairs of nodes."""
    side = int(widths.sum())
    is_dense = side <= _SMALL or widths[rows].dot(widths[columns]) >= _FULL * side**2
    return (DenseMatrix if is_dense else SparseMatrix)(widths, rows, columns)
