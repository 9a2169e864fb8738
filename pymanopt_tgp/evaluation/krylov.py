"""An orthogonal basis of a Krylov space, and the Lanczos process for extreme eigenvalues.

For a symmetric operator A and a start vector b, k products give an orthonormal basis Q of
span(b, A b, ..., A^(k-1) b) and the tridiagonal matrix T = Q'AQ. The eigenvalues of T, the Ritz
values, approach the extreme ones of A from within.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.backends.base import HessianProduct
from pymanopt_tgp.evaluation.differences import tangent_part
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector

# The vectors that Lanczos stores hold at most this many entries: 32 MB in double precision.
_STORED_ENTRIES = 2**22


class Basis:
    """Stores the first vectors of a Krylov space, so that later ones can be reorthogonalized.

    Without that, rounding makes an iteration find each large eigenvalue again and again. Orthogonal
    means in the inner product <a, M b> of a preconditioner M, and M times a vector is its "dual".

    Args:
        geometry: Where its metric is Euclidean, the vectors are the rows of a matrix.
        point: The point whose tangent space holds the vectors.
        entries: The limit on the entries of all vectors together.
    """

    def __init__(self, geometry: Geometry, point: Point, entries: int) -> None:
        self._geometry = geometry
        self._point = point
        size = arrays.size(point)
        self._capacity = min(entries // size, 2 * size)
        self._pairs: list[tuple[Vector, Vector]] = []
        self._count = 0

    def add(self, vector: Vector, dual: Vector, product: float) -> None:
        """Store a vector if there is room. `product` is its inner product with its dual."""
        if self._count == self._capacity:
            return
        if self._geometry.is_plain:
            flat = arrays.flatten(vector)
            if not self._count:
                layers = 1 if dual is vector else 2  # The vectors, and perhaps their duals.
                self._rows = np.empty((layers, self._capacity, flat.size))
            self._rows[0, self._count] = flat * product**-0.5
            if dual is not vector:
                self._rows[1, self._count] = arrays.flatten(dual) * product**-0.5
        else:
            self._pairs.append((vector, dual * (1 / product)))
        self._count += 1

    def removed_from(self, vector: Vector) -> Vector:
        if self._geometry.is_plain and self._count:
            flat = arrays.flatten(vector)
            rows = self._rows[:, : self._count]
            return arrays.unflatten(flat - rows[-1].dot(flat).dot(rows[0]), vector)
        for other, dual in self._pairs:
            vector = vector - other * self._geometry.inner(self._point, dual, vector)
        return vector


class Spectrum(NamedTuple):
    """What the products so far show of the eigenvalues.

    Attributes:
        values: The Ritz values, in ascending order.
        residuals: For each, the residual of its Ritz vector, whose size bounds the distance to an
            eigenvalue.
        weights: For each, the component of the start vector along its Ritz vector.
        is_last: Whether no more products follow.
        direction: Computes the Ritz vector of the lowest value.
    """

    values: np.ndarray
    residuals: np.ndarray
    weights: np.ndarray
    is_last: bool
    direction: Callable[[], Vector]


def spectra(
    geometry: Geometry, at: Iterate, operator: HessianProduct, start: Vector, most: int
) -> Iterator[Spectrum]:
    """The spectrum each time that the products have grown by a fifth, up to `most` products."""
    process = functools.partial(_lanczos, geometry, at, operator, start)
    room = _STORED_ENTRIES // arrays.size(at.point)
    stored: list[Vector] = []
    diagonal = []
    couplings = []
    due = 1.0

    def combine(coefficients: np.ndarray) -> Vector:
        """Q times the coefficients. If Q was too large to store, it is computed again."""
        vectors = stored if len(coefficients) <= room else (vector for vector, *_ in process())
        terms = (v * c for c, v in zip(coefficients.tolist(), vectors, strict=False))
        return sum(terms, start * 0.0)

    most = min(most, 2 * int(geometry.manifold.dim))
    for size, (vector, entry, coupling) in enumerate(itertools.islice(process(), most), start=1):
        if size <= room:
            stored.append(vector)
        diagonal.append(entry)
        couplings.append(coupling)
        is_last = size == most or not coupling
        if is_last or size >= due:
            values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(couplings[:-1], -1))
            direction = functools.partial(combine, vectors[:, 0])
            yield Spectrum(values, coupling * vectors[-1], vectors[0], is_last, direction)
            due = 1.2 * size


def _lanczos(
    geometry: Geometry, at: Iterate, operator: HessianProduct, start: Vector
) -> Iterator[tuple[Vector, float, float]]:
    """Each vector of Q, its entry on the diagonal of T, and the one below that, or 0 at the end."""
    point = at.point
    basis = Basis(geometry, point, _STORED_ENTRIES)
    eps = arrays.epsilon(point)
    rest = start
    coupling = geometry.norm(point, start)
    vector = start * 0.0
    largest = 0.0
    size = 0
    while coupling:
        previous = vector
        vector = rest * (1 / coupling)
        size += 1
        image = operator(vector)
        entry = geometry.inner(point, vector, image)
        basis.add(vector, vector, 1.0)
        rest = image - vector * entry - previous * coupling
        rest = basis.removed_from(at.without_held(tangent_part(geometry, point, rest)))
        coupling = geometry.norm(point, rest)
        largest = max(largest, abs(entry), coupling)
        # After `dim` vectors the space should be exhausted, so a looser test ends the process. It
        # cannot simply end there: on a quotient manifold, the tangent vectors have more directions
        # than `dim` counts.
        if not coupling > (math.sqrt(eps) if size >= geometry.manifold.dim else eps) * largest:
            coupling = 0.0
        yield vector, entry, coupling
