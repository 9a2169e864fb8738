"""The independent parts of a problem, such as many separate fits: the components of its graph.

Each component has a step and a test of convergence of its own, so most of a run's state is arrays
with an entry for each component. Whether a component is small, and so is solved as a dense matrix,
depends on that component alone.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from pymanopt_tgp.least_squares.algebra.nodes import Graph, ranges, starts_of
from pymanopt_tgp.least_squares.linearization.jacobians import (
    DenseJacobian,
    Group,
    Jacobian,
    SparseJacobian,
)
from pymanopt_tgp.support.flags import some

# The largest dense problem: its unknowns, and the entries of its Jacobian.
MOST_DENSE_UNKNOWNS = 4000
MOST_DENSE_ENTRIES = 10**8
# Up to these sizes, a dense Jacobian is about as fast as a sparse one, and gives better steps.
_FEW_UNKNOWNS = 64
_FEW_ENTRIES = 10**6
# So is one in which this share of the entries is not zero.
_FULL = 0.25


def fits_densely(unknowns: Any, residuals: Any) -> Any:
    """Whether a Jacobian of this size is within the limits for a dense one."""
    return (unknowns <= MOST_DENSE_UNKNOWNS) & (unknowns * residuals <= MOST_DENSE_ENTRIES)


def is_small(unknowns: Any, residuals: Any, nonzeros: Any, pairs: Any) -> Any:
    """Whether to store a Jacobian densely: if it has few unknowns, or that costs little memory.

    A term that sees k nodes of the graph of J'J adds k^2 pairs to it. Their total is `pairs`.
    """
    entries = unknowns * residuals
    has_few = (unknowns <= _FEW_UNKNOWNS) & (entries <= _FEW_ENTRIES)
    is_full = entries <= np.maximum(nonzeros / _FULL, pairs)
    return has_few | (is_full & fits_densely(unknowns, residuals))


class Stack(NamedTuple):
    """B small components with n coordinates each, whose Jacobians form one array.

    Attributes:
        members: The B components.
        columns: Their coordinates, of shape (B, n).
        height: The most residuals that any of them has.
    """

    members: np.ndarray
    columns: np.ndarray
    height: int

    def only(self, is_kept: np.ndarray) -> "Stack":
        """The stack of the members whose flag is set, among flags for all components."""
        kept = is_kept[self.members]
        return Stack(self.members[kept], self.columns[kept], self.height)


class Components:
    """A problem that is one component, and the interface for several.

    Args:
        unknowns: The number of coordinates.
        is_observed: For each residual, whether it is not masked.
        is_dense: Whether the Jacobian is dense.

    Attributes:
        count: The number of components.
        of_coordinate: The component of each coordinate.
        observations: The number of each component's residuals that are not masked.
        is_small: For each component, whether it is solved as a dense matrix.
        stacks: The small components, grouped by their size.
    """

    count = 1

    def __init__(self, unknowns: int, is_observed: np.ndarray, is_dense: bool) -> None:
        self.of_coordinate = np.zeros(unknowns, np.intp)
        self.observations = np.array([np.count_nonzero(is_observed)])
        self.is_small = np.array([is_dense])
        whole = Stack(np.zeros(1, np.intp), np.arange(unknowns)[None], len(is_observed))
        self.stacks = [whole] if is_dense else []

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The inner product of two vectors of coordinates, within each component."""
        return a.dot(b)[None]

    def norms(self, vector: np.ndarray) -> np.ndarray:
        """The norm of a vector of coordinates, within each component."""
        return np.sqrt(self.dot(vector, vector))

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

    def spread_to_residuals(self, values: np.ndarray) -> np.ndarray:
        """For each residual, the value of its component. The result may need broadcasting."""
        return values

    def stacked(self, jacobian: Jacobian, stack: Stack) -> np.ndarray:
        """J' for each member, of shape (B, n, height). Rows that a member lacks are zero."""
        assert isinstance(jacobian, DenseJacobian)
        return jacobian.transposed[None]


