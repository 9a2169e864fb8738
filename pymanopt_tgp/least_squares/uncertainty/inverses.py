"""E (J'J)^-1 E' for a least-squares problem, and the rows of E that J does not determine.

A dense J has an SVD. A sparse one has a factor of J'J plus a tiny shift, which preconditions
conjugate gradients, one row of E at a time. Either way, a direction is free if J changes no more
along it than J's own error.

Under a robust loss, a row of residuals r counts with its curvature rho' I + 2 rho'' r r', where
that is positive. SciPy's `curve_fit` does the same.
"""

from typing import Any, NamedTuple

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.algebra.matrices import Solve
from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.algebra.normal import NormalEquations
from pymanopt_tgp.least_squares.algebra.spectra import SIGNIFICANT, spectra_of
from pymanopt_tgp.least_squares.linearization.jacobians import (
    DenseJacobian,
    Jacobian,
    SparseJacobian,
)
from pymanopt_tgp.least_squares.linearization.linearizer import Linearizer, linearizer_at
from pymanopt_tgp.least_squares.linearization.model import Accuracy, Model
from pymanopt_tgp.least_squares.residuals.evaluator import Evaluator
from pymanopt_tgp.least_squares.residuals.parts import Part, Values
from pymanopt_tgp.least_squares.uncertainty.symmetries import flat_direction
from pymanopt_tgp.support.arrays import Point

# The shifts to try, as shares of the diagonal of J'J.
_SHIFTS = (1e-14, 1e-12, 1e-10)
# Conjugate gradients end when the next step would add this share to the variance.
_TOLERANCE = 1e-6
_MOST_STEPS = 100


class _Inverted(NamedTuple):
    """E (J'J)^-1 E', its undetermined rows, the rank of J, and a product with about (J'J)^-1."""

    matrix: np.ndarray
    is_undetermined: np.ndarray
    rank: int
    solve: Solve


class Inversion(NamedTuple):
    """The covariance of some entries, and for each whether the data leave it free."""

    matrix: np.ndarray
    is_undetermined: np.ndarray


def invert_least_squares(
    problem: Problem, point: Point, numbers: np.ndarray, absolute_sigma: bool
) -> Inversion:
    """The covariance of the real entries with these numbers."""
    evaluator = Evaluator(problem.tgp_residuals)
    linearizer, values = linearizer_at(evaluator, geometry_of(problem.manifold), point, "the point")
    model = linearizer.first_model(values, "the point")
    if linearizer.takes_differences:
        measured = linearizer.model(values, Accuracy.MEASURED)
        model = measured if measured and measured.is_finite().all() else model
    if model.weights is not None:
        model.jacobian = _with_curvature(model.jacobian, evaluator.residuals.parts, values)
    rates = model.coordinates.embedding()[numbers].multiply(~model.is_held()).tocsr()
    if isinstance(model.jacobian, DenseJacobian):
        matrix, is_undetermined, rank, solve = _invert_dense(model, linearizer.components, rates)
    else:
        matrix, is_undetermined, rank, solve = _invert_sparse(model, rates)
    is_undetermined |= abs(rates) @ ~model.is_free > 0
    if not is_undetermined.any():
        is_undetermined = _moved_by_symmetry(linearizer, model, solve, rates, matrix)
    if absolute_sigma or is_undetermined.any():
        return Inversion(matrix, is_undetermined)
    count = int(linearizer.components.observations.sum())
    if count <= rank:
        raise ValueError(
            f"The variance of the residuals cannot be estimated from {count} of them, "
            f"with {rank} unknowns. Divide each by its standard deviation, and set "
            "absolute_sigma=True"
        )
    return Inversion(matrix * (2 * values.cost / (count - rank)), is_undetermined)


def _moved_by_symmetry(
    linearizer: Linearizer, model: Model, solve: Solve, rates: Any, matrix: np.ndarray
) -> np.ndarray:
    """For each row, whether a direction moves it along which only the cost is constant."""
    weights = np.where(matrix.diagonal() > 0, matrix.diagonal() ** -0.5, 0.0)
    mixture = weights * np.random.default_rng(0).standard_normal(len(weights))
    direction = flat_direction(linearizer, model, solve, rates.T @ mixture)
    if direction is None:
        return np.zeros(len(weights), bool)
    moves = np.abs(rates @ direction) * weights
    return moves >= moves.max() / 10


