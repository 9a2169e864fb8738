"""The Lanczos process for a symmetric operator A on a tangent space.

From a start vector b, k products give an orthonormal basis Q of span(b, A b, ..., A^(k-1) b) and
the tridiagonal matrix T = Q'AQ. The eigenvalues of T, the Ritz values, approach the extreme ones
of A from within, and Q T^-1 Q'b is the k-th iterate of conjugate gradients for A x = b.

Each new vector is orthogonalized against the stored ones. On a large point only the first few are
stored, and a linear combination of the basis computes the others a second time.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector

# The stored vectors hold at most this many entries, which is 32 MB in double precision.
_STORED_ENTRIES = 2**22


def tangent_part(geometry: Geometry, point: Point, vector: Vector) -> Vector:
    """Project onto the tangent space. Where `tangent` does not, a transport in place does."""
    return geometry.tangent(point, geometry.transport(point, point, vector))


class _Basis:
    """Orthonormal vectors. Where the metric is Euclidean, they are also the rows of a matrix."""

    def __init__(self, geometry: Geometry, point: Point, first: Vector, most: int) -> None:
        self._geometry, self._point = geometry, point
        size = sum(leaf.size for leaf in arrays.leaves([point]))
        self._capacity = min(most, max(_STORED_ENTRIES // max(size, 1), 2))
        self.vectors: list[Vector] = []
        if geometry.is_plain:
            flat = arrays.flatten(first)
            self._rows = np.empty((self._capacity, flat.size), flat.dtype)

    def add(self, vector: Vector) -> None:
        """Store the vector, if there is room."""
        if (row := len(self.vectors)) < self._capacity:
            if self._geometry.is_plain:
                self._rows[row] = arrays.flatten(vector)
                vector = arrays.unflatten(self._rows[row], vector)
            self.vectors.append(vector)

    def orthogonalize(self, vector: Vector) -> Vector:
        if self._geometry.is_plain:
            flat, rows = arrays.flatten(vector), self._rows[: len(self.vectors)]
            return arrays.unflatten(flat - rows.dot(flat).dot(rows), vector)
        for other in self.vectors:
            vector = vector - other * self._geometry.inner(self._point, other, vector)
        return vector


class Lanczos:
    """The process, one product at a time.

    Args:
        geometry: Gives the inner product.
        point: The point whose tangent space the operator acts on.
        operator: A.
        start: b, which must not be zero.
        most: The limit on products.

    Attributes:
        size: The number of products so far, k.
        coupling: The norm of the part of the latest product that lies outside the basis.
        residual: The norm of b - A x, for the iterate x of conjugate gradients.
        is_complete: Whether the basis spans all that b can reach, so that T is exact.
    """

    def __init__(
        self,
        geometry: Geometry,
        point: Point,
        operator: Callable[[Vector], Vector],
        start: Vector,
        most: int,
    ) -> None:
        self._geometry, self._point, self._operator = geometry, point, operator
        self._most = max(min(most, int(geometry.manifold.dim) * 2), 1)
        self.residual = geometry.norm(point, start)
        self._next = start * (1 / self.residual)
        self._previous = self._next
        self._basis = _Basis(geometry, point, self._next, self._most)
        self._diagonal: list[float] = []
        self._couplings, self._largest = [0.0], 0.0
        self._pivot = math.inf  # The latest of T's LDL' factorization.
        self.size, self.coupling, self.is_complete = 0, 0.0, False

    def extend(self) -> bool:
        """Take one more product. False if the basis is complete or at its limit."""
        if self.is_complete or self.size >= self._most:
            return False
        geometry, point, vector = self._geometry, self._point, self._next
        image = self._operator(vector)
        diagonal = geometry.inner(point, vector, image)
        self._basis.add(vector)
        rest = self._remainder(image, vector, diagonal, self._previous, self.coupling)
        self._pivot = diagonal - self.coupling * (self.coupling / self._pivot) or math.ulp(0)
        self.coupling = geometry.norm(point, rest)
        self.residual *= self.coupling / abs(self._pivot)
        self._diagonal.append(diagonal)
        self._couplings.append(self.coupling)
        self.size += 1
        # The `dim` of a quotient manifold leaves out directions that its tangent vectors have.
        spans_all = len(self._basis.vectors) >= geometry.manifold.dim
        eps, self._largest = arrays.epsilon(point), max(self._largest, abs(diagonal), self.coupling)
        self.is_complete = (
            not self.coupling > (math.sqrt(eps) if spans_all else eps) * self._largest
        )
        if not self.is_complete:
            self._previous, self._next = vector, rest * (1 / self.coupling)
        return True

    def _remainder(
        self, image: Vector, vector: Vector, diagonal: float, previous: Vector, coupling: float
    ) -> Vector:
        """The three-term recurrence, with the drift that rounding causes taken out."""
        rest = image - vector * diagonal - previous * coupling
        return self._basis.orthogonalize(tangent_part(self._geometry, self._point, rest))

    def ritz(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of T in ascending order, and its eigenvectors as columns."""
        return np.linalg.eigh(np.diag(self._diagonal) + np.diag(self._couplings[1:-1], -1))

    def checkpoints(self) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
        """Go on, and yield `ritz()` each time k has grown by 20%, with whether it is the last."""
        due = 1.0
        while self.extend():
            is_last = self.is_complete or self.size == self._most
            if is_last or self.size >= due:
                yield *self.ritz(), is_last
                due = 1.2 * self.size

    def combine(self, coefficients: np.ndarray) -> Vector:
        """Q times the coefficients."""
        total = self._next * 0.0
        for coefficient, vector in zip(coefficients, self._vectors(), strict=False):
            total = total + vector * float(coefficient)
        return total

    def _vectors(self) -> Iterator[Vector]:
        stored = self._basis.vectors
        yield from stored
        previous, vector = stored[-2:]
        for k in range(len(stored) - 1, self.size - 1):
            image = self._operator(vector)
            rest = self._remainder(image, vector, self._diagonal[k], previous, self._couplings[k])
            previous, vector = vector, rest * (1 / self._couplings[k + 1])
            yield vector
