"""The independent parts of a problem, such as many separate fits: the components of its graph.

Each component has a damping, a step and a test of convergence of its own. All of these are arrays
with an entry for each component.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.support.flags import some


class Components:
    """A problem that is one component, and the interface for several."""

    count = 1

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The inner product of two vectors of coordinates, within each component."""
        return a.dot(b)[None]

    def sum_of_residuals(self, values: np.ndarray) -> np.ndarray:
        """The sum within each component, of an array with an entry for each residual."""
        return np.add.reduce(values, keepdims=True)

    def dot_of_residuals(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The inner product within each component, of arrays with an entry for each residual."""
        return a.dot(b)[None]

    def any(self, flags: np.ndarray) -> np.ndarray:
        """Whether some coordinate of the component has its flag set."""
        return np.array([some(flags)])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """For each coordinate, the value of its component. The result may need broadcasting."""
        return values


class _Several(Components):
    def __init__(self, of_coordinate: np.ndarray, of_residual: np.ndarray, count: int) -> None:
        self._of_coordinate = of_coordinate
        # Residuals in a row mostly share their component, and such runs are summed faster.
        self._run_starts = np.flatnonzero(np.diff(of_residual, prepend=-1))
        self._of_run = of_residual[self._run_starts]
        self.count = count

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.bincount(self._of_coordinate, a * b, self.count)

    def sum_of_residuals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._of_run, np.add.reduceat(values, self._run_starts), self.count)

    def dot_of_residuals(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.sum_of_residuals(a * b)

    def any(self, flags: np.ndarray) -> np.ndarray:
        return np.bincount(self._of_coordinate, flags, self.count) > 0

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values.take(self._of_coordinate)


def components_of(jacobian: SparseJacobian, graph: Graph) -> Components:
    """Coordinates that no term sees, and terms that see none, join the first component."""
    pointers = np.append(0, np.cumsum(np.bincount(graph.rows)))
    links = scipy.sparse.csr_array((np.ones(len(graph.rows)), graph.columns, pointers))
    count, labels = connected_components(links, connection="strong")  # The links are symmetric.
    if count == 1:
        return Components()
    labels = labels[graph.node]
    is_seen = np.zeros(len(labels), bool)
    for group in jacobian.groups:
        is_seen[group.columns] = True
    of_coordinate = np.zeros(len(labels), np.intp)
    distinct, of_coordinate[is_seen] = np.unique(labels[is_seen], return_inverse=True)
    if len(distinct) <= 1:
        return Components()
    of_residual = np.zeros(jacobian.shape[0], np.intp)
    for rows, columns, values in jacobian.groups:
        of_residual[rows] = of_coordinate[columns[0]].repeat(values.shape[2])
    return _Several(of_coordinate, of_residual, len(distinct))
