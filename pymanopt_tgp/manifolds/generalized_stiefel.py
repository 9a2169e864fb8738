"""Matrices whose columns are orthonormal in the inner product of a matrix B."""

from typing import Any

import numpy as np
import scipy.sparse

from pymanopt_tgp.geometry.polar import polar
from pymanopt_tgp.geometry.registry import built_in
from pymanopt_tgp.geometry.weighted import WeightedStiefelGeometry, Whitening
from pymanopt_tgp.manifolds.base import MatrixSubmanifold, checked_sizes
from pymanopt_tgp.support import arrays, checks
from pymanopt_tgp.support.arrays import hermitian_part


@built_in(WeightedStiefelGeometry)
class GeneralizedStiefel(MatrixSubmanifold):
    """The real n x p matrices X with X'BX = I, under the metric tr(U'BV).

    Args:
        n: The number of rows.
        p: The number of columns.
        B: A symmetric positive definite n x n matrix, dense or `scipy.sparse`. It is copied, and
            factorized once.
    """

    def __init__(self, n: int, p: int, B: Any) -> None:
        n, p = checked_sizes(n, p)
        dimension = n * p - p * (p + 1) // 2
        super().__init__(f"Generalized Stiefel manifold St({n},{p})", dimension, (n, p), float)
        self.metric_matrix = _checked_matrix(B, n)
        try:
            self.whitening = Whitening(self.metric_matrix)
        except np.linalg.LinAlgError:
            raise ValueError("B must be positive definite, but is indefinite or singular") from None

    def __getstate__(self) -> dict[str, Any]:
        """The state without the factor of B, since a sparse one cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "whitening"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.whitening = Whitening(self.metric_matrix)

    @property
    def typical_dist(self) -> float:
        return np.sqrt(self._shape[1])

    def inner_product(
        self, point: np.ndarray, tangent_vector_a: np.ndarray, tangent_vector_b: np.ndarray
    ) -> float:
        return np.vdot(tangent_vector_a, self.metric_matrix @ tangent_vector_b)

    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> float:
        return np.float64(arrays.norm(self.whitening.vector(tangent_vector)))

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return vector - point @ hermitian_part(point.T @ (self.metric_matrix @ vector))

    def _solve(self, array: np.ndarray) -> np.ndarray:
        """The product of the inverse of B with an array."""
        return self.whitening.users_vector(self.whitening.gradient(array))

    def euclidean_to_riemannian_gradient(
        self, point: np.ndarray, euclidean_gradient: np.ndarray
    ) -> np.ndarray:
        multiplier = hermitian_part(point.T @ euclidean_gradient)
        return self._solve(euclidean_gradient) - point @ multiplier

    def euclidean_to_riemannian_hessian(
        self,
        point: np.ndarray,
        euclidean_gradient: np.ndarray,
        euclidean_hessian: np.ndarray,
        tangent_vector: np.ndarray,
    ) -> np.ndarray:
        multiplier = hermitian_part(point.T @ euclidean_gradient)
        return self.projection(point, self._solve(euclidean_hessian) - tangent_vector @ multiplier)

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        return self._nearest(self.whitening.vector(point + tangent_vector))

    def random_point(self) -> np.ndarray:
        return self._nearest(self._gaussian())

    def _nearest(self, working: np.ndarray) -> np.ndarray:
        frame = polar(working)
        if frame is None:
            return np.full_like(working, np.nan)
        return self.whitening.users_vector(frame)


def _checked_matrix(B: Any, n: int) -> Any:
    if scipy.sparse.issparse(B):
        checks.array("B", B.tocoo().data, real=True)
        matrix = B.astype(float)
    else:
        matrix = checks.array("B", B, real=True).astype(float)
    if matrix.shape != (n, n):
        raise ValueError(f"B must have shape ({n}, {n}), got {matrix.shape}")
    if scipy.sparse.issparse(B):
        matrix = scipy.sparse.csr_array(matrix)
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise ValueError("B must be symmetric")
    return (matrix + matrix.T) / 2