def _with_curvature(jacobian: Jacobian, parts: list[Part], values: Values) -> Jacobian:
    """The weighted J, with each row's part along r scaled from rho' to the loss's curvature."""
    shrinks = []
    for part, residuals in zip(parts, values.by_part, strict=True):
        squares = part.squares(residuals)
        kept = np.sqrt(part.loss.radial_curvatures(squares).clip(0) / part.loss.slopes(squares))
        shrinks.append(np.nan_to_num((1 - kept) / squares))
    shrink = np.concatenate(shrinks)
    widths = np.concatenate(
        [np.full(len(s), part.width) for s, part in zip(shrinks, parts, strict=True)]
    )
    rows = np.repeat(np.arange(len(widths)), widths)
    r = values.flat

    def scaled(column: np.ndarray) -> np.ndarray:
        return column - r * (shrink * np.bincount(rows, r * column))[rows]

    if isinstance(jacobian, DenseJacobian):
        return DenseJacobian(np.array([*map(scaled, jacobian.transposed)]))
    assert isinstance(jacobian, SparseJacobian)
    groups = [group._replace(values=group.values.copy()) for group in jacobian.groups]
    for group in groups:
        for derivatives in group.values:
            column = np.zeros(len(r))
            column[group.rows] = derivatives.ravel()
            derivatives[:] = group.take(scaled(column))
    return SparseJacobian(groups, jacobian.shape)


def _invert_dense(model: Model, components: Components, rates: Any) -> _Inverted:
    spectra = spectra_of(model, components, components.stacks[0], model.is_free)
    free = np.flatnonzero(model.is_free)
    errors = spectra.errors[0, free]
    is_kept = spectra.values[0] > 0
    values = spectra.values[0, is_kept]
    vectors = spectra.vectors[0, is_kept][:, free]
    whitening = spectra.whitening[0]
    rank = int(spectra.ranks()[0])

    def solve(right: np.ndarray) -> np.ndarray:
        return whitening.dot(right).dot(whitening)

    scaled = rates.toarray()[:, free] / errors
    along = scaled @ vectors.T
    root = along / values
    # The error of J turns the free directions, by which a determined row gets this much of them.
    allowed = SIGNIFICANT * np.linalg.norm(root, axis=1)
    is_undetermined = np.linalg.norm(scaled - along @ vectors, axis=1) > allowed
    return _Inverted(root @ root.T, is_undetermined & (rank < len(free)), rank, solve)


def _invert_sparse(model: Model, rates: Any) -> _Inverted:
    """The number of free unknowns stands for the rank."""
    assert isinstance(model.jacobian, SparseJacobian)
    jacobian = model.jacobian.restricted(model.is_free)
    equations = NormalEquations(Graph(jacobian.groups, jacobian.shape[1]))
    gram = equations.gram(jacobian)
    for shift in _SHIFTS:
        solve = equations.factor(gram, np.where(model.is_free, shift * model.norms**2, 1.0))
        if solve:
            break
    if solve is None:
        raise np.linalg.LinAlgError("J'J has no Cholesky factor, even with a shift")
    count = rates.shape[0]
    matrix = np.zeros((count, count))
    is_undetermined = np.ones(count, bool)
    errors = np.where(model.is_free, model.errors, 0.0)
    for row in range(count):
        right = rates[[row]].toarray()[0] * model.is_free
        solution = _conjugate_gradients(jacobian, errors, solve, right)
        if solution is not None:
            matrix[row] = rates @ solution
            is_undetermined[row] = False
    return _Inverted(matrix, is_undetermined, int(model.is_free.sum()), solve)


def _conjugate_gradients(
    jacobian: Jacobian, errors: np.ndarray, solve: Solve, right: np.ndarray
) -> np.ndarray | None:
    """The x with J'J x = right, or None if it runs off along a free direction."""
    x = np.zeros_like(right)
    residual = right
    direction = solve(residual)
    product = residual.dot(direction)
    for _ in range(_MOST_STEPS):
        if abs(product) <= _TOLERANCE * right.dot(x):
            return x
        image = jacobian.times(direction)
        curvature = image.dot(image)
        if not curvature > np.sum((SIGNIFICANT * errors * direction) ** 2):
            return None
        x = x + product / curvature * direction
        residual = residual - product / curvature * jacobian.transposed_times(image)
        preconditioned = solve(residual)
        earlier, product = product, residual.dot(preconditioned)
        direction = preconditioned + product / earlier * direction
    return None
