"""How a constrained run ends: tolerances, infeasible and unbounded problems, and limits."""

import itertools
import time

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Euclidean, Sphere

from pymanopt_tgp import TGP_LBFGS, Status, fused_problem
from tests.constraints.cases import (
    DIRECTION,
    NONNEGATIVE,
    A,
    constrained,
    direction_problem,
    linear,
    nearest_to,
)
from tests.helpers import SEARCHING, by_autograd, by_hand, flat_start, over, unit


def assert_describes_its_point(result):
    """For the nonnegative direction."""
    x, multipliers = result.point, result.inequality_multipliers
    assert result.cost == -A @ x
    assert result.constraint_violation == max(-x.min(), 0)
    gradient = Sphere(5).projection(x, -A - multipliers)
    assert result.gradient_norm == pytest.approx(np.linalg.norm(gradient), abs=1e-12)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-12])
def test_converged_means_feasible_stationary_and_complementary(tolerance):
    options = {"constraint_tolerance": tolerance, "min_gradient_norm": tolerance}
    result = constrained(inequalities=NONNEGATIVE, **options).run(direction_problem())
    assert result.converged
    assert_describes_its_point(result)
    assert max(result.constraint_violation, result.gradient_norm) <= tolerance
    assert result.inequality_multipliers.min() >= 0
    assert result.point[result.inequality_multipliers > 0].max() <= tolerance


def test_looser_tolerances_take_less_work():
    loose = {"constraint_tolerance": 1e-2, "min_gradient_norm": 1e-2}
    runs = (
        constrained(inequalities=NONNEGATIVE, **o).run(direction_problem()) for o in (loose, {})
    )
    assert next(runs).cost_evaluations < next(runs).cost_evaluations


def test_the_tolerance_of_the_inner_optimizer_is_the_default():
    optimizer = constrained(TGP_LBFGS(min_gradient_norm=1e-11), inequalities=NONNEGATIVE)
    result = optimizer.run(direction_problem())
    assert result.converged
    assert result.gradient_norm < 1e-11


@pytest.mark.parametrize("options", [{"constraint_tolerance": 1e-30}, {"min_gradient_norm": 0}])
def test_a_tolerance_below_rounding_is_a_precision_limit(options, rng):
    B, b = rng.standard_normal((10, 20)), rng.standard_normal(10)
    result = constrained(equalities=linear(B, b), **options).run(nearest_to(np.zeros(20)))
    assert result.status is Status.PRECISION_LIMIT
    np.testing.assert_allclose(result.point, np.linalg.pinv(B) @ b, atol=1e-7)
    assert result.cost_evaluations < 5000


@over(SEARCHING)
@pytest.mark.parametrize("size", [1e-8, 1.0, 1e8])
def test_a_bound_that_misses_the_sphere_is_infeasible(make, size):
    optimizer = constrained(make(), inequalities=linear(-size * np.eye(1, 5), -2 * size))
    result = optimizer.run(direction_problem())
    assert result.status is Status.INFEASIBLE
    assert not result.converged
    assert "not feasible" in result.stopping_criterion
    np.testing.assert_allclose(result.point, np.eye(5)[0], atol=1e-4)
    assert result.constraint_violation == pytest.approx(size)
    assert result.cost == -A @ result.point
    assert result.cost_evaluations < 500


@pytest.mark.parametrize("gap", [1e-5, 1.0, 1e5])
def test_contradicting_equalities_end_between_them(gap):
    result = constrained(equalities=linear([[1, 0], [1, 0]], [0, 2 * gap])).run(nearest_to([5, 5]))
    assert result.status is Status.INFEASIBLE
    assert result.constraint_violation == pytest.approx(gap, rel=1e-4)


def test_many_bounds_that_miss_the_sphere_end_at_the_least_infeasible_point(rng):
    a = rng.standard_normal(50)
    problem = by_hand(Sphere(50), lambda x: a @ x, lambda x: a)
    result = constrained(inequalities=(lambda x: 1 - x, lambda x, w: -w)).run(problem)
    assert result.status is Status.INFEASIBLE
    np.testing.assert_allclose(result.point, flat_start(50), atol=1e-5)


@pytest.mark.parametrize("bound", [lambda x: x @ x + 1, lambda x: 0 * x[0] + 1])
def test_a_constraint_that_is_positive_everywhere(bound):
    problem = by_autograd(Euclidean(2), lambda x: anp.sum((x - 1) ** 2))
    result = constrained(inequalities=bound).run(problem)
    assert result.status is Status.INFEASIBLE
    assert result.constraint_violation == pytest.approx(1)


def test_a_run_from_a_feasible_start_never_ends_infeasible():
    """The cost pulls the first round over a ridge, to a local minimum of the violation at 3."""
    problem = by_autograd(Euclidean(1), lambda x: -100 * anp.tanh(x[0] - 2) + x[0] ** 2 / 10)
    optimizer = constrained(inequalities=lambda x: x**2 * (x - 3) ** 2 + x / 2 - 0.5)
    result = optimizer.run(problem, initial_point=np.zeros(1))
    assert result.converged
    roots = np.roots([1, -6, 9, 0.5, -0.5])
    assert result.point == pytest.approx(roots[np.isreal(roots)].real.max(), abs=1e-6)


