"""What the manifolds of this package share."""

import numpy as np
from pymanopt.manifolds.manifold import RiemannianSubmanifold

from pymanopt_tgp.support import arrays, checks


def checked_sizes(n: int, p: int) -> tuple[int, int]:
    """The numbers of rows and columns as ints, if n >= p >= 1."""
    n, p = checks.count("n", n, 1), checks.count("p", p, 1)
    if p > n:
        raise ValueError(f"Need n >= p, got n = {n} and p = {p}")
    return n, p


class MatrixSubmanifold(RiemannianSubmanifold):
    """Matrices of one shape with the Frobenius metric, and transport by projection."""

    def __init__(self, name: str, dimension: int, shape: tuple[int, ...], dtype: type) -> None:
        super().__init__(name, dimension)
        self._shape = shape
        self._dtype = dtype

    def _gaussian(self) -> np.ndarray:
        real = np.random.normal(size=self._shape)
        return real + 1j * np.random.normal(size=self._shape) if self._dtype is complex else real

    def inner_product(
        self, point: np.ndarray, tangent_vector_a: np.ndarray, tangent_vector_b: np.ndarray
    ) -> float:
        # A numpy scalar: pymanopt's optimizers count on 0 / 0 not raising.
        return np.vdot(tangent_vector_a, tangent_vector_b).real

    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> float:
        return np.float64(arrays.norm(tangent_vector))

    def to_tangent_space(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self.projection(point, vector)

    def transport(
        self, point_a: np.ndarray, point_b: np.ndarray, tangent_vector_a: np.ndarray
    ) -> np.ndarray:
        return self.projection(point_b, tangent_vector_a)

    def random_tangent_vector(self, point: np.ndarray) -> np.ndarray:
        if self.dim == 0:
            return self.zero_vector(point)
        vector = self.projection(point, self._gaussian())
        return vector / self.norm(point, vector)

    def zero_vector(self, point: np.ndarray) -> np.ndarray:
        return np.zeros(self._shape, self._dtype)
