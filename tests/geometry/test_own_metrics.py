"""Positive definite, fixed-rank and other manifolds with a metric of their own."""

import tracemalloc

import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m
from scipy.integrate import quad

from pymanopt_tgp import TGP_A, TGP_F, TGP_LBFGS, Status, TGP_Newton, fused_problem
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.support.arrays import gaussian_like, leaves
from tests.geometry import own_metrics as cases
from tests.helpers import EVERY, SEARCHING, by_autograd, by_hand, over, quiet, svd_polar, unit

MANIFOLDS = [
    m.SymmetricPositiveDefinite(4),
    m.SymmetricPositiveDefinite(3, k=2),
    m.HermitianPositiveDefinite(3),
    m.SpecialHermitianPositiveDefinite(3, k=2),
    m.Positive(2, 3, k=2),
    m.PoincareBall(3, k=2),
    m.FixedRankEmbedded(6, 5, 2),
    m.FixedRankEmbedded(3, 4, 3),
    m.PSDFixedRank(4, 2),
    m.PSDFixedRankComplex(4, 2),
]
SECOND_ORDER = [quiet(TGP_LBFGS), quiet(TGP_Newton)]


def as_matrix(point):
    return point[0] * point[1] @ point[2] if isinstance(point, tuple) else point


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=str)
@given(st.integers(0, 99))
def test_working_coordinates_agree_with_pymanopts(manifold, seed):
    np.random.seed(seed)
    geometry, rng = geometry_of(manifold), np.random.default_rng(seed)
    X = geometry.make_feasible(geometry.read(manifold.random_point(), "X"), "X")
    X = geometry.move(X, geometry.from_native(X, manifold.random_tangent_vector(X), "V"), 0.1)
    G = gaussian_like(X, rng)
    working, native = geometry.gradient(X, G), manifold.euclidean_to_riemannian_gradient(X, G)
    for ours, theirs in zip(leaves(geometry.to_native(X, working)), leaves(native), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
    size = geometry.norm(X, working)
    assert size == pytest.approx(manifold.norm(X, native))
    np.testing.assert_allclose(geometry.from_native(X, native, "V"), working, atol=1e-9 * size)
    moved, retracted = (
        geometry.move(X, working, 1e-3 / size),
        manifold.retraction(X, -1e-3 / size * native),
    )
    # In the ball our step is straight, so it agrees with the geodesic to first order only.
    error = 1e-6 if isinstance(manifold, m.PoincareBall) else 1e-10
    np.testing.assert_allclose(as_matrix(moved), as_matrix(retracted), atol=error)


@given(st.floats(1e-3, 10), st.integers(0, 99))
def test_a_step_in_the_ball_is_straight_and_has_its_length(length, seed):
    np.random.seed(seed)
    manifold = m.PoincareBall(3)
    X, V = manifold.random_point(), unit(np.random.normal(size=3))
    step = geometry_of(manifold).move(X, V, length) - X
    np.testing.assert_allclose(unit(step), -V, atol=1e-8)
    path = quad(lambda t: 2 * np.linalg.norm(step) / (1 - np.sum((X + t * step) ** 2)), 0, 1)[0]
    assert path == pytest.approx(length, rel=1e-6)


@over(SEARCHING)
class TestEverySearch:
    @pytest.mark.parametrize("kind", ["embedded", "factor", "complex factor"])
    def test_low_rank_data_of_any_size(self, make, kind, rng):
        A = rng.standard_normal((20, 15)) + (
            1j * rng.standard_normal((20, 15)) if "complex" in kind else 0
        )
        steps = []
        for scale in (1, 1e4, 1e-6):
            if kind == "embedded":
                problem, lowest = cases.low_rank(scale * A, 3)
            else:
                problem, lowest = cases.low_rank_factor(scale * A @ A.conj().T, 3)
            result = make(seed=0).run(problem)
            assert (result.converged, result.cost / lowest) == (True, pytest.approx(1, abs=1e-8))
            steps.append(result.iterations)
        assert max(steps) < 2.2 * steps[0] + 10

    def test_equal_singular_values(self, make, rng):
        left, right = svd_polar(rng.standard_normal((7, 3))), svd_polar(rng.standard_normal((5, 3)))
        for A in (rng.standard_normal((7, 5)), 2 * left @ right.T):
            problem, lowest = cases.low_rank(A, 3)
            result = make().run(problem, initial_point=(np.eye(7, 3), np.ones(3), np.eye(3, 5)))
            assert (result.converged, result.cost) == (True, pytest.approx(lowest, abs=1e-10))

    @pytest.mark.parametrize("scale", [1e-26, 1e20])
    def test_covariances_in_physical_units(self, make, scale):
        problem, lowest = cases.gauss(scale * np.diag([1.0, 2, 3]))
        result = make().run(problem, initial_point=np.eye(3))
        assert (result.converged, result.cost) == (True, pytest.approx(lowest, abs=1e-9))

    @pytest.mark.parametrize("seed", range(3))
    def test_every_trial_is_positive_definite(self, make, seed):
        problem, lowest = cases.gauss(cases.conditioned(np.random.default_rng(seed), 5, 1e12))
        result = make().run(problem, initial_point=np.eye(5))
        assert result.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
        assert result.cost == pytest.approx(lowest, abs=1e-3)

    def test_a_users_simplex(self, make):
        for seed in range(15):
            problem, _ = cases.nearest_probabilities(
                np.random.default_rng(seed).dirichlet([0.5] * 20)
            )
            result = make(seed=seed, max_iterations=3000).run(problem)
            assert (result.converged, result.cost) == (True, pytest.approx(0, abs=1e-7))

    def test_a_preconditioner_works_in_pymanopts_coordinates(self, make):
        S = 100 * np.diag([1.0, 2, 30])

        def to_euclidean(X, V):
            return np.linalg.solve(X, np.linalg.solve(X, V).T)

        manifold = m.SymmetricPositiveDefinite(3)
        problem = fused_problem(
            manifold, lambda X: (np.sum((X - S) ** 2), 2 * (X - S)), preconditioner=to_euclidean
        )
        result = make().run(problem, initial_point=1.2 * S + 5)
        assert result.converged and result.iterations < 20
        assert result.gradient_norm == pytest.approx(
            manifold.norm(result.point, problem.riemannian_gradient(result.point))
        )


@over(SECOND_ORDER)
@pytest.mark.parametrize(
    "build",
    [
        lambda rng: cases.nearest_definite(100 * np.diag(np.arange(1.0, 7))),
        lambda rng: cases.nearest_definite(1e4 * cases.conditioned(rng, 6, 30)),
        lambda rng: cases.positive_least_squares(rng, 1e4),
    ],
    ids=["diagonal", "large", "entries"],
)
def test_a_squared_error_leaves_no_value_behind(make, build):
    for seed in range(6):
        result = make(seed=seed).run(build(np.random.default_rng(seed))[0])
        assert result.cost == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_the_learnt_scaling_follows_the_eigenvalues_in_a_squared_error(seed):
    """With weights that ignore the eigenvalues, this takes over 350 gradients."""
    S = 100 * cases.conditioned(np.random.default_rng(seed), 25, 100)
    result = TGP_LBFGS(seed=seed, verbosity=0).run(cases.nearest_definite(S)[0])
    np.testing.assert_allclose(result.point, S, atol=1e-5)
    assert result.gradient_evaluations < 170


@over(EVERY)
@pytest.mark.parametrize("methods", [{}, {"retraction": m.SymmetricPositiveDefinite.exp}])
def test_a_subclass_keeps_its_parents_domain(make, methods):
    manifold = type("Mine", (m.SymmetricPositiveDefinite,), methods)(2)
    with pytest.raises(ValueError, match="not on"):
        make().run(by_autograd(manifold, lambda X: anp.sum(X**2)), initial_point=np.diag([2, -1]))


@over([quiet(TGP_A), *SECOND_ORDER])
def test_no_full_matrix_is_formed_on_fixed_rank(make):
    manifold = m.FixedRankEmbedded(3000, 2000, 2)
    U, S, Vt = manifold.random_point()

    def cost(u, s, vt):
        return anp.sum(s**2) - 2 * anp.sum(anp.dot(U.T, u * s) * anp.dot(S[:, None] * Vt, vt.T))

    start = manifold.random_point()
    tracemalloc.start()
    result = make().run(by_autograd(manifold, cost), initial_point=start)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.cost == pytest.approx(-np.sum(S**2))
    assert peak < 0.15 * 3000 * 2000 * 8


@pytest.mark.parametrize("other", [m.SymmetricPositiveDefinite(2), cases.Simplex(3)], ids=str)
def test_each_factor_of_a_product_keeps_its_geometry(other, rng):
    manifold, B = m.Product([m.Stiefel(30, 3), other]), rng.standard_normal((30, 3))
    X, y = manifold.random_point()
    linear = by_hand(manifold, lambda X, y: np.vdot(B, X), lambda X, y: [B, 0 * y])
    stepped = TGP_F(0.1, max_iterations=1, verbosity=0).run(linear, initial_point=[X, y]).point[0]
    np.testing.assert_allclose(stepped, svd_polar(X - 0.1 * manifold.manifolds[0].projection(X, B)))
    weights, target = np.outer(np.arange(1, 31), [300, 20, 1]), other.random_point()
    problem = by_autograd(
        manifold, lambda X, y: anp.sum(weights * X * X) + anp.sum((y - target) ** 2)
    )
    learnt = TGP_LBFGS(verbosity=0).run(problem, initial_point=[X, y])
    plain = TGP_LBFGS(
        verbosity=0, scaling=lambda x, v: v, max_cost_evaluations=3 * learnt.cost_evaluations
    ).run(problem, initial_point=[X, y])
    assert learnt.cost == pytest.approx(343)
    assert learnt.cost_evaluations < plain.cost_evaluations / 2
