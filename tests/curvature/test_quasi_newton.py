"""The quasi-Newton component, against the dense BFGS formula."""

import numpy as np
import pytest
from pymanopt import manifolds as m

from benchmarks.problems import families, hard
from pymanopt_tgp import TGP_A, TGP_LBFGS, RiemannianLBFGS, fused_problem
from pymanopt_tgp.curvature.learned.scaling import LearnedScaling
from pymanopt_tgp.geometry.registry import geometry_of
from tests.helpers import gaussian_like, sym, unit


def dense_inverse_hessian(pairs, first_guess):
    H = first_guess
    for s, y, sy in pairs:
        V = np.eye(len(s)) - np.outer(y, s) / sy
        H = V.T @ H @ V + np.outer(s, s) / sy
    return H


@pytest.mark.parametrize("memory", [1, 3, 30])
def test_the_block_recursion_is_bfgs(memory, rng):
    A, M = np.diag(np.linspace(1, 30, 12)), np.diag(rng.uniform(1, 2, 12))
    problem = fused_problem(
        m.Euclidean(12), lambda x: (x @ A @ x / 2 + np.sum(x**4), A @ x + 4 * x**3)
    )
    optimizer = TGP_LBFGS(
        memory, scaling=lambda x, v: M @ v, max_iterations=12, log_verbosity=1, verbosity=0
    )
    rows = optimizer.run(problem).log["iterations"]
    x = np.array(rows["point"])
    g = x @ A + 4 * x**3
    pairs = [(s, y, s @ y) for s, y in zip(np.diff(x, axis=0), np.diff(g, axis=0), strict=True)]
    for k in range(1, 12):
        _, y, sy = pairs[k - 1]
        H = dense_inverse_hessian(pairs[max(k - memory, 0) : k], 1.4 * sy / (y @ M @ y) * M)
        np.testing.assert_allclose(x[k + 1], x[k] - rows["tau"][k + 1] * H @ g[k], atol=1e-12)


def test_the_baseline_transports_its_pairs_and_retracts(rng):
    A = sym(rng.standard_normal((8, 8)))
    problem = fused_problem(m.Sphere(8), lambda x: (x @ A @ x, 2 * A @ x))
    start = unit(np.linalg.eigh(A)[1][:, 0] + 0.1 * rng.standard_normal(8))
    optimizer = RiemannianLBFGS(3, max_iterations=8, log_verbosity=1, verbosity=0)
    rows = optimizer.run(problem, initial_point=start).log["iterations"]
    x, pairs = rows["point"], []
    g = [problem.riemannian_gradient(point) for point in x]
    direction = unit(g[0])
    for k in range(1, 9):
        step = -rows["tau"][k] * direction
        np.testing.assert_allclose(x[k], unit(x[k - 1] + step), atol=1e-12)
        P = np.eye(8) - np.outer(x[k], x[k])
        s, y = P @ step, g[k] - P @ g[k - 1]
        pairs = [(P @ a, P @ b, ab) for a, b, ab in pairs[-2:]] + [(s, y, s @ y)]
        direction = dense_inverse_hessian(pairs, (s @ y) / (y @ y) * np.eye(8)) @ g[k]


@pytest.mark.parametrize("optimizer", [TGP_LBFGS, RiemannianLBFGS])
def test_negative_curvature_is_left_quickly(optimizer):
    d = np.arange(1.0, 21)
    problem = fused_problem(m.Sphere(20), lambda x: (x @ (d * x), 2 * d * x))
    result = optimizer(verbosity=0).run(problem, initial_point=unit(np.eye(20)[-1] + 1e-5))
    assert result.cost == pytest.approx(1)
    assert result.iterations < 70


def test_a_direction_without_descent_resets_the_memory():
    d, calls = np.arange(1.0, 21), []

    def scaling(x, v):
        calls.append(x)
        return -1e3 * v if len(calls) == 8 else v

    problem = fused_problem(m.Sphere(20), lambda x: (x @ (d * x), 2 * d * x))
    result = TGP_LBFGS(scaling=scaling, verbosity=0).run(problem)
    assert result.converged
    assert len(calls) > 2 * result.iterations  # The restart asks once more.


@pytest.mark.parametrize(
    "manifold",
    [
        m.Stiefel(7, 3),
        m.Stiefel(3, 3),
        m.ComplexGrassmann(6, 2),
        m.UnitaryGroup(3),
        m.Oblique(3, 4),
        m.PoincareBall(3, k=4),
    ],
    ids=str,
)
def test_the_learned_scaling_is_symmetric_positive_and_tangent(manifold, rng):
    geometry, X = geometry_of(manifold), manifold.random_point()
    s, y, u, v = (geometry.tangent(X, gaussian_like(rng, X)) for _ in range(4))
    scaling = LearnedScaling(geometry)
    scaling.update(X, s, y, 1.0)
    assert np.vdot(u, scaling(X, v)).real == pytest.approx(np.vdot(scaling(X, u), v).real)
    assert np.vdot(u, scaling(X, u)).real > 0
    np.testing.assert_allclose(geometry.tangent(X, scaling(X, u)), scaling(X, u), atol=1e-13)
    np.testing.assert_allclose(scaling.inverse(X, scaling(X, u)), u, atol=1e-10)


def test_the_learned_scaling_saves_steps_where_columns_differ(rng):
    problem = families.brockett(rng, 100, 8).problem()
    learned, plain, gradient = (
        optimizer.run(problem).iterations
        for optimizer in (
            TGP_LBFGS(seed=0, verbosity=0),
            TGP_LBFGS(seed=0, verbosity=0, scaling=lambda X, V: V),
            TGP_A(seed=0, verbosity=0),
        )
    )
    assert 2 * learned < plain < gradient


@pytest.mark.parametrize("seed", range(3))
def test_the_learned_scaling_follows_columns_whose_curvature_spans_seven_decades(seed):
    rng = np.random.default_rng(seed)
    variances = np.geomspace(1e6, 1e-24, 30)
    axes = np.linalg.qr(rng.standard_normal((30, 30)))[0]
    problem = hard.low_modes(-(axes * variances) @ axes.T, 8).problem()
    result = TGP_LBFGS(verbosity=0, seed=seed, min_gradient_norm=1e-3).run(problem)
    assert result.cost == pytest.approx(-variances[:8].sum(), rel=1e-9)
    assert result.gradient_evaluations + result.hessian_evaluations < 120


def test_factors_of_very_different_scale_and_one_at_rest(rng):
    d = np.arange(1.0, 11)
    manifold = m.Product([m.Sphere(10), m.Stiefel(10, 2), m.Euclidean(2)])

    def value_and_gradient(x, X, unused):
        image = d[:, None] * X * [2, 1]
        return 1e4 * x @ (d * x) + np.vdot(X, image), [2e4 * d * x, 2 * image, np.zeros(2)]

    result = TGP_LBFGS(verbosity=0).run(fused_problem(manifold, value_and_gradient))
    assert result.cost == pytest.approx(1e4 + 4, abs=1e-9)
    assert result.iterations < 150
