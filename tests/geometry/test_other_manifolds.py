"""Manifolds without a built-in projection: retraction, and registration."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt import manifolds as m
from pymanopt.manifolds.manifold import RiemannianSubmanifold

from pymanopt_tgp import TGP_A, TGP_F, Shift, multistart, register_projection
from tests.helpers import PROJECTING, SEARCHING, by_autograd, by_hand, over, sym, unit

C = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])


def likelihood(S):
    return anp.linalg.slogdet(S)[1] + anp.trace(anp.linalg.solve(S, C))


def make_ball_surface():
    """A fresh class each time, since a registration lasts."""

    class Surface(RiemannianSubmanifold):
        """The sphere of radius 2, with no more than pymanopt's SteepestDescent needs."""

        def __init__(self):
            super().__init__("Surface", 2)

        def inner_product(self, point, a, b):
            return a @ b

        def norm(self, point, vector):
            return np.linalg.norm(vector)

        def projection(self, point, vector):
            return vector - (point @ vector) * point / 4

        def retraction(self, point, vector):
            return 2 * unit(point + vector)

        def random_point(self):
            return 2 * unit(np.random.normal(size=3))

        def random_tangent_vector(self, point):
            return unit(self.projection(point, np.random.normal(size=3)))

        def zero_vector(self, point):
            return np.zeros(3)

    return Surface


@over(SEARCHING)
class TestRetraction:
    def test_positive_definite(self, make):
        result = make().run(by_autograd(m.SymmetricPositiveDefinite(3), likelihood))
        assert result.converged
        np.testing.assert_allclose(result.point, C, atol=1e-4)

    def test_fixed_rank(self, make, rng):
        A = rng.standard_normal((7, 5))
        problem = by_autograd(
            m.FixedRankEmbedded(7, 5, 2), lambda u, s, vt: anp.sum(((u * s) @ vt - A) ** 2)
        )
        result = make().run(problem)
        assert result.converged
        assert result.cost == pytest.approx((np.linalg.svd(A)[1][2:] ** 2).sum())

    @pytest.mark.parametrize("k", [1, 3])
    def test_hyperbolic_steps_keep_clear_of_the_boundary(self, make, k):
        problem = by_autograd(m.PoincareBall(2, k=k), lambda x: anp.sum((x - 0.5) ** 2))
        for seed in range(10):
            np.testing.assert_allclose(make(seed=seed).run(problem).point, 0.5, atol=1e-4)

    def test_positive(self, make):
        problem = by_autograd(m.Positive(3, 3), lambda X: anp.sum(X - (C + 1) * anp.log(X)))
        np.testing.assert_allclose(make().run(problem).point, C + 1, atol=1e-5)

    def test_low_rank_factor(self, make):
        problem = by_autograd(m.PSDFixedRank(3, 2), lambda Y: anp.sum((Y @ Y.T - C) ** 2))
        assert make().run(problem).cost == pytest.approx(np.linalg.eigvalsh(C)[0] ** 2)

    def test_a_mixed_product(self, make):
        manifold = m.Product(
            [m.UnitaryGroup(2), m.SymmetricPositiveDefinite(3), m.FixedRankEmbedded(3, 3, 1)]
        )

        def cost(U, S, u, s, vt):
            turn = anp.real(U[0, 0] * 1j + U[1, 1])
            return likelihood(S) + anp.sum(((u * s) @ vt - C) ** 2) + turn

        result = make().run(by_autograd(manifold, cost))
        assert result.converged
        expected = likelihood(C) + (np.linalg.eigvalsh(C)[:2] ** 2).sum() - 2
        assert result.cost == pytest.approx(expected)

    def test_a_users_manifold(self, make):
        result = make().run(by_autograd(make_ball_surface()(), lambda x: x @ C @ x))
        assert result.cost == pytest.approx(4 * np.linalg.eigvalsh(C)[0])

    def test_a_riemannian_gradient_in_the_manifolds_metric(self, make):
        manifold = m.SymmetricPositiveDefinite(3)
        problem = by_hand(manifold, likelihood, riemannian_gradient=lambda S: S - C)
        np.testing.assert_allclose(make().run(problem).point, C, atol=1e-4)


def test_a_step_uses_the_manifolds_own_retraction_and_metric():
    manifold = m.SymmetricPositiveDefinite(3)
    problem, S = by_autograd(manifold, likelihood), manifold.random_point()
    result = TGP_F(0.1, max_iterations=1, verbosity=0).run(problem, initial_point=S)
    np.testing.assert_allclose(result.point, manifold.retraction(S, -0.1 * (S - C)))
    assert result.gradient_norm == pytest.approx(manifold.norm(result.point, result.point - C))


def test_a_subclass_is_trusted_until_it_changes_the_geometry():
    class Named(m.Sphere):
        pass

    class Wide(m.Sphere):
        def projection(self, point, vector):
            return vector - (point @ vector) * point / 4

        def retraction(self, point, vector):
            return 2 * unit(point + vector)

    lowest = np.linalg.eigvalsh(C)[0]
    shifted = TGP_A(normal=Shift(1), verbosity=0).run(by_autograd(Named(3), lambda x: x @ C @ x))
    assert shifted.cost == pytest.approx(lowest)
    problem = by_autograd(Wide(3), lambda x: x @ C @ x)
    assert TGP_A(verbosity=0).run(problem, initial_point=[2, 0, 0]).cost == pytest.approx(
        4 * lowest
    )


