"""The generalized Stiefel manifold X'BX = I, as the ordinary one in the coordinates L'X.

L is the Cholesky factor of B = L L'.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.cache import PointCache
from pymanopt_tgp.geometry.frames import StiefelGeometry
from pymanopt_tgp.geometry.projected import Chart, Stacked
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import cast_like
from pymanopt_tgp.support.returned import to_vector
from pymanopt_tgp.support.sparse import definite_factor, fill_reducing_order, permuted


class Whitening(Chart):
    """The map X -> L'X, for the Cholesky factor L of a dense or sparse B.

    It raises LinAlgError unless B is positive definite.

    Attributes:
        condition: About the condition number of L, once B is scaled to a unit diagonal.
    """

    def __init__(self, B: Any) -> None:
        self._solve: Callable[[np.ndarray], np.ndarray]
        self._solve_transposed: Callable[[np.ndarray], np.ndarray]
        if scipy.sparse.issparse(B):
            self._factor_sparse(B)
        else:
            self._factor = np.linalg.cholesky(B)
            inverse = np.linalg.inv(self._factor)  # numpy has no triangular solve.
            self._solve, self._solve_transposed = inverse.dot, inverse.T.dot
            pivots = np.diagonal(self._factor) ** 2
            if not (pivots > len(B) * arrays.epsilon(B) * B.diagonal()).all():
                raise np.linalg.LinAlgError
        self._transposed = self._factor.T
        # A few steps of the power method on B^-1, with B scaled to a unit diagonal.
        root, vector = np.sqrt(B.diagonal()), np.random.default_rng(0).standard_normal(B.shape[0])
        for _ in range(3):
            vector = root * self._solve_transposed(self._solve(root * vector / arrays.norm(vector)))
        self.condition = max(arrays.norm(vector) ** 0.5, 1.0)

    def _factor_sparse(self, B: Any) -> None:
        order = fill_reducing_order(B)
        factor = definite_factor(permuted(B, order), margin=B.shape[0] * arrays.epsilon(B.data))
        if factor is None:
            raise np.linalg.LinAlgError
        triangle = factor.triangle()
        order = order[triangle.order]
        place = np.argsort(order)
        solve, solve_transposed = triangle.solve, triangle.solve_transposed
        self._factor = triangle.lower.tocsr()[place]
        self._solve = lambda array: np.ascontiguousarray(solve(array[order]))
        self._solve_transposed = lambda array: solve_transposed(array)[place]

    def vector(self, ambient: np.ndarray) -> np.ndarray:
        return cast_like(self._transposed @ ambient, ambient)

    def users_vector(self, working: np.ndarray) -> np.ndarray:
        return cast_like(self._solve_transposed(working), working)

    def gradient(self, ambient: np.ndarray) -> np.ndarray:
        return cast_like(self._solve(ambient), ambient)

    def users_gradient(self, working: np.ndarray) -> np.ndarray:
        return cast_like(self._factor @ working, working)


class WeightedStiefelGeometry(StiefelGeometry):
    is_ambient = False

    def __init__(self, manifold: Manifold) -> None:
        super().__init__(manifold)
        self.chart, self.condition = manifold.whitening, manifold.whitening.condition
        self._frames = PointCache()

    def accepts(self, shape: tuple[int, ...]) -> bool:
        return shape == self.shape()

    def for_stacks(self, shape: tuple[int, ...]) -> Stacked:
        return Stacked(StiefelGeometry(self.manifold), shape)

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        frame = self._frames.get(point)
        return self._frames.put(point, self.chart.vector(point)) if frame is None else frame

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        frame = super().nearest(ambient)
        if frame is None:
            return None
        point = self.chart.users_vector(frame)
        self._frames.put(point, frame)
        return point

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return super().tangent(self.coordinates(point), ambient)

    def gradient(self, point: np.ndarray, euclidean_gradient: np.ndarray) -> np.ndarray:
        return self.tangent(point, self.chart.gradient(euclidean_gradient))

    def gradient_size(
        self, point: np.ndarray, euclidean_gradient: np.ndarray, norm: float
    ) -> float:
        return max(norm, arrays.norm(point.T @ euclidean_gradient))

    def parts(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Callable]:
        return super().parts(self.coordinates(point), self.chart.gradient(gradient))

    def to_native(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.chart.users_vector(vector)

    def from_native(self, point: np.ndarray, native: Any, name: str) -> np.ndarray:
        return self.chart.vector(to_vector(native, point, name))
