"""The damping of a dense problem: Moré's trust region |D s| <= radius, by the SVD of J.

With J D^-1 = U S V' and q = U'r, the step is D s = -V S (S^2 + lambda)^-1 q. So one SVD serves
every lambda, and Newton's method on 1 / |D s| finds the one whose step is as long as the radius
(Nocedal and Wright, algorithm 4.3). Directions in which J is no larger than its own error are left
out. The data do not determine them, and steps along them would follow noise.
"""

import math
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.least_squares.linearization.jacobians import DenseJacobian
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.method.damping import GOOD, POOR, Damping, Inverse, Remaining
from pymanopt_tgp.support import arrays

# A singular value counts if it is this many times the error of J.
SIGNIFICANT = 4.0
# From this many multiplications on, the eigenvalues of J'J are tried first, which is faster. They
# serve if the least is above the given share of the largest.
_LARGE = 10**5
_WELL_CONDITIONED = 1e-9
# The first radius is |D x|, but at least this share of |r|. At x = 0 it is |r|.
_LEAST_FIRST_RADIUS = 1e-3


class Spectrum(NamedTuple):
    """The SVD of the free columns of J, each divided by its error, without the insignificant part.

    Attributes:
        free: The indices of those columns.
        errors: What they were divided by.
        values: The singular values.
        vectors: The right singular vectors, as rows.
        whitening: The matrix that takes the whole gradient J'r to q = U'r. Its transpose takes q to
            minus the undamped step.
    """

    free: np.ndarray
    errors: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    whitening: np.ndarray


def spectrum_of(model: Model, is_free: np.ndarray) -> Spectrum:
    assert isinstance(model.jacobian, DenseJacobian)
    free = is_free.nonzero()[0]
    errors = model.errors[free]
    columns = model.jacobian.transposed.take(free, 0)
    columns /= errors[:, None]
    values, vectors = _right_svd(columns.T)
    rank = np.count_nonzero(values > SIGNIFICANT)
    values = values[:rank]
    vectors = vectors[:rank]
    whitening = _widened(vectors / (values[:, None] * errors), free, len(is_free))
    return Spectrum(free, errors, values, vectors, whitening)


def _widened(matrix: np.ndarray, columns: np.ndarray, count: int) -> np.ndarray:
    """A matrix with `count` columns, of which these are the given matrix and the rest are zero."""
    if len(columns) == count:
        return matrix
    wide = np.zeros((len(matrix), count))
    wide[:, columns] = matrix
    return wide


def _right_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values in descending order, and the right singular vectors as rows."""
    rows, columns = matrix.shape
    if rows >= columns and rows * columns**2 > _LARGE:
        squares, vectors = np.linalg.eigh(matrix.T.dot(matrix))
        if squares[0] > _WELL_CONDITIONED * squares[-1]:
            return np.sqrt(squares[::-1]), np.ascontiguousarray(vectors.T[::-1])
        matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
    _, values, vectors = np.linalg.svd(matrix, full_matrices=False)
    return values, vectors


class TrustRegion(Damping):
    """Lambda follows from a radius, which shrinks after a poor step and grows after a good one."""

    def __init__(self) -> None:
        self._radius = 0.0

    def update(self, model: Model, D: np.ndarray, negligible: np.ndarray) -> Remaining:
        self._model = model
        self._D = D
        self._spectrum = spectrum_of(model, model.is_free)
        self._scaled: tuple[Spectrum, tuple] | None = None
        if not self._radius:
            of_point = arrays.norm(D * model.coordinates.sizes * model.is_free)
            of_residuals = arrays.norm(model.residuals)
            self._radius = max(of_point or of_residuals, _LEAST_FIRST_RADIUS * of_residuals)
        q = self._spectrum.whitening.dot(model.gradient)
        return Remaining(q.dot(q)[None] / 2, np.zeros(1, bool))

    def inverse(self, is_free: np.ndarray, gradient: np.ndarray) -> Inverse:
        model = self._model
        spectrum = self._spectrum if is_free is model.is_free else spectrum_of(model, is_free)
        whitening = spectrum.whitening
        q = whitening.dot(gradient)
        steps = whitening  # It takes q to -s.
        is_damped = not arrays.norm(q.dot(steps) * self._D) <= 1.1 * self._radius
        if is_damped:
            D = self._D[spectrum.free]
            U, S, Vt = self._scaled_svd(spectrum, D)
            damping = _damping_for(S, q.dot(U), self._radius)
            steps = _widened((U * (S / (S * S + damping))).dot(Vt) / D, spectrum.free, len(is_free))
        return lambda vector: whitening.dot(vector).dot(steps)

    def _scaled_svd(self, spectrum: Spectrum, D: np.ndarray) -> tuple:
        """The SVD of the significant part of J D^-1, in the basis of J's left singular vectors."""
        if self._scaled is None or self._scaled[0] is not spectrum:
            matrix = spectrum.values[:, None] * spectrum.vectors * (spectrum.errors / D)
            self._scaled = spectrum, np.linalg.svd(matrix, full_matrices=False)
        return self._scaled[1]

    def allows(self, lengths: np.ndarray) -> np.ndarray:
        return lengths <= 2 * self._radius

    def adapt(self, ratios: np.ndarray, lengths: np.ndarray, is_judged: np.ndarray) -> None:
        if not is_judged[0]:
            return
        ratio = float(ratios[0])
        length = float(lengths[0])
        if not ratio >= POOR:
            self._radius = min(self._radius, length or math.inf) * (0.5 if ratio > -1 else 0.25)
        elif ratio > GOOD:
            self._radius = max(self._radius, 2 * length)

    def restart(self) -> None:
        self._radius = 0.0


def _damping_for(S: np.ndarray, q: np.ndarray, radius: float) -> float:
    """The lambda > 0 at which |S q / (S^2 + lambda)| is within a tenth of the radius, or below."""
    squares = S * S
    weights = S * q / radius
    damping = max(float((np.abs(weights) - squares).max()), 1e-300)  # It is a lower bound.
    for _ in range(30):
        shifted = squares + damping
        step = weights / shifted
        square = float(step.dot(step))
        if not square > 1.1**2:
            break
        damping += (math.sqrt(square) - 1) * square / float(step.dot(step / shifted))
    return damping
