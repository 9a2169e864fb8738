"""Problems with a planted minimum, on any built-in manifold or product of them.

With E = phi(X) - phi(T), the cost is offset + <E, A E> / 2 - pull <N, E>. Here phi(X) is the array
that X stands for, such as X X' on a Grassmannian, and A is positive definite. N is an outward
normal at T for which <N, E> <= 0 everywhere. So the minimum is `offset`, at T.
"""

import numpy as np
from pymanopt import manifolds as m

from pymanopt_tgp import Box, ComplexStiefel, GeneralizedStiefel, ProjectorGrassmann, fused_problem
from tests.helpers import svd_polar, sym, unit
from tests.zoo import nearest_rotation, top_projector, unit_columns

_FRAMES = m.Stiefel | ComplexStiefel | m.UnitaryGroup
_SUBSPACES = m.Grassmann | m.ComplexGrassmann
_FACTORED = m.PSDFixedRank | m.PSDFixedRankComplex
_IN_SUBSPACE = m.SphereSubspaceIntersection | m.SphereSubspaceComplementIntersection
_NEAREST = [
    (_FRAMES | _SUBSPACES, svd_polar),
    (m.SpecialOrthogonalGroup, nearest_rotation),
    (m.Sphere | _IN_SUBSPACE, unit),
    (m.Oblique, unit_columns),
    (m.Elliptope, lambda Y: unit_columns(Y.T).T),
    (m.ComplexCircle, lambda z: z / np.abs(z)),
]


def _unit_determinant(Y):
    return Y / np.linalg.det(Y).real[..., None, None] ** (1 / Y.shape[-1])


class Factor:
    """A manifold whose points stand for themselves, with a target T on it."""

    def __init__(self, manifold):
        self.manifold = manifold
        self.target = self.random_point()

    def random_point(self):
        point = self.manifold.random_point()
        if isinstance(self.manifold, m.PoincareBall):
            return point / 2
        if isinstance(self.manifold, m.Positive):
            return point**0.25
        return point

    def nearest(self, Y):
        """A point near a convex combination of two points."""
        manifold = self.manifold
        if isinstance(manifold, ProjectorGrassmann):
            return top_projector(manifold.rank)(Y)
        if isinstance(manifold, GeneralizedStiefel):
            return Y @ np.linalg.inv(np.linalg.cholesky(Y.T @ (manifold.metric_matrix @ Y))).T
        if isinstance(manifold, m.SpecialHermitianPositiveDefinite):
            return _unit_determinant(Y)
        for kinds, nearest in _NEAREST:
            if isinstance(manifold, kinds):
                return nearest(Y)
        return Y

    def start(self, share):
        """A point at this share of the way from T to a random point of its component."""
        if self.manifold.dim == 0:
            return self.target
        if isinstance(self.manifold, GeneralizedStiefel):
            share = min(share, 0.1)  # On an ellipsoid, even the distance has other minima.
        other = self.random_point()
        if isinstance(self.manifold, m.Stiefel) and other.shape[-1] == other.shape[-2]:
            other[..., 0] *= np.linalg.det(other @ self.target)[..., None]
        return self.nearest((1 - share) * self.target + share * other)

    def normal(self):
        has_constant_norm = isinstance(self.manifold, ProjectorGrassmann) or any(
            isinstance(self.manifold, kinds) for kinds, _ in _NEAREST
        )
        image = self.phi(self.target)
        return image if has_constant_norm else np.zeros_like(image)

    def phi(self, X):
        return X

    def pull_back(self, X, G):
        """The gradient with respect to X, from that with respect to phi(X)."""
        return G


class Bounded(Factor):
    """About half the entries of the target lie on a bound."""

    def __init__(self, manifold):
        super().__init__(manifold)
        moved = self.target + np.random.normal(size=self.target.shape)
        self.target = self.nearest(moved)
        self._outward = np.sign(moved - self.target)

    def nearest(self, Y):
        return np.clip(Y, self.manifold.lower, self.manifold.upper)

    def normal(self):
        return self._outward


class Squared(Factor):
    """X stands for X X'."""

    def random_point(self):
        return svd_polar(self.manifold.random_point())

    def phi(self, X):
        return X @ X.conj().swapaxes(-1, -2)

    def pull_back(self, X, G):
        return 2 * sym(G) @ X


class Decomposed(Factor):
    """(U, s, V') stands for U diag(s) V'."""

    def random_point(self):
        u, s, vt = self.manifold.random_point()
        return u, s + 1, vt

    def start(self, share):
        rank = len(self.target[1])
        mixed = (1 - share) * self.phi(self.target) + share * self.phi(self.random_point())
        u, s, vt = np.linalg.svd(mixed)
        return u[:, :rank], s[:rank], vt[:rank]

    def phi(self, X):
        return X[0] * X[1] @ X[2]

    def pull_back(self, X, G):
        u, s, vt = X
        return G @ vt.T * s, np.diag(u.T @ G @ vt.T), (u * s).T @ G


def _factor(manifold):
    if isinstance(manifold, Box):
        return Bounded(manifold)
    if isinstance(manifold, _SUBSPACES | _FACTORED):
        return Squared(manifold)
    return Decomposed(manifold) if isinstance(manifold, m.FixedRankEmbedded) else Factor(manifold)


def _chain(E):
    """The Laplacian of a path through all entries, plus a small multiple of the identity."""
    links = np.diff(E, prepend=0, append=0)
    return 1e-3 * E - np.diff(links)


# The products with A. The last two have condition numbers of 100 and up to 4000.
COUPLINGS = {
    "identity": lambda E: E,
    "diagonal": lambda E: E * np.geomspace(1, 100, len(E)),
    "chain": _chain,
}


class Planted:
    """The problem on one manifold, or on the product of a list. It draws from `np.random`."""

    def __init__(self, manifolds, coupling="identity", pull=0.0, offset=0.0):
        self._is_product = isinstance(manifolds, list)
        self._factors = list(map(_factor, manifolds if self._is_product else [manifolds]))
        self._images = [factor.phi(factor.target) for factor in self._factors]
        self._normal = pull * np.concatenate([each.normal().ravel() for each in self._factors])
        self._ends = np.cumsum([image.size for image in self._images])
        self._multiply = COUPLINGS[coupling]
        self.minimum = offset
        manifold = m.Product(manifolds) if self._is_product else manifolds
        self.problem = fused_problem(manifold, self._value_and_gradient)

    def start(self, share):
        parts = [factor.start(share) for factor in self._factors]
        return parts if self._is_product else parts[0]

    def error(self, point):
        """The largest entry of |E|."""
        return np.abs(self._residual(point if self._is_product else [point])).max()

    def _residual(self, parts):
        groups = zip(self._factors, parts, self._images, strict=True)
        return np.concatenate([(factor.phi(X) - image).ravel() for factor, X, image in groups])

    def _value_and_gradient(self, *arrays):
        rest = iter(arrays)
        parts = [
            [next(rest) for _ in range(3)] if isinstance(factor, Decomposed) else next(rest)
            for factor in self._factors
        ]
        E = self._residual(parts)
        product = self._multiply(E)
        value = self.minimum + np.vdot(E, product / 2 - self._normal).real
        pieces = np.split(product - self._normal, self._ends[:-1])
        gradients = []
        for factor, X, image, G in zip(self._factors, parts, self._images, pieces, strict=True):
            gradient = factor.pull_back(
                X, (G if np.iscomplexobj(image) else G.real).reshape(image.shape)
            )
            gradients.extend(gradient if isinstance(factor, Decomposed) else [gradient])
        return value, gradients if self._is_product or len(gradients) > 1 else gradients[0]
