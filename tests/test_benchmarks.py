"""A benchmark with a wrong derivative would handicap one solver or another."""

import numpy as np
import pytest

from benchmarks import families
from benchmarks.minima import restarts_within
from tests.helpers import gaussian_like, over_families


def difference(function, X, V, h=1e-5):
    return (function(X + h * V) - function(X - h * V)) / (2 * h)


@over_families
def test_the_derivatives_of_each_family(build, size, rng):
    instance = build(rng, *size)
    problem = instance.problem()
    X = problem.manifold.random_point()
    V, G = gaussian_like(rng, X), problem.euclidean_gradient(X)
    assert np.vdot(G, V) == pytest.approx(difference(problem.cost, X, V), rel=1e-5)
    if instance.hessian:
        expected = difference(instance.gradient, X, V)
        assert np.linalg.norm(instance.hessian(X, V) - expected) < 1e-5 * np.linalg.norm(expected)
    if instance.fused:
        value, gradient = instance.fused(X)
        assert value == pytest.approx(problem.cost(X))
        np.testing.assert_allclose(gradient, G, atol=1e-10)


def test_the_gradients_of_the_problems_with_many_minima(rng):
    for problem in (families.sphere_packing(rng, 3, 8), families.phase_synchronization(rng, 8, 2)):
        X = problem.manifold.random_point()
        V = gaussian_like(rng, X)
        slope = np.vdot(problem.euclidean_gradient(X), V).real
        assert slope == pytest.approx(difference(problem.cost, X, V), rel=1e-5)


def test_restarts_get_no_less_than_the_budget():
    costs, evaluations = np.array([[3.0, 3], [2, 2], [1, 1]]), np.full((3, 2), 10)
    assert restarts_within(20, costs, evaluations).tolist() == [3, 3]
    assert restarts_within(21, costs, evaluations).tolist() == [2, 3]
