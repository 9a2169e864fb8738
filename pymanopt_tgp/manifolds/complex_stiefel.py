"""Complex matrices with orthonormal columns."""

import numpy as np
import scipy.linalg

from pymanopt_tgp.geometry.frames import ComplexStiefelGeometry
from pymanopt_tgp.geometry.polar import polar
from pymanopt_tgp.geometry.registry import built_in
from pymanopt_tgp.manifolds.base import MatrixSubmanifold, checked_sizes
from pymanopt_tgp.support import checks
from pymanopt_tgp.support.arrays import adjoint, hermitian_part


@built_in(ComplexStiefelGeometry)
class ComplexStiefel(MatrixSubmanifold):
    """The complex n x p matrices X with X^H X = I, under the metric Re tr(U^H V).

    Args:
        n: The number of rows.
        p: The number of columns.
        k: The number of matrices. With k > 1 a point has shape (k, n, p).
    """

    def __init__(self, n: int, p: int, k: int = 1) -> None:
        n, p = checked_sizes(n, p)
        k = checks.count("k", k, 1)
        name = f"Complex Stiefel manifold St({n},{p})" + (f"^{k}" if k > 1 else "")
        shape = (k, n, p) if k > 1 else (n, p)
        super().__init__(name, k * (2 * n * p - p * p), shape, complex)
        self._columns = k * p

    @property
    def typical_dist(self) -> float:
        return np.sqrt(self._columns)

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return vector - point @ hermitian_part(adjoint(point) @ vector)

    def weingarten(
        self, point: np.ndarray, tangent_vector: np.ndarray, normal_vector: np.ndarray
    ) -> np.ndarray:
        multiplier = hermitian_part(adjoint(point) @ normal_vector)
        return -self.projection(point, tangent_vector @ multiplier)

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        factor = polar(point + tangent_vector)
        return np.full_like(point, np.nan) if factor is None else factor

    def exp(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        spin = adjoint(point) @ tangent_vector
        identity = np.broadcast_to(np.eye(point.shape[-1]), spin.shape)
        generator = np.block([[spin, -adjoint(tangent_vector) @ tangent_vector], [identity, spin]])
        flow = scipy.linalg.expm(generator)[..., : point.shape[-1]]
        return np.block([point, tangent_vector]) @ flow @ scipy.linalg.expm(-spin)

    def random_point(self) -> np.ndarray:
        return self.retraction(self._gaussian(), self.zero_vector(np.empty(0)))
