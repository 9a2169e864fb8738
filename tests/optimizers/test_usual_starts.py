"""Starts as people choose them get no units by accident, and so cost no extra work.

The limits on evaluations are about twice what a run without units takes.
"""

import numpy as np
import pytest
import scipy.optimize
from pymanopt import manifolds as m

from benchmarks.problems.starts import STARTS, in_one_vector, network
from pymanopt_tgp import TGP_A, TGP_LBFGS, AugmentedLagrangian
from tests.helpers import PROJECTING, by_hand, over


def factorization(form, start, rng, size=1):
    """|U V - Y|^2 with its start, and its minimum by the theorem of Eckart and Young."""
    Y = rng.standard_normal((20, 3)) @ rng.standard_normal((3, 15))
    Y = size * (Y + 0.05 * rng.standard_normal(Y.shape))
    lowest = np.sum(np.linalg.svd(Y, compute_uv=False)[3:] ** 2)
    if start == "warm":
        left, values, right = np.linalg.svd(Y + 0.3 * size * rng.standard_normal(Y.shape))
        U, V = left[:, :3], values[:3, None] * right[:3]
    else:
        U, V = rng.standard_normal((20, 3)), start * rng.standard_normal((3, 15))

    def cost(U, V):
        return np.sum((U @ V - Y) ** 2)

    def gradient(U, V):
        R = 2 * (U @ V - Y)
        return [R @ V.T, U.T @ R]

    if form == "Stiefel":
        manifold = m.Product([m.Stiefel(20, 3), m.Euclidean(3, 15)])
        return by_hand(manifold, cost, gradient), [np.linalg.qr(U)[0], V], lowest
    if form == "Euclidean":
        manifold = m.Product([m.Euclidean(20, 3), m.Euclidean(3, 15)])
        return by_hand(manifold, cost, gradient), [U, V], lowest

    def unpack(x):
        return x[:60].reshape(20, 3), x[60:].reshape(3, 15)

    problem = by_hand(
        m.Euclidean(105), lambda x: cost(*unpack(x)), lambda x: np.append(*gradient(*unpack(x)))
    )
    return problem, np.append(U, V), lowest


@over(PROJECTING)
@pytest.mark.parametrize("form", ["Stiefel", "Euclidean", "flat"])
@pytest.mark.parametrize("start", [1e-2, 1e-4, 0, "warm"])
def test_a_factorization(make, form, start):
    work = []
    for seed in range(3):
        problem, point, lowest = factorization(form, start, np.random.default_rng(seed))
        result = make().run(problem, initial_point=point)
        assert result.converged and result.cost == pytest.approx(lowest)
        work.append(result.cost_evaluations)
    assert np.median(work) < (110 if make.func is TGP_LBFGS else 260)


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_for_large_data_is_not_taken_for_the_units(seed):
    """Here the sizes do even out the Hessian, but each entry of V would get a random unit."""
    problem, point, lowest = factorization("Stiefel", "warm", np.random.default_rng(seed), 1000)
    states = []
    TGP_A(callback=states.append, max_iterations=1, verbosity=0).run(problem, initial_point=point)
    multiples = (point[1] - states[0].point[1]) / problem.euclidean_gradient(point)[1]
    assert multiples.max() < 100 * multiples.min()
    assert TGP_LBFGS(verbosity=0).run(problem, initial_point=point).cost == pytest.approx(lowest)


@over(PROJECTING)
@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("Factors, nonnegative x nonnegative, small", 900),
        ("Network, product, small output", 700),
        ("Mixture, flat, small", 400),
    ],
)
def test_other_models_take_no_more_work_than_without_units(make, name, limit):
    work = []
    for seed in range(3):
        instance = STARTS[name](np.random.default_rng(seed))
        result = make().run(instance.problem(), initial_point=instance.start)
        work.append(result.cost_evaluations)
    assert np.median(work) < limit


def test_a_network_with_a_small_output_layer_reaches_the_minimum_of_scipy(rng):
    instance = in_one_vector(network(rng, "small output", widths=(3, 2, 1)))
    expected = scipy.optimize.minimize(instance.cost, instance.start, jac=instance.gradient)
    result = TGP_A(verbosity=0).run(instance.problem(), initial_point=instance.start)
    assert result.converged and result.cost < expected.fun + 1e-7


@pytest.mark.parametrize("first_seed", [0, 5])
def test_a_quadratic_on_positive_entries_with_a_given_sum(first_seed):
    work = []
    for seed in range(first_seed, first_seed + 5):
        rng = np.random.default_rng(seed)
        A, b = rng.standard_normal((30, 20)) / 4, rng.standard_normal(30) / 2
        problem = by_hand(
            m.Positive(20, 1),
            lambda x, A=A, b=b: np.sum((A @ x[:, 0] - b) ** 2) / 2,
            lambda x, A=A, b=b: A.T @ (A @ x - b[:, None]),
        )
        total = lambda x: np.sum(x) - 1, lambda x, weight: np.full_like(x, weight)
        result = AugmentedLagrangian(equalities=total, seed=seed, verbosity=0).run(problem)
        expected = scipy.optimize.nnls(np.vstack([A, np.full(20, 1e4)]), np.append(b, 1e4))[0]
        assert result.converged
        np.testing.assert_allclose(result.point[:, 0], expected, atol=1e-4)
        work.append(result.cost_evaluations)
    assert np.median(work) < 400, work