@over(SEARCHING)
@pytest.mark.parametrize("cost", [lambda x: -(x**4), lambda x: -anp.exp(5 * x), lambda x: -(x**3)])
def test_an_unbounded_subproblem_raises_the_penalty(make, cost):
    problem = by_autograd(Euclidean(1), lambda x: cost(x[0]))
    optimizer = constrained(make(), inequalities=lambda x: x - 3, log_verbosity=1)
    result = optimizer.run(problem, initial_point=np.array([0.1]))
    assert result.converged
    assert result.point == pytest.approx(3, abs=1e-6)
    log = result.log["iterations"]
    assert log["point"][1] == log["point"][0]
    assert log["penalty"][2] > log["penalty"][1]


def test_a_pole_outside_the_feasible_set():
    problem = by_autograd(Euclidean(1), lambda x: -1 / anp.abs(x[0]))
    optimizer = constrained(inequalities=lambda x: 0.01 - x)
    result = optimizer.run(problem, initial_point=np.array([5.0]))
    assert result.converged
    assert result.point == pytest.approx(0.01, abs=1e-7)


def test_a_problem_that_is_itself_unbounded_ends_soon():
    problem = by_hand(Euclidean(2), lambda x: -x[0], lambda x: np.array([-1.0, 0]))
    result = constrained(inequalities=NONNEGATIVE).run(problem)
    assert result.status is Status.NON_FINITE
    assert "may have no minimum" in result.stopping_criterion
    assert result.iterations < 2000


@pytest.mark.parametrize("wrong", [lambda x, w: w, lambda x, w: -np.roll(w, 1)])
def test_a_wrong_gradient_of_a_constraint_is_blamed(wrong):
    with pytest.warns(UserWarning, match="gradient of inequalities disagrees"):
        result = constrained(inequalities=(np.negative, wrong)).run(direction_problem())
    assert result.status in (Status.LINE_SEARCH_FAILED, Status.WRONG_GRADIENT)


@pytest.mark.parametrize("limit", [0, 1, 5, 12])
def test_the_limit_on_steps_holds_for_the_whole_run(limit):
    result = constrained(inequalities=NONNEGATIVE, max_iterations=limit).run(direction_problem())
    assert (result.status, result.iterations) == (Status.MAX_ITERATIONS, limit)
    assert_describes_its_point(result)


@pytest.mark.parametrize("offset", [0, 2], ids=["feasible", "infeasible"])
def test_the_limit_on_evaluations_holds_for_the_whole_run(offset):
    calls = []
    problem = by_hand(Sphere(5), lambda x: calls.append(1) or -A @ x, lambda x: -A)
    bound = (lambda x: offset - x, lambda x, w: -w)
    needed = constrained(inequalities=bound).run(problem).cost_evaluations
    assert needed == len(calls)
    for limit in [1, 2, 3, *range(4, needed - 10, 3)]:
        calls.clear()
        result = constrained(inequalities=bound, max_cost_evaluations=limit).run(problem)
        assert result.cost_evaluations == len(calls) <= limit
        assert result.cost == -A @ result.point
        # The limit may cut off no more than a second look at the violation.
        assert result.status in (Status.MAX_COST_EVALUATIONS, offset and Status.INFEASIBLE)


def test_the_limit_on_time_holds_for_the_whole_run(monkeypatch):
    calls = []
    monkeypatch.setattr(time, "perf_counter", lambda: float(len(calls)))
    problem = by_hand(Sphere(5), lambda x: calls.append(1) or -A @ x, lambda x: -A)
    result = constrained(inequalities=NONNEGATIVE, max_time=25).run(problem)
    assert result.status is Status.MAX_TIME
    assert 25 <= result.time < 32


def test_a_short_step_ends_the_run():
    result = constrained(inequalities=NONNEGATIVE, min_step_size=1e-3).run(direction_problem())
    assert result.status is Status.MIN_STEP_SIZE
    assert result.step_size < 1e-3


@pytest.mark.parametrize("error", [KeyboardInterrupt, NameError])
@pytest.mark.parametrize("again", [False, True])
def test_an_exception_leaves_a_partial_result(error, again):
    for due in range(3, 40, 4):
        counter = itertools.count(1)

        def cost(x, counter=counter, due=due):
            if (count := next(counter)) == due or (again and count > due):
                raise error
            return -A @ x

        with pytest.raises(error) as caught:
            constrained(inequalities=NONNEGATIVE).run(by_hand(Sphere(5), cost, lambda x: -A))
        partial = caught.value.partial_result
        assert partial.status is Status.INTERRUPTED
        assert_describes_its_point(partial)
    assert np.linalg.norm(partial.point - DIRECTION) < 0.1


def stop(state):
    raise StopIteration


@pytest.mark.parametrize("callback", [lambda state: True, stop])
def test_either_callback_ends_the_run(callback):
    for options in ({"callback": callback}, {"optimizer": TGP_LBFGS(callback=callback)}):
        optimizer = constrained(inequalities=NONNEGATIVE, **options)
        result = optimizer.run(direction_problem(), initial_point=unit(-A))
        assert result.status is Status.CALLBACK
        assert_describes_its_point(result)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("manifold", [Euclidean(3), Sphere(3)], ids=str)
def test_a_gradient_that_vanishes_at_the_wrong_point_is_blamed(manifold, seed):
    a = np.array([3.0, -1, 4])
    problem = fused_problem(manifold, lambda x: ((x - a) @ (x - a), 2 * (x - a) + [0.3, 0, 0.1]))
    result = constrained(inequalities=NONNEGATIVE, seed=seed).run(problem)
    assert result.status in (Status.LINE_SEARCH_FAILED, Status.WRONG_GRADIENT)
