"""Runs on every manifold, against closed forms."""

import tracemalloc

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from pymanopt_tgp import (
    TGP_A,
    TGP_LBFGS,
    ComplexStiefel,
    ProjectorGrassmann,
    Shift,
    fused_problem,
)
from tests.helpers import (
    EVERY,
    PROJECTING,
    as_vector,
    by_autograd,
    distance,
    gaussian_like,
    orthonormality_error,
    over,
    sym,
)
from tests.zoo import distance_problem, over_zoo, value


def near_target(manifold, nearest, rng):
    """A problem, a start in the answer's component of the manifold, and the lowest cost."""
    center = manifold.random_point()

    def around(size):
        noise = gaussian_like(rng, center)
        if isinstance(center, list):
            return [a + size * b for a, b in zip(center, noise, strict=True)]
        return center + size * noise

    target = around(0.1)
    problem = distance_problem(manifold, target)
    return problem, nearest(around(0.1)), value(problem, nearest(target))


@over_zoo
@over(EVERY)
def test_finds_the_nearest_point(manifold, nearest, make, rng):
    problem, start, lowest = near_target(manifold, nearest, rng)
    result = make().run(problem, initial_point=start)
    assert result.converged
    assert result.cost == pytest.approx(lowest, abs=1e-10)
    assert distance(nearest(result.point), result.point) < 1e-13


@over_zoo
@over(PROJECTING)
@pytest.mark.parametrize(
    "hooks",
    [{"gradient": "euclidean"}, {"normal": Shift(0.7)}, {"explore": True}],
    ids=["euclidean", "shift", "explore"],
)
def test_normal_components_work_everywhere(manifold, nearest, make, hooks, rng):
    problem, start, lowest = near_target(manifold, nearest, rng)
    result = make(**hooks).run(problem, initial_point=start)
    assert result.converged
    assert result.cost == pytest.approx(lowest, abs=1e-10)


@over_zoo
def test_a_euclidean_step_with_a_shift_is_the_formula(manifold, nearest, rng):
    X = manifold.random_point()
    G = gaussian_like(rng, X)
    problem = fused_problem(manifold, lambda *point: (0.0, G))
    step = EVERY[-1](step_size=0.3, gradient="euclidean", normal=Shift(1.5), max_iterations=1)
    # On a linear factor the point is tangent, so a shift has no normal part.
    linear = m.Euclidean | m.ComplexEuclidean | m.Symmetric | m.SkewSymmetric

    def stepped(factor, X, G):
        return X - 0.3 * (G + (0 if isinstance(factor, linear) else 1.5) * X)

    if isinstance(X, list):
        expected = nearest(list(map(stepped, manifold.manifolds, X, G)))
    else:
        expected = nearest(stepped(manifold, X, G))
    found = step.run(problem, initial_point=X).point
    np.testing.assert_allclose(as_vector(found), as_vector(expected), atol=1e-11)


@pytest.mark.parametrize(
    "normal",
    [
        Shift([0.5, 2.0], [np.diag([1.0, 3.0]), None]),
        Shift(1, [np.array([0.5, 1.5]), np.full(3, 2.0)]),
        [Shift(0.5, np.diag([1.0, 3.0])), Shift(2.0)],
        [Shift(0.5, [1.0, 3.0]), lambda x, gradient: 2 * x],
    ],
)
def test_a_shift_for_each_factor(normal, rng):
    manifold = m.Product([m.Stiefel(4, 2), m.Sphere(3)])
    X, x = manifold.random_point()
    G, g = gaussian_like(rng, [X, x])
    problem = fused_problem(manifold, lambda X, x: (0.0, [G, g]))
    step = EVERY[-1](step_size=0.2, normal=normal, max_iterations=1)
    U, u = step.run(problem, initial_point=[X, x]).point
    left, _, right = np.linalg.svd(X - 0.2 * (G - X @ sym(X.T @ G) + X * [0.5, 1.5]), False)
    y = x - 0.2 * (g - (x @ g) * x + 2 * x)
    np.testing.assert_allclose(U, left @ right, atol=1e-13)
    np.testing.assert_allclose(u, y / np.linalg.norm(y), atol=1e-13)


@over(PROJECTING)
def test_rotations_keep_their_determinant_under_large_shifts(make, rng):
    manifold = m.SpecialOrthogonalGroup(3, k=4)
    problem = distance_problem(manifold, 3 * rng.standard_normal((4, 3, 3)))
    optimizer = make(
        normal=Shift(5.0, np.diag([1.0, 0.1, 0.0])), log_verbosity=1, max_iterations=30
    )
    points = np.array(optimizer.run(problem).log["iterations"]["point"])
    np.testing.assert_allclose(np.linalg.det(points), 1, atol=1e-13)
    assert orthonormality_error(points) < 1e-14


