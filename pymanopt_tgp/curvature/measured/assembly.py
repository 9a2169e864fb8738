"""Builds a sparse Hessian from its products with a few probes.

A probe moves nodes that have no neighbour in common. So each entry of its product belongs to one
column of the Hessian: that of the move next to the entry's node. Only entries that are not zero are
stored, which saves most of the memory where neighbours are coupled only entry by entry.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.curvature.measured.nodes import Nodes


def assembled(
    product: Callable[[np.ndarray], np.ndarray],
    probe: np.ndarray,
    graph: Any,
    nodes: Nodes,
    is_separable: bool = False,
) -> Any:
    """The symmetric matrix in CSR format. Each entry is the mean of its two differences.

    Args:
        product: The sum of the columns of the moves in a mask.
        probe: For each move, the number of the probe that makes it.
        graph: Which nodes are coupled, as a symmetric CSR matrix with a full diagonal.
        nodes: The nodes.
        is_separable: Whether only moves in the same slot are coupled. A probe then makes all the
            moves of a node at once.
    """
    size = len(probe)
    offset = nodes.slot if is_separable else np.zeros(size, int)
    values, rows, columns = [], [], []
    for number in range(probe.max() + 1):
        is_moved = probe == number
        image = product(is_moved)
        moves = np.flatnonzero(is_moved & (offset == 0))
        neighbours = graph[nodes.of_move[moves]]
        adjacent_move = np.full(nodes.count, -1)
        adjacent_move[neighbours.indices] = np.repeat(moves, np.diff(neighbours.indptr))
        changed = np.flatnonzero(image != 0)
        cause = adjacent_move[nodes.of_move[changed]]
        changed = changed[cause >= 0]  # Any other change is noise.
        values.append(image[changed] / 2)
        rows.append(changed.astype(np.intc))
        columns.append((cause[cause >= 0] + offset[changed]).astype(np.intc))
    half = scipy.sparse.csr_array(
        (_joined(values), (_joined(rows), _joined(columns))), shape=(size, size)
    )
    return half + half.T


def decoupled(hessian: Any, is_held: np.ndarray) -> Any:
    """The matrix with only the diagonal left in the rows and columns of the held moves."""
    free = scipy.sparse.diags(1.0 * ~is_held)
    return scipy.sparse.csr_array(
        free @ hessian @ free + scipy.sparse.diags(hessian.diagonal() * is_held)
    )


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """The parts as one array. The list is emptied, to free them."""
    whole = np.concatenate(parts)
    parts.clear()
    return whole
