"""pymanopt's own optimizers on a box, and those without derivatives on projectors."""

import numpy as np
import pytest
import scipy.optimize
from pymanopt.manifolds import Product, Sphere
from pymanopt.optimizers import (
    ConjugateGradient,
    NelderMead,
    ParticleSwarm,
    SteepestDescent,
    TrustRegions,
)

from pymanopt_tgp import Box, ProjectorGrassmann
from tests.helpers import by_autograd, by_hand

# At a gradient of zero, they divide by its norm before they test it.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
over_gradient_solvers = pytest.mark.parametrize(
    "solver", [SteepestDescent, ConjugateGradient, TrustRegions]
)


def nearest_to(manifold, target):
    return by_autograd(manifold, lambda x: ((x - target) ** 2).sum())


@over_gradient_solvers
class TestAtAVertex:
    @pytest.mark.parametrize("start", [0.0, 0.5, 1.0])
    def test_of_a_box(self, solver, start):
        problem = nearest_to(Box(0, 1, 3), 2)
        result = solver(verbosity=0).run(problem, initial_point=np.full(3, start))
        assert (result.point.tolist(), result.cost, result.gradient_norm) == ([1, 1, 1], 3, 0)

    def test_of_a_product_of_boxes(self, solver):
        manifold = Product([Box(0, 1, 2), Box(0, np.inf, 1)])
        problem = by_autograd(manifold, lambda x, y: ((x - 2) ** 2).sum() + y[0])
        x, y = solver(verbosity=0).run(problem).point
        assert (x.tolist(), y.tolist()) == ([1, 1], [0])

    def test_beside_a_sphere(self, solver):
        manifold = Product([Box(0, 1, 2), Sphere(3)])
        problem = by_autograd(manifold, lambda x, y: ((x - 2) ** 2).sum() + y[0])
        x, y = solver(verbosity=0).run(problem).point
        assert x.tolist() == [1, 1]
        np.testing.assert_allclose(y, [-1, 0, 0], atol=1e-5)


@over_gradient_solvers
@pytest.mark.parametrize("seed", range(3))
def test_nonnegative_least_squares(solver, seed):
    random = np.random.default_rng(seed)
    M, b = random.standard_normal((40, 20)), random.standard_normal(40)
    problem = by_hand(
        Box(0, np.inf, 20),
        lambda x: np.sum((M @ x - b) ** 2),
        lambda x: 2 * M.T @ (M @ x - b),
        euclidean_hessian=lambda x, v: 2 * M.T @ (M @ v),
    )
    result = solver(verbosity=0).run(problem)
    np.testing.assert_allclose(result.point, scipy.optimize.nnls(M, b)[0], atol=1e-5)
    if solver is TrustRegions:  # With the held entries in the Hessian, it takes over 50.
        assert result.iterations < 25


@pytest.mark.parametrize(
    ("solver", "evaluations"), [(NelderMead, 80), (ParticleSwarm, 2000)], ids=["simplex", "swarm"]
)
@pytest.mark.parametrize(
    ("manifold", "target", "nearest"),
    [
        (Box(0, 1, 1), [0.3], [0.3]),
        (Box([0, -np.inf], [1, np.inf]), [2, 0.3], [1, 0.3]),
    ],
    ids=["inside", "on a bound"],
)
def test_without_derivatives_on_a_box(solver, evaluations, manifold, target, nearest):
    optimizer = solver(max_cost_evaluations=evaluations, max_iterations=100, verbosity=0)
    result = optimizer.run(nearest_to(manifold, np.array(target)))
    np.testing.assert_allclose(result.point, nearest, atol=1e-2)


def test_a_swarm_of_projectors():
    target = np.diag([1.0, 0, 0])
    optimizer = ParticleSwarm(max_cost_evaluations=1000, max_iterations=50, verbosity=0)
    result = optimizer.run(nearest_to(ProjectorGrassmann(3, 1), target))
    np.testing.assert_allclose(result.point, target, atol=1e-2)
