"""The unknowns of a least-squares problem: coordinates in a basis of the tangent space.

They are numbered factor by factor, and within a factor block by block. On a linear factor they are
the entries of the point, each of which may have a unit of its own. The coordinates of a curved
block share one unit.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.geometry.ball import BallGeometry
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.bases import Basis, basis_of, with_real_entries
from pymanopt_tgp.geometry.box import BoxGeometry
from pymanopt_tgp.geometry.positive import RelativeGeometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector, shallow_copy

# On a cone or a ball, a step in one coordinate is at most this long. The cost levels off towards
# their boundaries, so that a longer step could land where it cannot come back from.
_LONGEST_STEP = 2.0
# A point for a difference may be off the manifold by this many machine epsilons.
_OFF_MANIFOLD = 1e3


class Coordinates:
    """The coordinates at one point.

    Attributes:
        count: Their number.
        spans: The slice of the coordinates of each factor.
        is_linear: For each, whether it belongs to a linear factor.
        values: On linear factors, the coordinates of the point itself. Elsewhere 0.
        sizes: The length that rounding is relative to: |value|, or the size of a curved block.
        below, above: The distances to the bounds of a box, or infinity.
        has_bounds: Whether any of those is finite.
        longest: The limit on the length of a step in each, or infinity.
        has_limits: Whether a step has a bound or a limit.
    """

    def __init__(self, geometry: Geometry, point: Point) -> None:
        self.geometry = geometry
        self.point = point
        self.bases = list(map(basis_of, geometry.factors, geometry.split(point)))
        counts = [len(basis.entries) * basis.dimension for basis in self.bases]
        ends = np.cumsum(counts).tolist()
        self.count = ends[-1]
        self.spans = [slice(end - count, end) for count, end in zip(counts, ends, strict=True)]
        self.is_linear = np.repeat([each.has_linear_factor for each in geometry.factors], counts)
        self._lower = np.full(self.count, -math.inf)
        self._upper = np.full(self.count, math.inf)
        self.longest = np.full(self.count, math.inf)
        self._curved: list[tuple[slice, int]] = []
        for basis, span in zip(self.bases, self.spans, strict=True):
            self._note_factor(basis, span)
        self.has_bounds = bool(np.isfinite(self._lower).any() or np.isfinite(self._upper).any())
        self.has_limits = self.has_bounds or bool(np.isfinite(self.longest).any())
        self._measure()

    def _note_factor(self, basis: Basis, span: slice) -> None:
        factor = basis.geometry
        if isinstance(factor, BoxGeometry):
            self._lower[span] = factor.manifold.lower.ravel()
            self._upper[span] = factor.manifold.upper.ravel()
        if isinstance(factor, RelativeGeometry | BallGeometry):
            self.longest[span] = _LONGEST_STEP
        if not factor.has_linear_factor and basis.dimension > 1:
            self._curved.append((span, basis.dimension))

    def at(self, point: Point) -> "Coordinates":
        """The coordinates at another point."""
        if point is self.point:
            return self
        other = shallow_copy(self)
        other.point = point
        parts = self.geometry.split(point)
        other.bases = [basis.at(part) for basis, part in zip(self.bases, parts, strict=True)]
        other._measure()
        return other

    def _measure(self) -> None:
        self.values = np.zeros(self.count)
        self.sizes = np.empty(self.count)
        for basis, span in zip(self.bases, self.spans, strict=True):
            if basis.geometry.has_linear_factor:
                self.values[span] = basis.coordinates(basis.point).ravel()
                self.sizes[span] = np.abs(self.values[span])
            else:
                self.sizes[span] = _block_size(basis)
        self.below = self.values - self._lower
        self.above = self._upper - self.values

    def vector(self, coordinates: np.ndarray) -> Vector:
        """The tangent vector with these coordinates."""
        pairs = zip(self.bases, self.spans, strict=True)
        return self.geometry.join(
            [each.vector(_rows(each, coordinates[span])) for each, span in pairs]
        )

    def of(self, vector: Vector) -> np.ndarray:
        """The coordinates of a tangent vector."""
        pairs = zip(self.bases, self.geometry.split(vector), strict=True)
        return np.concatenate([basis.coordinates(part).ravel() for basis, part in pairs])

    def moved(self, step: np.ndarray) -> Point | None:
        """The point that a step leads to, or None if there is none."""
        return self.geometry.move(self.point, self.vector(step), -1.0)

    def shifted(self, factor: int, axis: int, steps: np.ndarray) -> Point | None:
        """One factor of the point, with each of its blocks moved along its basis vector `axis`."""
        basis = self.bases[factor]
        rows = _rows(basis, steps[self.spans[factor]])
        geometry = basis.geometry
        vector = basis.along(axis, rows[:, axis])
        if geometry.is_ambient and not isinstance(geometry, BoxGeometry):
            # A tangent step leaves a curved manifold by the square of its length.
            allowed = _OFF_MANIFOLD * arrays.epsilon_of(vector.dtype)
            if geometry.has_linear_factor or np.abs(rows).max() ** 2 <= allowed:
                return np.asarray(basis.point + vector)
        return geometry.move(basis.point, vector, -1.0)

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """The array, with the mean over each curved block in place of its entries."""
        if not self._curved:
            return values
        pooled = values.copy()
        for span, dimension in self._curved:
            means = values[span].reshape(-1, dimension).dot(np.full(dimension, 1 / dimension))
            pooled[span] = means.repeat(dimension)
        return pooled

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """For each real entry of the point, the first coordinate of its block, and their number."""
        firsts = []
        dimensions = []
        for basis, span in zip(self.bases, self.spans, strict=True):
            first = np.empty(basis.entries.size, np.intp)
            first[basis.entries] = (
                span.start + basis.dimension * np.arange(len(basis.entries))[:, None]
            )
            firsts.append(first if basis.dimension else np.full_like(first, -1))
            dimensions.append(np.full(first.size, basis.dimension))
        return np.concatenate(firsts), np.concatenate(dimensions)

    def flags_by_entry(self, flags: np.ndarray) -> Point:
        """In the form of the point, whether all coordinates of an entry's block have their flag."""
        factors = []
        for basis, span in zip(self.bases, self.spans, strict=True):
            of_blocks = _rows(basis, flags[span]).all(axis=1)
            if not basis.entries.size:  # The point is an object of the user's.
                factors.append(bool(of_blocks.all()))
                continue
            of_entries = np.empty(basis.entries.size)
            of_entries[basis.entries] = np.reshape(of_blocks, (-1, 1))
            numbers = with_real_entries(basis.point, of_entries)
            factors.append(arrays.map_leaves(lambda leaf: leaf != 0, numbers))
        return factors[0] if self.geometry.factors[0] is self.geometry else factors

    def embedding(self) -> Any:
        """The sparse derivative of the point's real entries, with a column for each coordinate."""
        matrices = []
        for basis in self.bases:
            rates = basis.embedded()
            blocks, dimension, size = rates.shape
            rows = np.broadcast_to(basis.entries[:, None], rates.shape).ravel()
            layout = rates.ravel(), rows, size * np.arange(blocks * dimension + 1)
            matrices.append(scipy.sparse.csc_array(layout, (blocks * size, blocks * dimension)))
        return scipy.sparse.csr_array(scipy.sparse.block_diag(matrices))


def _rows(basis: Basis, coordinates: np.ndarray) -> np.ndarray:
    """One factor's coordinates, with a row for each block."""
    return coordinates.reshape(len(basis.entries), basis.dimension)


def _block_size(basis: Basis) -> float:
    """The size of one block of a factor that is not linear."""
    geometry = basis.geometry
    point = basis.point
    if isinstance(geometry, BallGeometry):
        return 1.0
    if geometry.is_plain:
        return geometry.rounding_scale(point) / math.sqrt(len(basis.entries))
    # A user's manifold has no known size. Large entries suggest that it is unbounded.
    return max(1.0, arrays.norm(list(arrays.leaves(point))) / math.sqrt(arrays.size(point)))
