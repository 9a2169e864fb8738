"""The scalings V -> L V R of a tangent vector, from the paper of Ding, Li and Zhang."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.frames import StiefelGeometry
from pymanopt_tgp.geometry.registered import RegisteredGeometry
from pymanopt_tgp.geometry.spheres import SphereGeometry
from pymanopt_tgp.support import checks
from pymanopt_tgp.support.arrays import adjoint, cast_like, hermitian_part, map_leaves

# A registered manifold is accepted unchecked: its user must know that the columns are orthonormal.
_HAS_FRAMES = (StiefelGeometry, RegisteredGeometry)


class Scaling(abc.ABC):
    """A built-in scaling. It acts on ambient vectors, and factor by factor on a product."""

    def __call__(self, point: Any, tangent: Any) -> Any:
        return map_leaves(self._scale_array, tangent, point)

    def _scale_array(self, tangent: np.ndarray, point: np.ndarray) -> np.ndarray:
        if point.ndim == 1:  # A vector is a matrix with one column.
            return cast_like(self._scale(point, point[:, None], tangent[:, None])[:, 0], point)
        return cast_like(self._scale(point, point, tangent), point)

    @abc.abstractmethod
    def _scale(self, point: np.ndarray, X: np.ndarray, V: np.ndarray) -> np.ndarray:
        """Scale V, where X is `point` as a matrix."""

    def check_geometry(self, geometry: Geometry) -> None:
        """Raise ValueError if the scaling means nothing on this manifold."""
        return

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"


class StiefelScaling(Scaling):
    """V -> V + mu X E (X'V) E + Xp F Xp' V E, where Xp completes X to an orthogonal matrix.

    Args:
        mu: The weight of the part within the span of X.
        E: A number or a symmetric r x r matrix. The default is the identity.
        F: A number, which costs O(n r^2), or a symmetric (n - r) x (n - r) matrix, which takes
            Xp from the complete QR factorisation of X. The default is zero.
    """

    def __init__(self, mu: float = 0, E: Any = None, F: Any = None) -> None:
        self.mu = checks.number("mu", mu)
        self.E = checks.symmetric("E", 1.0 if E is None else E)
        self.F = checks.symmetric("F", 0.0 if F is None else F)
        e, f = _eigenvalues(self.E), _eigenvalues(self.F)
        within = 1 + self.mu * np.outer(e, e)
        if not (within > 0).all():
            raise ValueError("No descent: 1 + mu e_i e_j must be positive for E's eigenvalues")
        if not (1 + np.outer(f, e) > 0).all():
            raise ValueError("No descent: 1 + f_i e_j must be positive for F's and E's eigenvalues")

    def check_geometry(self, geometry: Geometry) -> None:
        for factor in geometry.factors:
            is_one_column = isinstance(factor, SphereGeometry) and factor.shape()[1:] in ((), (1,))
            has_frames = isinstance(factor, _HAS_FRAMES) and factor.is_ambient
            if factor.has_nearest_point and not (is_one_column or has_frames):
                name = type(self).__name__
                raise ValueError(f"{name} needs orthonormal columns, unlike {factor.manifold}")

    def _scale(self, point: np.ndarray, X: np.ndarray, V: np.ndarray) -> np.ndarray:
        VE = _times(V, self.E, "E")
        inside = adjoint(X) @ VE
        scaled = V + X @ (self.mu * _times(self.E, inside, "E", left=True))
        if self.F.ndim == 2:
            complement = np.linalg.qr(X, mode="complete")[0][..., X.shape[-1] :]
            return scaled + complement @ _times(self.F, adjoint(complement) @ VE, "F", left=True)
        return scaled + self.F * (VE - X @ inside) if self.F else scaled


class DRho(StiefelScaling):
    """D_rho = (I + (4 rho - 1) X X') grad f. With rho = 1/4 it is the Riemannian gradient.

    Args:
        rho: A positive number.
    """

    def __init__(self, rho: float) -> None:
        super().__init__(mu=4 * checks.number("rho", rho, "(0, inf)") - 1)


class GrassmannScaling(Scaling):
    """L = R = Q diag(G1, G2) Q' on `ProjectorGrassmann`, where X = Q diag(I, 0) Q'.

    Q comes from the complete QR factorisation of the p columns of X that pivoting picks. Unless
    G1 and G2 are multiples of the identity, the direction depends on that choice.

    Args:
        G1: A number or a symmetric p x p matrix.
        G2: A number or a symmetric (n - p) x (n - p) matrix.
    """

    def __init__(self, G1: Any, G2: Any) -> None:
        self.G1, self.G2 = checks.symmetric("G1", G1), checks.symmetric("G2", G2)
        if not (np.outer(_eigenvalues(self.G1), _eigenvalues(self.G2)) > 0).all():
            raise ValueError("No descent: G1 and G2 must be definite, and of the same sign")

    def _scale(self, point: np.ndarray, X: np.ndarray, V: np.ndarray) -> np.ndarray:
        if X.shape != X.T.shape or not np.allclose(X @ X, hermitian_part(X), atol=1e-4):
            raise ValueError("GrassmannScaling needs a projection matrix: use ProjectorGrassmann")
        # Eigenvectors would do for Q, but rounding would pick them anew at each step.
        rank = round(float(np.trace(X)))
        _, pivots = scipy.linalg.qr(X, mode="r", pivoting=True)
        Q = np.linalg.qr(X[:, np.sort(pivots[:rank])], mode="complete")[0]
        inside, outside = np.hsplit(Q, [rank])
        block = _times(self.G2, _times(outside.T @ V @ inside, self.G1, "G1"), "G2", left=True)
        half = outside @ block @ inside.T
        return half + half.T


class MatrixScaling(Scaling):
    """V -> L V R.

    Args:
        left: L, as a number, a matrix or a function of the point. None is the identity.
        right: R, in the same forms as `left`.
    """

    def __init__(self, left: Any = None, right: Any = None) -> None:
        self.left, self.right = _side("left", left), _side("right", right)
        if not (callable(self.left) or callable(self.right)):
            sides = [np.atleast_2d(side) for side in (self.left, self.right)]
            products = np.outer(*(_eigenvalues(hermitian_part(side)) for side in sides))
            if not (products > 0).all():
                raise ValueError("No descent: left and right must be definite, of the same sign")

    def _scale(self, point: np.ndarray, X: np.ndarray, V: np.ndarray) -> np.ndarray:
        L, R = (np.asarray(s(point)) if callable(s) else s for s in (self.left, self.right))
        return _times(L, _times(V, R, "right"), "left", left=True)


def _side(name: str, value: Any) -> np.ndarray | Callable:
    return value if callable(value) else checks.square(name, 1.0 if value is None else value)


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(np.atleast_2d(matrix))


def _times(a: np.ndarray, b: np.ndarray, name: str, *, left: bool = False) -> np.ndarray:
    """a @ b, where the factor `name` (the left one if `left`) may be a number."""
    factor = a if left else b
    size = b.shape[-2] if left else a.shape[-1]
    if factor.ndim == 0:
        return a * b
    if factor.shape[-2:] != (size, size):
        raise ValueError(f"{name} has shape {factor.shape}, but {(size, size)} is needed")
    return a @ b
