"""Scalings and normal components, against their formulas."""

import tracemalloc

import numpy as np
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import (
    TGP_A,
    TGP_F,
    DRho,
    GrassmannScaling,
    GrowShrink,
    MatrixScaling,
    ProjectorGrassmann,
    Shift,
    Status,
    StiefelScaling,
    fused_problem,
)
from tests.helpers import EVERY, PROJECTING, gaussian_like, over, ray, svd_polar, sym
from tests.zoo import distance_problem, top_projector


def definite(rng, n):
    B = rng.standard_normal((n, n))
    return np.eye(n) + B @ B.T / n


def one_step(manifold, X, G, **hooks):
    problem = fused_problem(manifold, lambda X: (0.0, G))
    return TGP_F(0.1, max_iterations=1, verbosity=0, **hooks).run(problem, initial_point=X).point


@pytest.mark.parametrize("F_is_number", [False, True])
@pytest.mark.parametrize("k", [1, 2])
def test_the_stiefel_scaling(F_is_number, k, rng):
    manifold, E = m.Stiefel(6, 2, k=k), definite(rng, 2)
    F = 0.7 * np.eye(4) if F_is_number else definite(rng, 4)
    point = manifold.random_point()
    tangent = manifold.random_tangent_vector(point)
    scaled = StiefelScaling(0.3, E, 0.7 if F_is_number else F)(point, tangent)
    np.testing.assert_allclose(manifold.projection(point, scaled), scaled, atol=1e-14)
    for X, V, found in zip(*(A.reshape(-1, 6, 2) for A in (point, tangent, scaled)), strict=True):
        Xp = np.linalg.qr(X, mode="complete")[0][:, 2:]
        expected = V + 0.3 * X @ E @ X.T @ V @ E + Xp @ F @ Xp.T @ V @ E
        np.testing.assert_allclose(found, expected, atol=1e-14)


