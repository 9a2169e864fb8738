"""The SVDs of the Jacobians of a stack of small components.

Each column of J is first divided by its estimated error: J E^-1 = U S V'. A singular value near 1
then belongs to a direction in which J is no larger than its own error. Such directions are left
out, since the data do not determine them, and steps along them would follow noise.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components, Stack
from pymanopt_tgp.least_squares.linearization.model import SIGNIFICANT, Model
from pymanopt_tgp.support.flags import some

# From this many multiplications on, the eigenvalues of J'J are tried first, which is faster. They
# serve if the least is above the given share of the largest.
_LARGE = 10**5
_WELL_CONDITIONED = 1e-9


class Spectra(NamedTuple):
    """The decompositions of B components with n coordinates each. There are k <= n directions.

    Attributes:
        stack: The components.
        errors: The diagonal of E, of shape (B, n). It is 0 for a coordinate that is not free.
        values: The diagonal of S in descending order, of shape (B, k). It is 0 where left out.
        vectors: V', of shape (B, k, n).
        whitening: W = S^-1 V' E^-1, with zero rows where S is 0. It takes the gradient J'r to U'r,
            and W'W is the pseudo-inverse of J'J on the free coordinates.
    """

    stack: Stack
    errors: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    whitening: np.ndarray

    def ranks(self) -> np.ndarray:
        """The rank of each component's free columns."""
        return np.minimum(np.count_nonzero(self.values, 1), np.count_nonzero(self.errors, 1))


def spectra_of(model: Model, components: Components, stack: Stack, is_free: np.ndarray) -> Spectra:
    """The decompositions of the columns that are free, among flags for all coordinates."""
    is_zero = ~is_free.take(stack.columns)
    errors = model.errors.take(stack.columns)
    scales = 1 / errors
    if some(is_zero):
        errors[is_zero] = scales[is_zero] = 0.0
    transposed = components.stacked(model.jacobian, stack) * scales[:, :, None]
    values, vectors = right_svd(transposed, is_zero)
    is_kept = values > SIGNIFICANT
    whitening = vectors * (is_kept / np.maximum(values, 1.0))[:, :, None] * scales[:, None]
    return Spectra(stack, errors, values * is_kept, vectors, whitening)


def right_svd(transposed: np.ndarray, is_zero: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S and V' for each matrix, from its transpose. A zero column may get any singular value."""
    _, columns, rows = transposed.shape
    matrices = transposed.swapaxes(1, 2)
    if rows < columns or transposed.size * columns <= _LARGE:
        return tuple(np.linalg.svd(matrices, full_matrices=False)[1:])  # type: ignore[return-value]
    gram = transposed @ matrices
    diagonals = np.einsum("bii->bi", gram)
    diagonals += is_zero * diagonals.max(axis=1, keepdims=True)  # Or they would look singular.
    squares, vectors = np.linalg.eigh(gram)
    values = np.sqrt(squares[:, ::-1])
    vectors = np.ascontiguousarray(vectors.swapaxes(1, 2)[:, ::-1])
    is_lost = ~(squares[:, 0] > _WELL_CONDITIONED * squares[:, -1])
    if some(is_lost):
        triangles = np.linalg.qr(matrices[is_lost], mode="r")
        _, values[is_lost], vectors[is_lost] = np.linalg.svd(triangles)
    return values, vectors
