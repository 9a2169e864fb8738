"""The Grassmann manifold, with subspaces stored as n x n orthogonal projection matrices.

The nearest projector of rank p to Y is U U', where U holds the eigenvectors of sym(Y) with the p
largest eigenvalues. The tangent part of Y at X is 2 sym(X sym(Y) (I - X)).
"""

from collections.abc import Callable

import numpy as np

from pymanopt_tgp.geometry.projected import ProjectedGeometry, Stacked
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import adjoint, hermitian_part


def dominant_basis(matrix: np.ndarray, rank: int) -> np.ndarray:
    """The eigenvectors of sym(matrix) with the `rank` largest eigenvalues."""
    return np.linalg.eigh(hermitian_part(matrix))[1][..., -rank:]


def nearest_projector(matrix: np.ndarray, rank: int) -> np.ndarray:
    basis = dominant_basis(matrix, rank)
    return hermitian_part(basis @ adjoint(basis))


def projector_tangent(projector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The tangent part of Y at the projector X, which is 2 sym(X sym(Y) (I - X))."""
    half = projector @ hermitian_part(matrix)
    half -= half @ projector
    return half + adjoint(half)


class ProjectorGeometry(ProjectedGeometry):
    def for_stacks(self, shape: tuple[int, ...]) -> Stacked:
        return Stacked(self, shape)

    def nearest(self, ambient: np.ndarray) -> np.ndarray | None:
        finite = np.isfinite(ambient).all()
        return nearest_projector(ambient, self.manifold.rank) if finite else None

    def tangent(self, point: np.ndarray, ambient: np.ndarray) -> np.ndarray:
        return projector_tangent(point, ambient)

    def is_degenerate(self, ambient: np.ndarray) -> bool:
        values = np.linalg.eigvalsh(hermitian_part(ambient))[::-1]
        rank = self.manifold.rank
        rounding = len(values) * arrays.epsilon(ambient) * np.abs(values).max()
        return bool(rank < len(values) and values[rank - 1] - values[rank] <= rounding)

    def parts(self, point: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, Callable]:
        """The parts are u u', for the eigenvectors u of the gradient within the subspace."""
        basis = dominant_basis(point, self.manifold.rank)
        values, vectors = np.linalg.eigh(hermitian_part(basis.T @ gradient @ basis))
        axes = basis @ vectors
        return values, lambda weights: (axes * weights.astype(axes.dtype)) @ axes.T
