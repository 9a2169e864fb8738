"""Every manifold that has a projection, with that projection written plainly."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import ComplexStiefel, ProjectorGrassmann
from tests.helpers import by_autograd, svd_polar, sym, unit

SPAN = np.linalg.qr(np.random.default_rng(1).standard_normal((6, 3)))[0]


def nearest_rotation(Y):
    left, _, right = np.linalg.svd(Y)
    left[..., -1] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def top_projector(p):
    def nearest(Y):
        basis = np.linalg.eigh(sym(Y))[1][:, -p:]
        return basis @ basis.T

    return nearest


def unit_columns(Y):
    return Y / np.linalg.norm(Y, axis=0)


ZOO = {
    "Stiefel": (m.Stiefel(6, 3), svd_polar),
    "Stiefel p=1": (m.Stiefel(4, 1), svd_polar),
    "Stiefel p=n": (m.Stiefel(3, 3), svd_polar),
    "Stiefel k=2": (m.Stiefel(4, 2, k=2), svd_polar),
    "Stiefel k=7": (m.Stiefel(5, 4, k=7), svd_polar),
    "Stiefel k=70": (m.Stiefel(3, 2, k=70), svd_polar),
    "ComplexStiefel": (ComplexStiefel(4, 2), svd_polar),
    "ComplexStiefel k=5": (ComplexStiefel(3, 2, k=5), svd_polar),
    "Grassmann": (m.Grassmann(5, 2), svd_polar),
    "Grassmann k=4": (m.Grassmann(4, 2, k=4), svd_polar),
    "ComplexGrassmann": (m.ComplexGrassmann(5, 2), svd_polar),
    "ComplexGrassmann k=2": (m.ComplexGrassmann(4, 1, k=2), svd_polar),
    "ProjectorGrassmann": (ProjectorGrassmann(5, 2), top_projector(2)),
    "SO": (m.SpecialOrthogonalGroup(4), nearest_rotation),
    "SO k=5": (m.SpecialOrthogonalGroup(2, k=5), nearest_rotation),
    "SO k=65": (m.SpecialOrthogonalGroup(3, k=65), nearest_rotation),
    "U": (m.UnitaryGroup(3), svd_polar),
    "U k=4": (m.UnitaryGroup(2, k=4), svd_polar),
    "Sphere": (m.Sphere(5), unit),
    "Sphere 2x3x2": (m.Sphere(2, 3, 2), unit),
    "Subspace": (m.SphereSubspaceIntersection(SPAN), lambda y: unit(SPAN @ SPAN.T @ y)),
    "Complement": (
        m.SphereSubspaceComplementIntersection(SPAN),
        lambda y: unit(y - SPAN @ SPAN.T @ y),
    ),
    "Oblique": (m.Oblique(3, 5), unit_columns),
    "Elliptope": (m.Elliptope(5, 3), lambda Y: unit_columns(Y.T).T),
    "ComplexCircle": (m.ComplexCircle(4), lambda z: z / np.abs(z)),
    "Euclidean": (m.Euclidean(2, 3), lambda Y: Y),
    "ComplexEuclidean": (m.ComplexEuclidean(3), lambda Y: Y),
    "Symmetric": (m.Symmetric(3, k=2), sym),
    "SkewSymmetric": (m.SkewSymmetric(3), lambda Y: Y - sym(Y)),
}


def product(*names):
    factors, maps = zip(*(ZOO[name] for name in names), strict=True)
    return m.Product(factors), lambda Y: [f(y) for f, y in zip(maps, Y, strict=True)]


ZOO["Product"] = product("Stiefel", "Euclidean", "SO", "ComplexCircle", "Oblique")
ZOO["Product of one"] = product("Sphere")

# pymanopt's own gradient fails on a product of one factor.
NAMES = sorted(ZOO.keys() - {"Product of one"})
over_zoo = pytest.mark.parametrize(("manifold", "nearest"), ZOO.values(), ids=ZOO.keys())


def distance_problem(manifold, target):
    """Minimise the squared distance to `target`. On a basis Grassmannian, between subspaces."""
    targets = target if isinstance(target, list) else [target]

    def squared(X, B):
        if isinstance(manifold, m.Grassmann | m.ComplexGrassmann):
            X, B = (anp.matmul(A, anp.conj(anp.swapaxes(A, -1, -2))) for A in (X, B))
        return anp.sum(anp.real((X - B) * anp.conj(X - B)))

    return by_autograd(manifold, lambda *point: sum(map(squared, point, targets)))


def value(problem, point):
    return float(problem.cost(point))