@pytest.mark.parametrize("kind", [m.Stiefel, m.Grassmann, m.ComplexGrassmann, ComplexStiefel])
@pytest.mark.parametrize(("optimizer", "copies"), [(TGP_A, 12), (TGP_LBFGS, 12 + 2 * 8)])
def test_memory_is_a_few_copies_of_the_point(kind, optimizer, copies):
    manifold = kind(5000, 8)
    start = manifold.random_point()
    d, buffer = np.linspace(1, 50, 5000)[:, None], np.empty_like(start)

    def value_and_gradient(X):
        return np.vdot(X, np.multiply(d, X, out=buffer)).real / 2, buffer

    problem = fused_problem(manifold, value_and_gradient)
    tracemalloc.start()
    result = optimizer(verbosity=0, max_iterations=25).run(problem, initial_point=start)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.iterations == 25
    assert peak < copies * start.nbytes


@pytest.mark.parametrize("solver", [SteepestDescent, ConjugateGradient, TrustRegions])
class TestPymanoptSolversOnOurManifolds:
    def test_projector_grassmann(self, solver, rng):
        A = sym(rng.standard_normal((6, 6)))
        problem = by_autograd(ProjectorGrassmann(6, 2), lambda X: anp.sum((X - A) ** 2))
        basis = np.linalg.eigh(A)[1][:, -2:]
        result = solver(verbosity=0).run(problem)
        np.testing.assert_allclose(result.point, basis @ basis.T, atol=1e-5)

    @pytest.mark.parametrize("k", [1, 3])
    def test_complex_stiefel(self, solver, k, rng):
        A = sym(gaussian_like(rng, np.empty((5, 5), complex)))
        problem = by_autograd(
            ComplexStiefel(5, 2, k), lambda X: anp.real(anp.sum(anp.conj(X) * (A @ X) * [2, 1]))
        )
        result = solver(verbosity=0).run(problem)
        assert result.cost == pytest.approx(k * np.linalg.eigvalsh(A)[:2] @ [2, 1], abs=1e-8)


@pytest.mark.parametrize("manifold", [ProjectorGrassmann(5, 2), ComplexStiefel(4, 2, 2)], ids=str)
def test_hessian_and_exponential_of_our_manifolds(manifold, rng):
    X = manifold.random_point()
    B, V = gaussian_like(rng, X), manifold.random_tangent_vector(X)
    problem = by_autograd(manifold, lambda X: anp.sum(anp.real((X - B) * anp.conj(X - B)) ** 2))
    h = 1e-4
    ahead, behind = manifold.exp(X, h * V), manifold.exp(X, -h * V)
    second = (problem.cost(ahead) - 2 * problem.cost(X) + problem.cost(behind)) / h**2
    curvature = manifold.inner_product(X, V, problem.riemannian_hessian(X, V))
    assert curvature == pytest.approx(second, rel=1e-4)
    np.testing.assert_allclose((ahead - behind) / (2 * h), V, atol=1e-7)
    tangents = [manifold.projection(X, gaussian_like(rng, X)).ravel() for _ in range(40)]
    assert np.linalg.matrix_rank(np.hstack([np.real(tangents), np.imag(tangents)])) == manifold.dim


@pytest.mark.parametrize("length", [0, 1e-9, 0.8, 2.2])
@pytest.mark.parametrize("sizes", [(2, 1), (5, 2), (5, 4)])
def test_projector_distance_logarithm_and_mean_follow_a_geodesic(sizes, length):
    manifold = ProjectorGrassmann(*sizes)
    X = manifold.random_point()
    V = length * manifold.random_tangent_vector(X)
    end = manifold.exp(X, V)
    assert manifold.dist(X, end) == pytest.approx(length, abs=1e-12)
    np.testing.assert_allclose(manifold.log(X, end), V, atol=1e-12)
    np.testing.assert_allclose(manifold.pair_mean(X, end), manifold.exp(X, V / 2), atol=1e-12)


@pytest.mark.parametrize("kind", [ProjectorGrassmann, ComplexStiefel])
@pytest.mark.parametrize("sizes", [(2, 3), (3, 0), (3, 1.5)])
def test_bad_sizes_are_refused(kind, sizes):
    with pytest.raises(ValueError, match=r"\bp\b"):
        kind(*sizes)


@over(EVERY)
@pytest.mark.parametrize(
    "manifold",
    [m.Sphere(1), m.Grassmann(3, 3), ProjectorGrassmann(2, 2), m.SpecialOrthogonalGroup(1)],
    ids=str,
)
def test_a_manifold_of_isolated_points_is_solved_at_once(make, manifold):
    result = make().run(by_autograd(manifold, lambda X: anp.sum(X**2)))
    assert result.converged
    assert result.iterations == 0
