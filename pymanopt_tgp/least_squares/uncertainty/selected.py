"""Selected entries of the inverse Z of a sparse matrix, from its Cholesky factor L.

Let J be the columns of a node, I the rows below them in which L has entries, and U = L_IJ L_JJ^-1.
Takahashi's recurrence runs from the last node to the first:

    Z_IJ = -Z_II U,    Z_JJ = (L_JJ L_JJ')^-1 - U' Z_IJ.

The "front" of a node is Z on J and I together. The node's parent is the first one in I, and Z_II is
part of that parent's front. So the work is about that of the factor, and no system is solved.
"""

import numpy as np
import scipy.sparse

from pymanopt_tgp.least_squares.algebra.nodes import ranges, starts_of
from pymanopt_tgp.support.sparse import Triangle


class SelectedInverse:
    """Z on the pattern of L, and on any further pairs of nodes.

    Args:
        triangle: The factor. Its order may differ from the matrix's only as far as L stays lower.
        widths: The number of rows of each node. The nodes are consecutive.
        pairs: Of shape (2, P). They include all pairs of nodes whose block of the matrix is not 0.
    """

    def __init__(self, triangle: Triangle, widths: np.ndarray, pairs: np.ndarray) -> None:
        self._widths = widths
        self._firsts = starts_of(widths)
        self._node = np.arange(len(widths)).repeat(widths)
        fronts, self._children = _elimination_tree(len(widths), pairs)
        nodes = np.concatenate(fronts)
        owners = np.arange(len(widths)).repeat([*map(len, fronts)])
        # Each node has a "panel", which is the columns J of its front, stored row by row.
        rows = ranges(self._firsts[nodes], widths[nodes])
        owners = owners.repeat(widths[nodes])
        self._keys = owners * len(self._node) + rows
        self._row_starts = starts_of(widths[owners])
        self._heights = np.bincount(owners)
        lower = scipy.sparse.coo_array(triangle.lower)
        is_stored = lower.data != 0  # CHOLMOD pads its supernodes with zeros.
        places = self._places(*(triangle.order[each[is_stored]] for each in (lower.row, lower.col)))
        self._panels = np.zeros(widths[owners].sum())
        self._panels[places] = lower.data[is_stored]
        self._invert(rows, owners)

    def _places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        nodes = self._node[columns]
        found = np.searchsorted(self._keys, nodes * len(self._node) + rows)
        return self._row_starts[found] + columns - self._firsts[nodes]

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The entries of Z at these positions, which must be in the pattern."""
        return self._panels[self._places(np.maximum(rows, columns), np.minimum(rows, columns))]

    def _invert(self, rows: np.ndarray, owners: np.ndarray) -> None:
        """Overwrite the panels of L with those of Z."""
        tops = starts_of(self._heights)
        starts = self._row_starts[tops]
        inverses = self._diagonal_inverses(starts)
        # For each row below a node, its index in the front of the node's parent.
        parents = self._node[rows[np.minimum(tops + self._widths, len(rows) - 1)]][owners]
        in_parent = np.searchsorted(self._keys, parents * len(self._node) + rows) - tops[parents]
        sizes = np.column_stack([tops, starts, self._heights, self._widths]).tolist()
        waiting = [(root, np.empty((0, 0))) for root in self._children[-1]]
        while waiting:
            node, outer = waiting.pop()
            top, start, height, width = sizes[node]
            panel = self._panels[start : start + height * width].reshape(height, width)
            below = in_parent[top + width : top + height]
            inner = outer.take(below, 0).take(below, 1)
            inverse = inverses[node]
            U = panel[width:].dot(inverse)
            panel[width:] = side = -inner.dot(U)
            panel[:width] = inverse.T.dot(inverse) - U.T.dot(side)
            if self._children[node]:
                front = np.empty((height, height))
                front[:, :width] = panel
                front[:width, width:] = side.T
                front[width:, width:] = inner
                waiting += [(child, front) for child in self._children[node]]

    def _diagonal_inverses(self, starts: np.ndarray) -> dict[int, np.ndarray]:
        """L_JJ^-1 for each node."""
        inverses: dict[int, np.ndarray] = {}
        for width in np.unique(self._widths):
            nodes = np.flatnonzero(self._widths == width)
            blocks = self._panels[starts[nodes, None] + np.arange(width**2)]
            found = np.linalg.inv(blocks.reshape(-1, width, width))
            inverses.update(zip(nodes.tolist(), found, strict=True))
        return inverses


def _elimination_tree(count: int, pairs: np.ndarray) -> tuple[list[list[int]], list[list[int]]]:
    """The nodes of each front in ascending order, and the children of each node.

    The list of children has one more entry, which holds the roots.
    """
    members = [{node} for node in range(count)]
    for first, second in np.sort(pairs, axis=0).T.tolist():
        members[first].add(second)
    fronts = []
    children: list[list[int]] = [[] for _ in range(count + 1)]
    for node in range(count):
        front = sorted(members[node])
        members[node].clear()
        fronts.append(front)
        children[front[1] if len(front) > 1 else count].append(node)
        if len(front) > 1:
            members[front[1]].update(front[1:])
    return fronts, children