@pytest.mark.parametrize(
    "hooks", [{"normal": Shift(1)}, {"gradient": "euclidean"}, {"explore": True}]
)
@pytest.mark.parametrize("extra", [[], [m.Sphere(2)]])
def test_a_normal_component_without_a_projection_says_what_to_do(hooks, extra):
    manifold = m.SymmetricPositiveDefinite(3)
    problem = by_autograd(m.Product([manifold, *extra]) if extra else manifold, lambda *x: 0.0)
    with pytest.raises(ValueError, match=r"nearest-point projection.*register_projection"):
        TGP_A(**hooks).run(problem)


@over(PROJECTING)
@pytest.mark.parametrize(
    "hooks", [{"normal": Shift(1)}, {"gradient": "euclidean"}, {"explore": True}]
)
def test_a_registered_projection_allows_normal_components(make, hooks):
    Surface = make_ball_surface()
    register_projection(Surface, lambda manifold, y: 2 * unit(y))
    result = make(**hooks).run(by_autograd(Surface(), lambda x: x @ C @ x))
    assert result.converged
    assert result.cost == pytest.approx(4 * np.linalg.eigvalsh(C)[0])


def test_a_registration_reaches_worker_processes():
    Surface = make_ball_surface()
    register_projection(Surface, lambda manifold, y: 2 * y / np.linalg.norm(y))
    problem = by_autograd(Surface(), lambda x: x @ C @ x)
    found = multistart(TGP_A(normal=Shift(1)), problem, 2, n_jobs=2, progress=False)
    assert found.best.cost == pytest.approx(4 * np.linalg.eigvalsh(C)[0])


def test_bad_registrations_are_refused():
    with pytest.raises(TypeError, match="subclass of Manifold"):
        register_projection(m.Sphere(3), unit)
    with pytest.raises(TypeError, match="function"):
        register_projection(make_ball_surface(), None)


@pytest.mark.parametrize(
    ("manifold", "start", "cause"),
    [
        (m.SymmetricPositiveDefinite(3), np.diag([1.0, 1, -1]), "positive definite"),
        (m.SymmetricPositiveDefinite(3), np.eye(2), "shape"),
        (m.SymmetricPositiveDefinite(3), np.eye(3) * np.nan, "not finite"),
        (m.Positive(1, 2), [[1, 0]], "positive"),
        (m.PoincareBall(2), [1, 1], "norm below 1"),
        (m.PSDFixedRank(3, 2), np.ones((3, 2)), "rank"),
        (m.FixedRankEmbedded(3, 3, 2), (np.eye(3, 2), [1, 0], np.eye(2, 3)), "rank 2"),
        (m.FixedRankEmbedded(3, 3, 2), (np.eye(3, 2), [1, 2]), "3 factors"),
    ],
)
def test_bad_starts_are_refused(manifold, start, cause):
    with pytest.raises(ValueError, match=cause):
        TGP_A(verbosity=0).run(by_autograd(manifold, lambda *x: 0.0), initial_point=start)


def test_an_unsymmetric_start_is_symmetrized():
    problem = by_autograd(m.SymmetricPositiveDefinite(3), likelihood)
    start = np.eye(3) + np.eye(3, k=1) / 2
    with pytest.warns(UserWarning, match="projected"):
        result = TGP_A(verbosity=0, max_iterations=0).run(problem, initial_point=start)
    np.testing.assert_array_equal(result.point, sym(start))


def test_fixed_rank_factors_are_made_orthonormal_without_changing_the_matrix(rng):
    u, s, vt = rng.standard_normal((4, 2)), np.array([1.0, -2]), rng.standard_normal((2, 3))
    problem = by_autograd(m.FixedRankEmbedded(4, 3, 2), lambda u, s, vt: anp.sum(s**2))
    with pytest.warns(UserWarning, match="projected"):
        U, S, Vt = TGP_A(verbosity=0, max_iterations=0).run(problem, initial_point=(u, s, vt)).point
    np.testing.assert_allclose(U * S @ Vt, u * s @ vt)
    np.testing.assert_allclose([U.T @ U, Vt @ Vt.T], [np.eye(2)] * 2, atol=1e-14)


def test_a_start_of_the_wrong_determinant_is_rescaled():
    problem = by_autograd(
        m.SpecialHermitianPositiveDefinite(3), lambda S: anp.real(anp.trace(S @ C))
    )
    with pytest.warns(UserWarning, match="projected"):
        result = TGP_A(verbosity=0).run(problem, initial_point=2 * np.eye(3))
    assert result.cost == pytest.approx(3 * np.linalg.det(C) ** (1 / 3))


def test_a_scaling_on_a_registered_manifold():
    Surface = make_ball_surface()
    register_projection(Surface, lambda manifold, y: 2 * unit(y))
    problem, x = by_autograd(Surface(), lambda x: x @ C @ x), np.array([2.0, 0, 0])
    step = TGP_F(0.1, scaling=lambda x, v: 3 * v, max_iterations=1, verbosity=0)
    np.testing.assert_allclose(step.run(problem, initial_point=x).point, 2 * unit([2, -1.2, 0]))
