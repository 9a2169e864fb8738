"""The families and the peer of the benchmark `screening`."""

import functools

import numpy as np
import pytest

from benchmarks.peers import scipy_restarts
from benchmarks.problems.many_minima import MANY_MINIMA, family
from pymanopt_tgp import TGP_LBFGS, multistart
from pymanopt_tgp.support.arrays import flatten


@pytest.mark.parametrize("name", MANY_MINIMA)
def test_the_gradient_by_hand_is_autograds_along_the_manifold(name):
    instance = family(name, 0)
    point = instance.manifold.random_point()
    by_hand, by_autograd = (
        flatten(instance.problem(library).riemannian_gradient(point))
        for library in ("numpy", "autograd")
    )
    np.testing.assert_allclose(by_hand, by_autograd, atol=1e-9 * np.abs(by_hand).max())


@pytest.mark.parametrize("name", ["Line packing, 4 x 14", "Phases, 150", "Rank one, 10 + 12 + 14"])
def test_the_peers_gradient_is_that_of_its_cost(name, rng):
    instance = family(name, 0)
    cost = functools.partial(instance.cost, np, *instance.data)
    gradient = functools.partial(instance.gradient, *instance.data)
    parametrize = scipy_restarts.PARAMETRIZATIONS[type(instance.manifold)]
    function, start = parametrize(cost, gradient, instance.manifold.random_point())
    x, v = 1.5 * start, 1e-6 * rng.standard_normal(len(start))
    change = (function(x + v)[0] - function(x - v)[0]) / 2
    assert function(x)[1] @ v == pytest.approx(change, rel=1e-5)


def test_screening_tells_apart_the_two_best_layouts_of_56_charges():
    """The two lowest minima of Thomson's problem differ by only 3e-7 of the cost."""
    problem = family("Thomson, 3 x 56", 0).problem()
    found = multistart(TGP_LBFGS(), problem, 48, keep=2, vectorized=True, seed=0, progress=False)
    assert [run.cost for run in found.results] == pytest.approx(
        [1337.094945, 1337.095348], abs=2e-6
    )
