"""Storage for a symmetric matrix of blocks, dense or sparse, and its Cholesky factor."""

import abc
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse

from pymanopt_tgp.least_squares.nodes import Places, ranges, starts_of
from pymanopt_tgp.support import sparse

# Solves a system with a factor.
Solve = Callable[[np.ndarray], np.ndarray]
# A matrix is dense if it has at most this many rows, or at least this share of entries.
_SMALL = 150
_FULL = 0.15


class BlockMatrix(abc.ABC):
    """The layout of a matrix, whose entries are one flat array.

    Attributes:
        size: The length of that array.
        firsts: The index of each node's first row.
        places: Those of the blocks that were asked for.
    """

    size: int
    firsts: np.ndarray
    places: Places

    @abc.abstractmethod
    def factor(self, entries: np.ndarray) -> Solve | None:
        """None if the matrix is found not to be positive definite."""


class DenseMatrix(BlockMatrix):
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


class _SparseMatrix(BlockMatrix):
    """Compressed rows, with the nodes in an order that keeps the factor sparse."""

    def __init__(self, widths: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        count = len(widths)
        graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, count))
        order = sparse.fill_reducing_order(graph)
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
        pointers = np.concatenate([[0], np.cumsum(lengths[row_nodes])])
        self.size = int(pointers[-1])
        self.places = Places(pointers[self.firsts[rows]] + within_row, lengths[rows])
        indices = shared.take(ranges(shared_starts[row_nodes], lengths[row_nodes]))
        layout = np.ones(self.size), indices, pointers.astype(np.intc)
        self._matrix = scipy.sparse.csc_matrix(layout, shape=(len(row_nodes),) * 2)
        self._factorize = sparse.factorizer(self._matrix)

    def factor(self, entries: np.ndarray) -> Solve | None:
        self._matrix.data = entries
        factor = self._factorize(self._matrix)
        return factor.solve if factor else None


def block_matrix(widths: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> BlockMatrix:
    """For nodes of these widths, with a block for each of these distinct pairs of nodes."""
    side = int(widths.sum())
    is_dense = side <= _SMALL or widths[rows].dot(widths[columns]) >= _FULL * side**2
    return (DenseMatrix if is_dense else _SparseMatrix)(widths, rows, columns)
