"""`TGP_LM` and the tangent bases on every manifold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt import manifolds as m

from pymanopt_tgp import Box, GeneralizedStiefel, covariance, least_squares_problem
from pymanopt_tgp.geometry.bases import real_entries
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.support import arrays
from tests.geometry.own_metrics import Simplex, conditioned
from tests.helpers import gaussian_like
from tests.least_squares.cases import fit
from tests.zoo import ZOO, nearest_rotation, over_zoo


def as_matrix(manifold, *arguments):
    """What a point stands for, free of the choices that a quotient leaves open."""
    if isinstance(manifold, m.FixedRankEmbedded):
        u, s, vt = arguments
        return u * s @ vt
    if isinstance(
        manifold, m.Grassmann | m.ComplexGrassmann | m.PSDFixedRank | m.PSDFixedRankComplex
    ):
        return arguments[0] @ arrays.adjoint(arguments[0])
    return np.concatenate([np.ravel(each) for each in arguments])


def arguments_of(point):
    return point if isinstance(point, list | tuple) else [point]


@over_zoo
def test_the_nearest_point(manifold, nearest, rng):
    start = manifold.random_point()
    target = arrays.map_leaves(lambda x, v: x + 0.1 * v, start, gaussian_like(rng, start))
    if isinstance(manifold, m.Grassmann | m.ComplexGrassmann):
        target = nearest(target)
    goal = as_matrix(manifold, *arguments_of(target))
    result = fit(lambda *x: as_matrix(manifold, *x) - goal, start, manifold)
    expected = as_matrix(manifold, *arguments_of(nearest(target)))
    assert_allclose(as_matrix(manifold, *arguments_of(result.point)), expected, atol=1e-6)


OTHERS = {
    "Positive": m.Positive(3, 2),
    "definite": m.SymmetricPositiveDefinite(3),
    "definite k=3": m.SymmetricPositiveDefinite(2, k=3),
    "Hermitian": m.HermitianPositiveDefinite(2),
    "large Hermitian": m.HermitianPositiveDefinite(6),
    "determinant 1": m.SpecialHermitianPositiveDefinite(3),
    "large determinant 1": m.SpecialHermitianPositiveDefinite(6),
    "fixed rank": m.FixedRankEmbedded(5, 4, 2),
    "large fixed rank": m.FixedRankEmbedded(14, 11, 3),
    "PSD": m.PSDFixedRank(5, 2),
    "complex PSD": m.PSDFixedRankComplex(4, 2),
    "ball": m.PoincareBall(3),
    "ball k=4": m.PoincareBall(2, k=4),
    "generalized": GeneralizedStiefel(5, 2, conditioned(np.random.default_rng(0), 5, 30)),
    "large Stiefel": m.Stiefel(25, 3),
    "large Grassmann": m.ComplexGrassmann(12, 3),
    "large sphere": m.Sphere(70),
    "Box": Box(-1, [[1, 2], [3, 4]]),
    "own": Simplex(4),
    "like factors": m.Product([m.Sphere(3), m.Euclidean(2), m.SpecialOrthogonalGroup(3)] * 5),
    "own in a product": m.Product([Simplex(3), m.Positive(2, 1), Box(0, 1, 2)]),
    "dimension 0 in a product": m.Product([m.Sphere(1), m.Euclidean(2)]),
}


@pytest.mark.parametrize("manifold", OTHERS.values(), ids=OTHERS)
def test_a_point_is_recovered_from_linear_measurements(manifold, rng):
    start = manifold.random_point()
    geometry = geometry_of(manifold)
    truth = geometry.move(start, geometry.gradient(start, arrays.gaussian_like(start, rng)), 0.1)
    goal = as_matrix(manifold, *arguments_of(truth)).ravel()
    A = rng.standard_normal((2 * goal.size, goal.size))
    result = fit(lambda *x: A @ (as_matrix(manifold, *x).ravel() - goal), start, manifold)
    assert_allclose(as_matrix(manifold, *arguments_of(result.point)).ravel(), goal, atol=1e-9)


ALL = {name: manifold for name, (manifold, _) in ZOO.items()} | OTHERS


@pytest.mark.parametrize("manifold", ALL.values(), ids=ALL)
def test_a_basis_is_orthonormal_complete_and_knows_its_embedding(manifold, rng):
    geometry = geometry_of(manifold)
    point = geometry.read(manifold.random_point(), "point")
    at = Coordinates(geometry, point)
    a, b = rng.standard_normal((2, at.count))
    assert_allclose(geometry.inner(point, at.vector(a), at.vector(b)), a @ b, atol=1e-8)
    tangent = geometry.gradient(point, arrays.gaussian_like(point, rng))
    assert geometry.norm(point, at.vector(at.of(tangent)) - tangent) < 1e-8
    if not isinstance(manifold, m.FixedRankEmbedded):  # The SVD may flip its vectors.
        change = real_entries(at.moved(1e-6 * a)) - real_entries(at.moved(-1e-6 * a))
        assert_allclose(at.embedding() @ a, change / 2e-6, atol=1e-5)


def test_procrustes(rng):
    cloud = rng.standard_normal((30, 3))
    seen = cloud @ nearest_rotation(rng.standard_normal((3, 3))).T + [5, -2, 1e3]
    seen += 0.1 * rng.standard_normal(seen.shape)
    motions = m.Product([m.SpecialOrthogonalGroup(3), m.Euclidean(3)])
    R, t = fit(lambda R, t: cloud @ R.T + t - seen, None, motions).point
    expected = nearest_rotation((seen - seen.mean(0)).T @ cloud)
    assert_allclose(R, expected, atol=1e-7)
    assert_allclose(t, seen.mean(0) - expected @ cloud.mean(0), atol=1e-6)


def test_single_precision_on_a_manifold(rng):
    target = (np.eye(3) + 0.2 * rng.standard_normal((3, 3))).astype(np.float32)
    result = fit(lambda R: R - target, np.eye(3, dtype=np.float32), m.SpecialOrthogonalGroup(3))
    assert result.point.dtype == np.float32
    assert_allclose(result.point, nearest_rotation(target), atol=1e-3)


def test_the_truncated_svd(rng):
    A = rng.standard_normal((6, 5))
    result = fit(lambda u, s, vt: u * s @ vt - A, None, m.FixedRankEmbedded(6, 5, 2))
    assert_allclose(2 * result.cost, np.sum(np.linalg.svd(A)[1][2:] ** 2))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_minimum_on_the_boundary_of_a_cone(scale):
    target = scale * np.array([[2.0], [-1.0], [0.5]])
    result = fit(lambda x: x - target, np.ones((3, 1)), m.Positive(3, 1))
    assert_allclose(result.point / scale, target.clip(0) / scale, atol=1e-6)


class Angle:
    def __init__(self, value):
        self.value = value


class Circle(m.manifold.Manifold):
    """Its points are objects, and its tangent vectors numbers."""

    def __init__(self):
        super().__init__("Circle", 1)

    def inner_product(self, point, a, b):
        return a * b

    def norm(self, point, a):
        return abs(a)

    def projection(self, point, a):
        return a

    def retraction(self, point, a):
        return Angle(point.value + a)

    def random_point(self):
        return Angle(0.3)

    def random_tangent_vector(self, point):
        return np.random.normal()

    def zero_vector(self, point):
        return 0.0


def test_points_that_are_objects():
    def residuals(angle):
        return [np.cos(angle.value) - 1, np.sin(angle.value) - 1]

    result = fit(residuals, Angle(0.3), Circle())
    assert_allclose(result.point.value, np.pi / 4, rtol=1e-6)
    with pytest.raises(ValueError, match="consist of arrays"):
        covariance(least_squares_problem(Circle(), residuals), result)
