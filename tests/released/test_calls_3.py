"""Calls written for release 0.3.0: every public name and argument that it added."""

import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Product, Sphere

import pymanopt_tgp as tgp
from tests.helpers import EVERY, SEARCHING, by_autograd, flat_start, over, ray
from tests.released import constraints_3
from tests.released.make_version_3 import LIMITS, LINEAR, LOGGED
from tests.released.test_calls import PROBLEM, START

SADDLE = np.array([0.0, 1, 0])
ROUND_COLUMNS = (
    *("round", "iteration", "time", "point", "cost"),
    *("constraint_violation", "gradient_norm", "penalty"),
)


def test_the_names():
    assert {"AugmentedLagrangian", "diagnose"} <= set(tgp.__all__)
    assert tgp.Status.INFEASIBLE.value == "infeasible"


@over(SEARCHING)
def test_leave_saddles(make):
    assert make(leave_saddles=False).run(PROBLEM, initial_point=SADDLE).cost == pytest.approx(1)
    result = make(leave_saddles=True, seed=0, log_verbosity=1).run(PROBLEM, initial_point=SADDLE)
    assert (result.converged, result.cost) == (True, pytest.approx(0.5))
    rows = result.log["iterations"]
    assert (rows["jump"][1], rows["method"][1]) == (True, "negative curvature")


@over(EVERY)
@pytest.mark.parametrize("jit", [None, False, True])
@pytest.mark.parametrize("library", ["numpy", "jax"])
def test_jit(make, jit, library):
    problem = ray(10)
    if library == "jax":
        pytest.importorskip("jax")
        cost = pymanopt.function.jax(problem.manifold)(lambda x: x @ (np.arange(1.0, 11) * x))
        problem = pymanopt.Problem(problem.manifold, cost)
    result = make(jit=jit).run(problem, initial_point=flat_start(10))
    assert (result.converged, result.cost) == (True, pytest.approx(1))


def test_augmented_lagrangian_with_all_its_keywords():
    states = []
    optimizer = tgp.AugmentedLagrangian(
        optimizer=tgp.TGP_LBFGS(),
        equalities=constraints_3.tie,
        inequalities=constraints_3.negative,
        constraint_tolerance=1e-7,
        callback=states.append,
        seed=1,
        **LIMITS,
        **LOGGED,
    )
    result = optimizer.run(problem=LINEAR, initial_point=START)
    assert isinstance(result, tgp.TGPResult)
    assert (result.status, result.cost) == (tgp.Status.CONVERGED, pytest.approx(-7 / 2**0.5))
    assert result.constraint_violation <= 1e-7
    np.testing.assert_allclose(result.equality_multipliers, [-0.5], atol=1e-4)
    np.testing.assert_allclose(result.inequality_multipliers, [0, 1, 0], atol=1e-4)
    assert set(ROUND_COLUMNS) <= result.log["iterations"].keys()
    assert states[0].cost == pytest.approx(LINEAR.cost(states[0].point))
    assert min(states[0].iteration, states[0].gradient_norm, states[0].step_size) >= 0


@over(SEARCHING)
def test_a_pair_with_each_inner_optimizer(make):
    pair = constraints_3.total, constraints_3.total_gradient
    result = tgp.AugmentedLagrangian(make(), equalities=pair, seed=0, verbosity=0).run(LINEAR)
    assert (result.converged, result.cost) == (True, pytest.approx(-(14**0.5)))
    assert result.inequality_multipliers is None


def test_a_pair_on_a_product():
    problem = by_autograd(Product([Sphere(3)] * 2), lambda x, y: x[0] + y[0])
    pair = lambda x, y: -x[:1], lambda x, y, weights: [-weights[0] * np.eye(3)[0], np.zeros(3)]
    result = tgp.AugmentedLagrangian(inequalities=pair, seed=0, verbosity=0).run(problem)
    assert (result.converged, result.cost) == (True, pytest.approx(-1))


def test_constraints_that_cannot_be_met():
    result = tgp.AugmentedLagrangian(inequalities=lambda x: 2 - x[:1], verbosity=0).run(LINEAR)
    assert (result.status, result.constraint_violation) == (tgp.Status.INFEASIBLE, pytest.approx(1))


def test_constraints_in_multistart_and_compare():
    optimizer = tgp.AugmentedLagrangian(inequalities=constraints_3.negative)
    found = tgp.multistart(optimizer, LINEAR, starts=2, seed=0, progress=False)
    [[run]] = tgp.compare([optimizer], LINEAR, seed=0, verbose=False).runs.values()
    assert [found.best.cost, run.cost] == pytest.approx([-5, -5])


def test_diagnose():
    found = tgp.diagnose(problem=PROBLEM, point=SADDLE)
    assert found.is_saddle and found.hessian_error is None
    assert max(found.gradient_norm, found.gradient_error) < 1e-6
    assert [found.lowest_curvature, found.highest_curvature] == pytest.approx([-1, 1], abs=1e-4)
    np.testing.assert_allclose(abs(found.lowest_direction), [1, 0, 0], atol=1e-4)
    assert "saddle" in str(found)
    with pytest.raises(ValueError):
        tgp.diagnose(PROBLEM, 2 * SADDLE)
