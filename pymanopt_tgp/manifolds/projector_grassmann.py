"""The Grassmann manifold as a set of projection matrices."""

import numpy as np
import scipy.linalg

from pymanopt_tgp.geometry import projectors
from pymanopt_tgp.geometry.registry import built_in
from pymanopt_tgp.manifolds.base import MatrixSubmanifold, checked_sizes
from pymanopt_tgp.support.arrays import hermitian_part


@built_in(projectors.ProjectorGeometry)
class ProjectorGrassmann(MatrixSubmanifold):
    """The real n x n orthogonal projection matrices of rank p, under the Frobenius metric.

    Args:
        n: The dimension of the space.
        p: The dimension of the subspaces.
    """

    def __init__(self, n: int, p: int) -> None:
        n, self.rank = checked_sizes(n, p)
        name = f"Grassmann manifold of {n}x{n} projectors of rank {self.rank}"
        super().__init__(name, self.rank * (n - self.rank), (n, n), float)

    @property
    def typical_dist(self) -> float:
        return np.sqrt(2 * self.rank)

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return projectors.projector_tangent(point, vector)

    def weingarten(
        self, point: np.ndarray, tangent_vector: np.ndarray, normal_vector: np.ndarray
    ) -> np.ndarray:
        turned = _commutator(tangent_vector, hermitian_part(normal_vector))
        return self.projection(point, _commutator(point, turned))

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        return projectors.nearest_projector(point + tangent_vector, self.rank)

    def exp(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        rotation = scipy.linalg.expm(_commutator(tangent_vector, point))
        return hermitian_part(rotation @ point @ rotation.T)

    def log(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        """Turns each principal vector of the first subspace towards its partner in the second."""
        first, second = (projectors.dominant_basis(X, self.rank) for X in (point_a, point_b))
        left, cosines, right = np.linalg.svd(first.T @ second)
        starts, ends = first @ left, second @ right.T
        across = ends - starts * cosines
        angles = np.arctan2(np.linalg.norm(across, axis=0), cosines)
        half = (across / np.sinc(angles / np.pi)) @ starts.T  # Each column is as long as its angle.
        return half + half.T

    def pair_mean(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        return self.exp(point_a, self.log(point_a, point_b) / 2)

    def dist(self, point_a: np.ndarray, point_b: np.ndarray) -> float:
        bases = [projectors.dominant_basis(point, self.rank) for point in (point_a, point_b)]
        return np.sqrt(2) * np.linalg.norm(scipy.linalg.subspace_angles(*bases))

    def random_point(self) -> np.ndarray:
        return projectors.nearest_projector(self._gaussian(), self.rank)


def _commutator(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a @ b - b @ a
