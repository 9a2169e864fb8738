"""`multistart` and `compare` with `AugmentedLagrangian`."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Sphere

from pymanopt_tgp import TGP_LBFGS, AugmentedLagrangian, TGP_Newton, compare, multistart
from tests.constraints.cases import DIRECTION, NONNEGATIVE, A, direction_problem
from tests.helpers import by_autograd, unit


def test_multistart_finds_one_minimum_and_is_repeatable(capsys):
    optimizer = AugmentedLagrangian(TGP_LBFGS(explore=True), inequalities=NONNEGATIVE)
    first, second = (
        multistart(optimizer, direction_problem(), 4, seed=1, progress=False) for _ in range(2)
    )
    assert first.distinct_costs == second.distinct_costs == [(pytest.approx(-A @ DIRECTION), 4)]
    assert capsys.readouterr().out == ""


def test_a_loose_constraint_tolerance_does_not_split_one_minimum():
    optimizer = AugmentedLagrangian(inequalities=NONNEGATIVE, constraint_tolerance=1e-3)
    found = multistart(optimizer, direction_problem(), 6, seed=1, progress=False)
    assert len(found.distinct_costs) == 1


def test_multistart_in_worker_processes():
    problem = by_autograd(Sphere(5), lambda x: -anp.dot(A, x))
    optimizer = AugmentedLagrangian(inequalities=lambda x: -x)
    found = multistart(optimizer, problem, 2, n_jobs=2, progress=False)
    np.testing.assert_allclose(found.best.point, DIRECTION, atol=1e-6)


def test_multistart_prefers_a_feasible_point_and_then_the_least_infeasible():
    optimizer = AugmentedLagrangian(inequalities=NONNEGATIVE, max_iterations=0)
    starts = [unit(A), unit([1, -0.1, 1, 0, 0]), np.eye(5)[3]]  # By rising cost.
    found = multistart(optimizer, direction_problem(), starts, progress=False)
    assert found.best is found.results[2]
    assert found.distinct_costs == [(4.0, 1)]
    assert repr(found).endswith("2  infeasible")
    found = multistart(optimizer, direction_problem(), starts[:2], progress=False)
    assert found.best is found.results[1]


def test_compare_reports_the_lagrangian_and_shows_no_cost_of_an_infeasible_point():
    problem = by_autograd(Sphere(5), lambda x: -anp.dot(A, x))
    optimizers = {
        "newton": AugmentedLagrangian(TGP_Newton(), inequalities=lambda x: -x),
        "cut": AugmentedLagrangian(inequalities=lambda x: -x, max_iterations=0),
        "free": TGP_LBFGS(),
    }
    comparison = compare(optimizers, problem, [unit(A)], verbose=False)
    (run,) = comparison.runs["newton"]
    assert run.cost == pytest.approx(-A @ DIRECTION)
    assert run.curve[-1][1] == run.gradient_norm < 1e-6
    assert run.cost_evaluations == run.result.cost_evaluations
    header, newton, cut, free, note = repr(comparison).splitlines()
    assert header.endswith("Violation")
    assert "infeasible" in cut
    assert "infeasible" not in newton
    assert free.endswith("-")
    assert note == "cut ended infeasible on 1 of 1 starts"
