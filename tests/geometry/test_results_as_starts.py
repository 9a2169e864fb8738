"""Every point that a run returns is accepted as a start, with no warning."""

import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymanopt import manifolds as m

from pymanopt_tgp import GeneralizedStiefel
from tests.geometry.own_metrics import conditioned, low_rank, low_rank_factor
from tests.helpers import SEARCHING, by_autograd, gaussian_like, over
from tests.zoo import NAMES, ZOO, distance_problem

seeds = st.integers(0, 2**31)
tolerances = st.sampled_from([None, 0])


def assert_restarts(make, problem, seed, tolerance, steps):
    result = make(seed=seed, min_gradient_norm=tolerance, max_iterations=steps).run(problem)
    again = make(max_iterations=0).run(problem, initial_point=result.point)
    assert again.cost == pytest.approx(result.cost, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=5)
@given(st.sampled_from(SEARCHING), seeds, tolerances)
def test_the_zoo(name, make, seed, tolerance):
    manifold = ZOO[name][0]
    target = gaussian_like(np.random.default_rng(seed), manifold.random_point())
    assert_restarts(make, distance_problem(manifold, target), seed, tolerance, 12)


def indefinite(n):
    return np.diag([3.0, 2, *[-1] * (n - 2)])


def thin(rng, rank):
    return rng.standard_normal((7, rank)) @ rng.standard_normal((rank, 5))


def outwards(manifold):
    return by_autograd(manifold, lambda x: anp.sum((x - 2) ** 2))


ON_THE_EDGE = {
    "PSD": lambda rng: low_rank_factor(indefinite(20), 5)[0],
    "PSD, rank 1": lambda rng: low_rank_factor(np.ones((3, 3)) - np.eye(3), 2)[0],
    "PSD, zero": lambda rng: low_rank_factor(-np.eye(4), 2)[0],
    "PSD, complex": lambda rng: low_rank_factor(indefinite(5) + 0j, 3)[0],
    "Fixed rank": lambda rng: low_rank(thin(rng, 1), 3)[0],
    "Fixed rank, zero": lambda rng: low_rank(thin(rng, 0), 2)[0],
    "SPD": lambda rng: distance_problem(m.SymmetricPositiveDefinite(4), thin(rng, 4)[:4, :4]),
    "HPD": lambda rng: distance_problem(m.HermitianPositiveDefinite(3), indefinite(3)),
    "Special HPD": lambda rng: by_autograd(
        m.SpecialHermitianPositiveDefinite(3), lambda X: anp.real(anp.sum(X))
    ),
    "Positive": lambda rng: distance_problem(m.Positive(7, 5), thin(rng, 2)),
    "Ball": lambda rng: outwards(m.PoincareBall(3)),
    "Balls": lambda rng: outwards(m.PoincareBall(2, k=3)),
    "Generalized": lambda rng: outwards(GeneralizedStiefel(6, 2, conditioned(rng, 6, 1e9))),
    "Product": lambda rng: by_autograd(
        m.Product([m.PSDFixedRank(4, 3), m.Positive(2, 1)]),
        lambda Y, x: anp.sum((Y @ Y.T - indefinite(4)) ** 2) + anp.sum(x),
    ),
}


@pytest.mark.parametrize("build", ON_THE_EDGE.values(), ids=ON_THE_EDGE.keys())
@settings(max_examples=8)
@given(st.sampled_from(SEARCHING), seeds, tolerances)
def test_a_minimum_on_the_edge(build, make, seed, tolerance):
    assert_restarts(make, build(np.random.default_rng(seed)), seed, tolerance, 120)


@over(SEARCHING)
def test_a_factor_that_shrinks_until_it_underflows(make):
    assert_restarts(make, low_rank_factor(-np.eye(4), 2)[0], 3, 0, 400)


@over(SEARCHING)
def test_a_minimum_of_lower_rank_is_reached(make):
    problem = low_rank_factor(indefinite(20), 5)[0]
    result = make(min_gradient_norm=1e-12).run(problem)
    assert result.converged
    np.testing.assert_allclose(result.point @ result.point.T, indefinite(20).clip(0), atol=1e-11)
    assert make(min_gradient_norm=1e-12).run(problem, initial_point=result.point).iterations == 0