def test_a_number_F_forms_no_large_matrix():
    X = m.Stiefel(4000, 3).random_point()
    tracemalloc.start()
    StiefelScaling(0.2, F=0.5)(X, X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * X.nbytes


def test_d_rho_in_terms_of_the_euclidean_gradient(rng):
    manifold, G, rho = m.Stiefel(5, 3), rng.standard_normal((5, 3)), 0.4
    X = manifold.random_point()
    expected = G - X @ (2 * rho * G.T @ X + (1 - 2 * rho) * X.T @ G)
    np.testing.assert_allclose(DRho(rho)(X, manifold.projection(X, G)), expected, atol=1e-14)


def test_the_grassmann_scaling(rng):
    manifold, G1, G2 = ProjectorGrassmann(5, 2), definite(rng, 2), definite(rng, 3)
    X, G = manifold.random_point(), rng.standard_normal((5, 5))
    first = X.diagonal().argmax()
    second = (X.diagonal() - X[first] ** 2 / X[first, first]).argmax()
    Q = np.linalg.qr(X[:, sorted([first, second])], mode="complete")[0]
    L = Q @ np.block([[G1, np.zeros((2, 3))], [np.zeros((3, 2)), G2]]) @ Q.T
    grad = 2 * sym(X @ sym(G) @ (np.eye(5) - X))
    found = one_step(manifold, X, G, scaling=GrassmannScaling(G1, G2))
    np.testing.assert_allclose(found, top_projector(2)(X - 0.1 * L @ grad @ L), atol=1e-13)


@pytest.mark.parametrize("manifold", [m.Stiefel(4, 2), m.SpecialOrthogonalGroup(3)], ids=str)
@pytest.mark.parametrize("as_function", [False, True])
def test_the_matrix_scaling_acts_on_ambient_vectors(manifold, as_function, rng):
    X = manifold.random_point()
    G, L, R = gaussian_like(rng, X), definite(rng, X.shape[0]), definite(rng, X.shape[1])
    scaling = MatrixScaling(lambda X: L, lambda X: R) if as_function else MatrixScaling(L, R)
    expected = svd_polar(X - 0.1 * L @ (G - X @ sym(X.T @ G)) @ R)
    np.testing.assert_allclose(one_step(manifold, X, G, scaling=scaling), expected, atol=1e-13)


@pytest.mark.parametrize("group", [m.SpecialOrthogonalGroup(3), m.UnitaryGroup(3)], ids=str)
def test_a_users_scaling_on_a_group_works_in_the_lie_algebra(group, rng):
    X, weights = group.random_point(), sym(rng.uniform(1, 2, (3, 3)))
    G = gaussian_like(rng, X)
    turn = X.conj().T @ G
    expected = svd_polar(X - 0.1 * X @ (weights * (turn - sym(turn))))
    found = one_step(group, X, G, scaling=lambda X, v: weights * v)
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_only_the_normal_part_of_a_hook_counts(rng):
    manifold = m.Stiefel(5, 2)
    X, (G, N) = manifold.random_point(), rng.standard_normal((2, 5, 2))
    expected = svd_polar(X - 0.1 * (G - X @ sym(X.T @ G) + X @ sym(X.T @ (N + 2 * G))))
    found = one_step(manifold, X, G, normal=lambda X, G: N + 2 * G)
    np.testing.assert_allclose(found, expected, atol=1e-13)


def test_S_may_depend_on_the_point(rng):
    manifold, A = m.Stiefel(5, 2), definite(rng, 5)
    X, G = manifold.random_point(), rng.standard_normal((5, 2))
    expected = svd_polar(X - 0.1 * (G + 2 * X @ X.T @ A @ X))
    found = one_step(manifold, X, G, gradient="euclidean", normal=Shift(2, lambda X: X.T @ A @ X))
    np.testing.assert_allclose(found, expected, atol=1e-13)


@over(PROJECTING)
@pytest.mark.parametrize(
    ("manifold", "scaling"),
    [
        (m.Stiefel(5, 2), DRho(1.0)),
        (m.Stiefel(5, 2), StiefelScaling(0.5, np.diag([1, 2]), 0.3)),
        (m.Stiefel(5, 2), MatrixScaling(np.diag([1, 2, 3, 2, 1]), np.diag([1, 2]))),
        (ProjectorGrassmann(5, 2), GrassmannScaling(2, np.diag([1, 1.5, 2]))),
        (m.Product([m.Stiefel(5, 2), m.Sphere(3)]), DRho(0.5)),
    ],
)
def test_scaled_runs_converge(make, manifold, scaling, rng):
    problem = distance_problem(manifold, gaussian_like(rng, manifold.random_point()))
    result = make(scaling=scaling).run(problem)
    assert result.converged
    assert result.cost == pytest.approx(make().run(problem).cost)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: DRho(0), "rho"),
        (lambda: StiefelScaling(mu=-1), "No descent"),
        (lambda: StiefelScaling(mu=1, E=np.diag([1, -1])), "No descent"),
        (lambda: StiefelScaling(F=-1), "No descent"),
        (lambda: StiefelScaling(E=2, F=np.diag([1, -0.5])), "No descent"),
        (lambda: StiefelScaling(E=[[1, 2], [0, 1]]), "symmetric"),
        (lambda: StiefelScaling(F=np.ones((2, 3))), "square"),
        (lambda: GrassmannScaling(np.eye(2), -np.eye(2)), "No descent"),
        (lambda: GrassmannScaling(np.diag([1, 0]), 1), "No descent"),
        (lambda: MatrixScaling(-np.eye(2), np.eye(2)), "No descent"),
        (lambda: MatrixScaling(np.eye(2) * np.nan), "not finite"),
        (lambda: Shift(np.inf), "a must"),
        (lambda: Shift(1, np.ones((2, 3))), "square"),
        (lambda: GrowShrink(0), "initial"),
    ],
)
def test_bad_parameters_are_refused_on_construction(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()


@pytest.mark.parametrize(
    ("manifold", "hooks", "cause"),
    [
        (m.Stiefel(5, 2), {"scaling": StiefelScaling(E=np.eye(3))}, r"E has shape \(3, 3\)"),
        (m.Stiefel(5, 2), {"scaling": StiefelScaling(F=np.eye(2))}, r"F has shape.*\(3, 3\)"),
        (m.Stiefel(5, 2), {"scaling": lambda X, V: V.T}, "scaling.*shape"),
        (m.Stiefel(5, 2), {"normal": Shift(1, np.eye(3))}, "S has shape"),
        (m.Stiefel(5, 2), {"normal": lambda X, G: 1.0}, "normal hook.*shape"),
        (m.Stiefel(5, 2), {"normal": Shift([1, 2])}, "Product"),
        (m.Stiefel(5, 2), {"normal": [Shift(1)]}, "Product"),
        (m.Product([m.Sphere(2), m.Sphere(3)]), {"normal": Shift([1, 2, 3])}, "2 factors"),
        (m.Grassmann(5, 2), {"scaling": GrassmannScaling(1, 1)}, "ProjectorGrassmann"),
        (m.Oblique(5, 2), {"scaling": DRho(1)}, "orthonormal columns"),
        (m.Sphere(5, 2), {"scaling": DRho(1)}, "orthonormal columns"),
        (m.Product([m.Sphere(2), m.Euclidean(3)]), {"scaling": DRho(1)}, "orthonormal columns"),
    ],
)
def test_hooks_that_do_not_fit_the_manifold(manifold, hooks, cause, rng):
    problem = distance_problem(manifold, gaussian_like(rng, manifold.random_point()))
    with pytest.raises(ValueError, match=cause):
        TGP_A(verbosity=0, **hooks).run(problem)


@over(EVERY)
@pytest.mark.parametrize("factor", [-1.0, 0.0])
def test_a_scaling_without_descent_ends_the_run(make, factor):
    result = make(scaling=lambda x, v: factor * v).run(ray(5))
    assert (result.status, result.iterations) == (Status.NOT_DESCENT, 0)
    assert "descent" in result.stopping_criterion


@over([*PROJECTING, EVERY[-1]])
@pytest.mark.parametrize("hook", ["scaling", "normal"])
def test_a_hook_that_returns_nan_ends_the_run(make, hook):
    result = make(**{hook: lambda x, v: v * np.nan}).run(ray(5))
    assert (result.status, result.iterations) == (Status.NON_FINITE, 0)
    assert result.cost_evaluations == result.gradient_evaluations  # No trial was evaluated.
