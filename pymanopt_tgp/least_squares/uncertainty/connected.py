"""The inverse of J'J on large components, from a sparse Cholesky factor.

J'J may be singular, so the factor is that of M = J'J + S, with a tiny diagonal shift S. For a row e
of E and x = M^-1 e, the variance e'x is x'J'J x + x'S x. If the second term is a large share, then
the shift holds that quantity, and the data do not.

A few quantities take conjugate gradients each, which lower the shift to the error of J. Many blocks
take the selected inverse of M: see `blocks`.
"""

import functools
from typing import Any

import numpy as np

from pymanopt_tgp.least_squares.algebra.matrices import Solve
from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.algebra.normal import NormalEquations
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.least_squares.uncertainty.blocks import NO_FACTOR, SHIFTS, Columns, inverse_blocks
from pymanopt_tgp.least_squares.uncertainty.inverses import (
    UNRELIABLE,
    Estimate,
    Part,
    Rates,
    by_block,
    with_columns_scaled,
)

# Conjugate gradients end when the next step would add this share to the variance.
_TOLERANCE = 1e-6
_MOST_STEPS = 100
# A quantity is undetermined if the shift has this share in its variance.
_HELD_BY_SHIFT = 0.5
# For the selected inverse that share is only estimated, and may be several times too low.
_HELD_IN_PROBES = 0.1
# A block that depends on more coordinates than this would fill the selected inverse.
_MOST_SELECTED = 200


class Connected(Part):
    """C on the large components.

    Args:
        jacobian: J.
        graph: Its graph.
        is_free: For each coordinate, whether it is in such a component, has an effect, and is free.
        scales: The norm of each column of J.
        errors: The norm of the error in each column.
    """

    def __init__(
        self,
        jacobian: SparseJacobian,
        graph: Graph,
        is_free: np.ndarray,
        scales: np.ndarray,
        errors: np.ndarray,
    ) -> None:
        squares = np.where(is_free, scales**2, 0.0)
        noise = np.where(is_free, errors**2, 0.0)
        self._columns = Columns(jacobian.restricted(is_free), graph, squares, noise)
        self._is_free = is_free
        self._solve: Solve | None = None

    def solve(self, right: np.ndarray) -> np.ndarray:
        if self._solve is None:
            equations = NormalEquations(self._columns.graph)
            factor = functools.partial(equations.factor, equations.gram(self._columns.jacobian))
            solves = (factor(shift + ~self._is_free) for shift in self._columns.shifts())
            self._solve = next(filter(None, solves), None)
        if self._solve is None:
            raise np.linalg.LinAlgError(NO_FACTOR)
        return self._solve(right * self._is_free)

    def estimate(self, rates: Rates, sigmas: np.ndarray) -> Estimate:
        matrix = with_columns_scaled(rates.matrix, self._is_free)
        if rates.size < matrix.shape[0]:
            indices, blocks = by_block(matrix, rates.size)
            if indices.shape[1] <= _MOST_SELECTED:
                return self._by_selection(indices, blocks, sigmas)
        return self._by_solves(matrix, rates, sigmas)

    def _by_solves(self, matrix: Any, rates: Rates, sigmas: np.ndarray) -> Estimate:
        count = matrix.shape[0]
        size = rates.size
        shift = np.maximum(self._columns.noise, (rates.error / 100) ** 2 * self._columns.squares)
        products = np.zeros((count, size))
        shares = np.zeros(count)
        for row in np.flatnonzero(np.diff(matrix.indptr)):
            x, shares[row] = self._conjugate_gradients(matrix[[row]].toarray()[0], shift)
            first = row - row % size
            products[row] = matrix[first : first + size] @ (sigmas**2 * x)
        return self._judged(products.reshape(-1, size, size), shares, _HELD_BY_SHIFT)

    def _judged(self, blocks: np.ndarray, shares: np.ndarray, limit: float) -> Estimate:
        is_undetermined = ~(shares < limit)
        has_noise = (self._columns.noise > SHIFTS[-1] * self._columns.squares).any()
        is_noisy = (shares > UNRELIABLE**2) & (has_noise | ~is_undetermined)
        return Estimate(blocks, is_undetermined, is_noisy, np.zeros_like(is_noisy))

    def _conjugate_gradients(
        self, right: np.ndarray, shift: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The x with (J'J + shift) x = right, and the share of the shift in right'x."""
        jacobian = self._columns.jacobian
        x = np.zeros_like(right)
        residual = right
        direction = self.solve(residual)
        product = residual.dot(direction)
        for _ in range(_MOST_STEPS):
            image = jacobian.times(direction)
            step = product / (image.dot(image) + shift.dot(direction**2))
            x = x + step * direction
            share = shift.dot(x**2) / right.dot(x)
            residual = residual - step * (jacobian.transposed_times(image) + shift * direction)
            preconditioned = self.solve(residual)
            earlier, product = product, residual.dot(preconditioned)
            if not share < _HELD_BY_SHIFT or abs(product) <= _TOLERANCE * right.dot(x):
                return x, share
            direction = preconditioned + product / earlier * direction
        return x, 1.0

    def _by_selection(self, indices: np.ndarray, rates: np.ndarray, sigmas: np.ndarray) -> Estimate:
        """For blocks of E, in the form that `by_block` gives."""
        indices = np.where(indices < 0, np.maximum(indices[:, :1], 0), indices)
        blocks, shares, factored = inverse_blocks(self._columns, indices, rates)
        self._solve = factored.solve
        scaled = rates * sigmas[indices][:, None]
        return self._judged(scaled @ blocks @ scaled.swapaxes(1, 2), shares, _HELD_IN_PROBES)
