"""Splits a point into nodes, the vertices of the Hessian's sparsity graph.

A node is a small group of entries that can move on its own: a block of a stack, a unit vector, or a
row of a matrix. Its "moves" are a basis of the directions in which it can move, and the moves of
all nodes are the coordinates of the estimated Hessian.

Factors with equally many nodes are taken to describe the same things, such as the rotation and the
position of a pose, and share their nodes. If they do not, the graph is only somewhat denser.
"""

import abc
from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.geometry.base import Geometry, PlainGeometry
from pymanopt_tgp.geometry.bases import block_bases, block_entries
from pymanopt_tgp.geometry.box import BoxGeometry
from pymanopt_tgp.geometry.frames import StiefelGeometry
from pymanopt_tgp.geometry.linear import EuclideanGeometry, SymmetricGeometry
from pymanopt_tgp.geometry.low_rank import FixedRankGeometry
from pymanopt_tgp.geometry.projected import ProjectedGeometry
from pymanopt_tgp.geometry.spheres import SphereGeometry, SubspaceSphereGeometry
from pymanopt_tgp.support.arrays import Point

# The most entries of a node. Its basis takes memory in proportion to their square.
_LARGEST_NODE = 64
# A row of a linear factor is one node if it has at most this many entries, like the position of a
# pose. A longer row is more likely a row of pixels, so each of its entries is a node.
_LONGEST_FREE_ROW = 12


class Factor(abc.ABC):
    """The nodes of one factor.

    Attributes:
        entries: For each node, its positions in the factor's flat real array.
    """

    def __init__(self, geometry: PlainGeometry, point: np.ndarray, axes: tuple[int, ...]) -> None:
        self.geometry = geometry
        self.entries = block_entries(point, axes)

    @property
    def basis_entries(self) -> int:
        """At most how many entries `basis` returns."""
        return self.entries.size * self.entries.shape[1]

    @abc.abstractmethod
    def basis(self, point: np.ndarray) -> np.ndarray | None:
        """Orthonormal moves, by node, move and entry. None stands for each entry on its own."""

    def embed(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        """A combination of moves as a change of the point's entries."""
        return move

    def to_working(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A change of the Euclidean gradient in the coordinates of the moves."""
        return gradient

    def before_solve(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """A vector of the run, as a gradient in the coordinates of the moves."""
        return vector

    def after_solve(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        """A combination of moves as a vector of the run. This is the adjoint of `before_solve`."""
        return move


class FreeRows(Factor):
    """Entries of a linear factor. In a box, each moves towards its farther bound."""

    @property
    def basis_entries(self) -> int:
        return super().basis_entries if isinstance(self.geometry, BoxGeometry) else 0

    def embed(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        return move if self.geometry.units is None else move * self.geometry.units

    def to_working(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return gradient if self.geometry.units is None else gradient * self.geometry.units

    def basis(self, point: np.ndarray) -> np.ndarray | None:
        if not isinstance(self.geometry, BoxGeometry):
            return None
        signs = self.geometry.side_with_room(point).ravel()[self.entries]
        return signs[:, :, None] * np.eye(self.entries.shape[1])


class FrameRows(FreeRows):
    """Rows of a tall frame, or entries of a unit vector. Moving one leaves the manifold."""

    geometry: ProjectedGeometry

    def before_solve(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.geometry.chart.users_gradient(self.geometry.tangent(point, vector))

    def after_solve(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        return self.geometry.tangent(point, self.geometry.chart.vector(move))


class TangentBlocks(Factor):
    """Blocks with a tangent space each."""

    def embed(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        return self.geometry.embed(point, move)

    def to_working(self, point: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self.geometry.gradient(point, gradient)

    def basis(self, point: np.ndarray) -> np.ndarray:
        return block_bases(self.geometry, point, point, self.entries, self.entries.shape[1])


def _factor(geometry: Geometry, point: Point) -> Factor | None:
    if not isinstance(geometry, PlainGeometry) or isinstance(geometry, FixedRankGeometry):
        return None
    factor: Factor
    if isinstance(geometry, EuclideanGeometry) and not isinstance(geometry, SymmetricGeometry):
        longest = int(np.argmax(point.shape)) if point.ndim else 0
        others = tuple(axis for axis in range(point.ndim) if axis != longest)
        is_short = point.size <= _LONGEST_FREE_ROW * max(point.shape, default=1)
        factor = FreeRows(geometry, point, others if is_short else ())
    elif isinstance(geometry, SphereGeometry) and not isinstance(geometry, SubspaceSphereGeometry):
        factor = FrameRows(geometry, point, ())
    elif (
        isinstance(geometry, StiefelGeometry)
        and point.ndim == 2
        and len(point) > 2 * point.shape[1]
    ):
        factor = FrameRows(geometry, point, (1,))
    else:
        axes = geometry.block_axes
        if axes is None or isinstance(geometry, SymmetricGeometry):
            axes = tuple(range(point.ndim))
        factor = TangentBlocks(geometry, point, axes)
    return factor if factor.entries.shape[1] <= _LARGEST_NODE else None


class Nodes:
    """All the nodes of a point.

    Attributes:
        count: Their number.
        of_entry: The node of each entry of the flat point.
        of_move: The node of each move. The moves are the coordinates of the measured Hessian.
        slot: The rank of each move within its node.
        spans: The moves of each factor.
    """

    def __init__(self, factors: list[Factor], parts: list[np.ndarray]) -> None:
        self.factors = factors
        first_node: dict[int, int] = {}
        slots_taken: dict[int, int] = {}
        of_entry, of_move, slot = [], [], []
        start = 0
        self.spans: list[slice] = []
        for factor, part in zip(factors, parts, strict=True):
            count, size = factor.entries.shape
            nodes = first_node.setdefault(count, sum(first_node)) + np.arange(count)
            basis = factor.basis(part)
            moves = size if basis is None else basis.shape[1]
            owners = np.empty(count * size, int)
            owners[factor.entries] = nodes[:, None]
            self.spans.append(slice(start, start + count * moves))
            start += count * moves
            of_entry.append(owners)
            of_move.append(np.repeat(nodes, moves))
            slot.append(np.tile(np.arange(moves) + slots_taken.get(count, 0), count))
            slots_taken[count] = slots_taken.get(count, 0) + moves
        self.count = sum(first_node)
        self.of_entry, self.of_move, self.slot = map(np.concatenate, (of_entry, of_move, slot))

    def basis(self, parts: list[np.ndarray]) -> Any:
        """A sparse matrix with a row for each move and a column for each entry."""
        values, columns, lengths, offset = [], [], [], 0
        for factor, part in zip(self.factors, parts, strict=True):
            basis, entries = factor.basis(part), factor.entries + offset
            if basis is None:
                basis, entries = np.ones((entries.size, 1, 1)), entries.reshape(-1, 1)
            values.append(basis.ravel())
            columns.append(np.broadcast_to(entries[:, None], basis.shape).ravel())
            lengths.append(np.full(basis.shape[0] * basis.shape[1], basis.shape[2]))
            offset += entries.size
        starts = np.cumsum(np.concatenate([[0], *lengths]))
        layout = np.concatenate(values), np.concatenate(columns), starts
        return scipy.sparse.csr_array(layout, shape=(len(starts) - 1, offset))


def factors_of(geometries: list[Geometry], parts: list[Point]) -> list[Factor]:
    """The nodes of each factor. The list is empty if any factor has no split into small nodes."""
    factors = [_factor(geometry, part) for geometry, part in zip(geometries, parts, strict=True)]
    known = [factor for factor in factors if factor is not None]
    return known if len(known) == len(factors) else []