class _Several(Components):
    def __init__(
        self, groups: list[Group], graph: Graph, of_coordinate: np.ndarray, is_observed: np.ndarray
    ) -> None:
        self.count = int(of_coordinate.max()) + 1
        self.of_coordinate = of_coordinate
        self._of_residual = np.zeros(len(is_observed), np.intp)
        nonzeros = np.zeros(self.count)
        pairs = np.zeros(self.count)
        for (rows, columns, values), nodes in zip(groups, graph.term_nodes, strict=True):
            of_term = of_coordinate[columns[0]]
            self._of_residual[rows] = of_term.repeat(values.shape[2])
            terms = np.bincount(of_term, minlength=self.count)
            nonzeros += terms * len(columns) * values.shape[2]
            pairs += terms * len(nodes) ** 2
        # Residuals in a row mostly share their component, and such runs are summed faster.
        self._run_starts = np.flatnonzero(np.diff(self._of_residual, prepend=-1))
        self._of_run = self._of_residual[self._run_starts]
        self.observations = self.sum_of_residuals(is_observed.astype(float)).astype(int)
        widths, self._column_ranks = _sizes_and_ranks(of_coordinate, self.count)
        heights, self._row_ranks = _sizes_and_ranks(self._of_residual, self.count)
        self.is_small = is_small(widths, heights, nonzeros, pairs)
        self.stacks = self._stacks(widths, np.maximum(heights, 1))

    def _stacks(self, widths: np.ndarray, heights: np.ndarray) -> list[Stack]:
        """The members of a stack have the same width, and heights within a factor of two."""
        order = np.argsort(self.of_coordinate, kind="stable")
        firsts = starts_of(widths)
        kinds = widths * 64 + np.log2(heights).astype(int)
        stacks = []
        for kind in np.unique(kinds[self.is_small]):
            members = np.flatnonzero(self.is_small & (kinds == kind))
            columns = order[firsts[members, None] + np.arange(widths[members[0]])]
            stacks.append(Stack(members, columns, int(heights[members].max())))
        return stacks

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_coordinate, a * b, self.count)

    def sum_of_residuals(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._of_run, np.add.reduceat(values, self._run_starts), self.count)

    def dot_of_residuals(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.sum_of_residuals(a * b)

    def any(self, flags: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_coordinate, flags, self.count) > 0

    def spread(self, values: np.ndarray) -> np.ndarray:
        return values.take(self.of_coordinate)

    def spread_to_residuals(self, values: np.ndarray) -> np.ndarray:
        return values.take(self._of_residual)

    def stacked(self, jacobian: Jacobian, stack: Stack) -> np.ndarray:
        assert isinstance(jacobian, SparseJacobian)
        count, width = stack.columns.shape
        places = np.full(self.count, -1)
        places[stack.members] = np.arange(count)
        entries = np.zeros(count * width * stack.height)
        for group in jacobian.groups:
            of_term = places[self.of_coordinate[group.columns[0]]]
            terms = np.flatnonzero(of_term >= 0)
            columns = of_term[terms] * width + self._column_ranks[group.columns[:, terms]]
            positions = stack.height * columns[..., None] + group.take(self._row_ranks)[terms]
            np.add.at(entries, positions.ravel(), group.values.take(terms, 1).ravel())
        return entries.reshape(count, width, stack.height)


def _sizes_and_ranks(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """How often each label occurs, and for each entry how many earlier ones have its label."""
    sizes = np.bincount(labels, minlength=count)
    ranks = np.empty(len(labels), np.intp)
    ranks[np.argsort(labels, kind="stable")] = ranges(np.zeros_like(sizes), sizes)
    return sizes, ranks


def components_of(groups: list[Group], graph: Graph, is_observed: np.ndarray) -> Components:
    """A coordinate that no term sees is a component of its own, without residuals."""
    size = len(graph.widths)
    # It is enough to link the first node of each term with its others.
    links = [np.stack(np.broadcast_arrays(each[0], each[1:])) for each in graph.term_nodes]
    ends = np.hstack([np.empty((2, 0), np.intp), *(each.reshape(2, -1) for each in links)])
    matrix = scipy.sparse.csr_matrix((np.ones(ends.shape[1]), ends), shape=(size, size))
    count, labels = connected_components(matrix, directed=False)
    if count > 1:
        return _Several(groups, graph, labels[graph.node].astype(np.intp), is_observed)
    unknowns = len(graph.node)
    nonzeros = sum(group.values.size for group in groups)
    pairs = sum(nodes.size * len(nodes) for nodes in graph.term_nodes)
    is_dense = is_small(unknowns, len(is_observed), nonzeros, pairs)
    return Components(unknowns, is_observed, is_dense)
