"""Constraints as people write them, resumed runs, and problems from applications."""

import dataclasses
import pickle

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt import manifolds as m
from pymanopt.optimizers import SteepestDescent

from benchmarks.problems import applied
from pymanopt_tgp import TGP_LBFGS, Box, Status
from tests.constraints.cases import (
    NONNEGATIVE,
    constrained,
    direction_problem,
    library,
    linear,
    nearest_to,
    over_libraries,
)
from tests.helpers import EVERY, by_autograd, over, ray

TARGET = np.array([-1.0, 0.5, 3.0])
AT_MOST_ONE = (lambda x: x - 1, lambda x, w: w)


def distance_in(name):
    _, constant, make = library(name)
    return make(m.Euclidean(3), lambda x: ((x - constant(TARGET)) ** 2).sum() / 2)


@over_libraries
@pytest.mark.parametrize(
    "bounds",
    [
        [lambda x: -x, lambda x: x - 1],
        [lambda x, low=0: low - x, lambda x, high=1: x - high],
        (NONNEGATIVE, list(AT_MOST_ONE)),
        [lambda x: -x, AT_MOST_ONE],
    ],
    ids=["functions", "with defaults", "pairs", "both"],
)
def test_several_constraints_in_a_list(name, bounds):
    result = constrained(inequalities=bounds).run(distance_in(name))
    assert result.converged
    np.testing.assert_allclose(result.point, [0, 0.5, 1], atol=1e-6)
    assert type(result.inequality_multipliers) is list
    np.testing.assert_allclose(result.inequality_multipliers, [[1, 0, 0], [0, 0, 2]], atol=1e-5)


@pytest.mark.parametrize("gradient", [lambda x, w: -w, lambda *a: -a[-1], lambda x, w=None: -w])
def test_a_pair_in_a_list_is_one_constraint(gradient):
    result = constrained(inequalities=[np.negative, gradient]).run(nearest_to(TARGET))
    np.testing.assert_allclose(result.inequality_multipliers, [1, 0, 0], atol=1e-5)


def test_a_list_of_one_and_items_of_different_shapes():
    optimizer = constrained(
        equalities=[lambda x: x.sum() - 1], inequalities=[lambda x: -x[:2], lambda x: -x[2]]
    )
    result = optimizer.run(distance_in("autograd"))
    np.testing.assert_allclose(result.point, [0, 0, 1], atol=1e-6)
    assert result.equality_multipliers == [pytest.approx(2, abs=1e-5)]
    assert [each.shape for each in result.inequality_multipliers] == [(2,), ()]


@pytest.mark.parametrize("name", ["autograd", "jax", "pytorch", "pair"])
def test_an_entry_of_minus_infinity_is_met(name):
    upper = np.array([np.inf, np.inf, 2])
    if name == "pair":
        problem, bound = nearest_to(TARGET), (lambda x: x - upper, lambda x, w: w)
    else:
        problem, bound = distance_in(name), lambda x: x - library(name)[1](upper)
    result = constrained(inequalities=bound).run(problem)
    assert result.converged
    np.testing.assert_allclose(result.point, [-1, 0.5, 2], atol=1e-6)
    np.testing.assert_allclose(result.inequality_multipliers, [0, 0, 1], atol=1e-5)


def test_a_norm_from_the_origin():
    optimizer = constrained(inequalities=lambda x: anp.linalg.norm(x) - 1)
    result = optimizer.run(distance_in("autograd"), initial_point=np.zeros(3))
    assert result.converged
    np.testing.assert_allclose(result.point, TARGET / np.linalg.norm(TARGET), atol=1e-6)


def test_errors_name_the_item_and_the_entry():
    problem = distance_in("autograd")
    with pytest.raises(ValueError, match=r"inequalities\[1\] is not finite.*entry \[2\] is nan"):
        bounds = [lambda x: -x, lambda x: x + np.array([0, 0, np.nan])]
        constrained(inequalities=bounds).run(problem)
    with pytest.raises((TypeError, ValueError), match=r"autograd\.numpy"):
        constrained(inequalities=lambda x: np.concatenate([-x, x - 1])).run(problem)


def test_a_wrong_gradient_of_a_pair_is_named():
    doubled = (lambda x: x - 1, lambda x, w: 2 * w)
    with pytest.warns(UserWarning, match=r"gradient of inequalities\[1\] disagrees.*100%"):
        constrained(inequalities=[NONNEGATIVE, doubled], max_iterations=0).run(nearest_to(TARGET))


def test_the_callback_sees_the_violation():
    states = []
    constrained(inequalities=NONNEGATIVE, callback=states.append).run(direction_problem())
    assert [s.constraint_violation for s in states] == [max(-s.point.min(), 0) for s in states]
    assert states[0].constraint_violation > 1e-4


def test_a_cost_that_falls_without_end_where_nothing_is_feasible():
    problem = by_autograd(m.Euclidean(2), lambda x: 4 * x[1] - x[0])
    optimizer = constrained(inequalities=linear([[1, -1], [-1, 1]], [-1, 0]))
    result = optimizer.run(problem, initial_point=[1.0, 5.0])
    assert (result.status, result.constraint_violation) == (Status.INFEASIBLE, pytest.approx(0.5))


def test_a_gibbs_energy_needs_its_bounds_in_the_manifold(rng):
    g, atoms = 3 * rng.standard_normal(9), rng.integers(1, 4, (3, 9))

    def run(manifold, **options):
        def energy(n):
            n = anp.ravel(n) + 1e-300
            return anp.sum(n * (g + anp.log(n / anp.sum(n))))

        optimizer = constrained(equalities=lambda n: atoms @ (anp.ravel(n) - 1), **options)
        return optimizer.run(by_autograd(manifold, energy), initial_point=np.ones(9))

    for result in (run(m.Positive(9, 1)), run(Box(0, np.inf, shape=9))):
        assert result.converged
        # At equilibrium, each mole fraction follows from the potentials of its atoms.
        expected = np.exp(-g - result.equality_multipliers @ atoms)
        np.testing.assert_allclose(result.point.ravel() / result.point.sum(), expected, atol=1e-4)
    crossing = run(m.Euclidean(9), inequalities=lambda n: -n)
    assert crossing.converged or "Box or Positive" in crossing.stopping_criterion


@pytest.mark.parametrize("unit", [1e-6, 1, 100, 1e6])
@pytest.mark.parametrize("seed", range(3))
def test_a_radar_code_converges_in_any_unit(unit, seed):
    radar = applied.PROBLEMS["Radar code"]()
    scaled = dataclasses.replace(radar, fused=lambda x: [unit * v for v in radar.fused(x)])
    result = scaled.solve(radar.initial_point(seed))
    assert result.converged
    assert radar.violation(result.point) < 1e-8


def test_a_changed_radar_code_is_not_resumed_under_a_steep_penalty():
    radar, deeper = applied.radar_code(), applied.radar_code(level=0.98e-3)
    firsts = [radar.solve(radar.initial_point(seed)) for seed in range(2, 5)]
    resumed = [deeper.solve(first) for first in firsts]
    assert all(result.converged for result in resumed)
    work = [sum(result.gradient_evaluations for result in runs) for runs in (resumed, firsts)]
    assert work[0] < work[1]


def test_the_kinks_of_nonnegative_low_rank_are_not_taken_for_noise():
    problem = applied.PROBLEMS["Nonnegative low rank"]()
    result = problem.solve(problem.start)
    assert result.converged and result.gradient_norm < 1e-6
    assert result.gradient_evaluations < 3500  # It varies from 800 to 2,000 with rounding.
    assert problem.solve(result).gradient_evaluations <= 200


@over(EVERY)
def test_every_optimizer_resumes_from_a_result(make):
    for earlier in (make(max_iterations=3), SteepestDescent(max_iterations=3, verbosity=0)):
        first = earlier.run(ray(10))
        resumed, plain = (make().run(ray(10), initial_point=x) for x in (first, first.point))
        np.testing.assert_array_equal(resumed.point, plain.point)


class TestAResumedConstrainedRun:
    @pytest.fixture
    def case(self, rng):
        target = rng.standard_normal(30)
        constraints = {"equalities": linear(np.ones((1, 30)), 1), "inequalities": [NONNEGATIVE]}
        return target, constraints, constrained(**constraints).run(nearest_to(target))

    def test_is_done_at_once_also_from_a_pickle(self, case):
        target, constraints, first = case
        for start in (first, pickle.loads(pickle.dumps(first))):
            again = constrained(**constraints).run(nearest_to(target), initial_point=start)
            assert (again.converged, again.iterations) == (True, 0)
            assert again.gradient_evaluations <= 5
            np.testing.assert_array_equal(again.equality_multipliers, first.equality_multipliers)

    def test_goes_on_to_a_tighter_tolerance(self, case):
        target, constraints, first = case
        tight = constrained(constraint_tolerance=1e-13, min_gradient_norm=1e-10, **constraints)
        again = tight.run(nearest_to(target), initial_point=first)
        assert again.converged
        assert (again.constraint_violation <= 1e-13, again.gradient_norm < 1e-10) == (True, True)

    @pytest.mark.parametrize("change", ["cost", "constraint"])
    def test_follows_a_changed_problem(self, case, change):
        target, constraints, first = case
        if change == "cost":
            target = target + 1e-3 * np.cos(np.arange(30))
        else:
            constraints["equalities"] = linear(np.ones((1, 30)), 1.001)
        optimizer = constrained(log_verbosity=1, **constraints)
        warm, cold = (optimizer.run(nearest_to(target), initial_point=x) for x in (first, None))
        assert warm.converged and warm.iterations < cold.iterations
        np.testing.assert_allclose(warm.point, cold.point, atol=1e-6)

    def test_takes_up_a_partial_result_with_its_penalty(self, case):
        target, constraints, first = case

        def interrupt(state):
            if state.constraint_violation < 1e-4:
                raise KeyboardInterrupt

        options = constraints | {"log_verbosity": 1}
        with pytest.raises(KeyboardInterrupt) as caught:
            constrained(callback=interrupt, **options).run(nearest_to(target))
        partial = caught.value.partial_result
        again = constrained(**options).run(nearest_to(target), initial_point=partial)
        assert again.converged and again.iterations < first.iterations
        rows = again.log["iterations"]
        assert rows["gradient_norm"][0] == pytest.approx(partial.gradient_norm)
        assert rows["penalty"][1] >= partial.log["iterations"]["penalty"][-1]

    def test_refuses_multipliers_of_another_shape(self, case):
        target, constraints, first = case
        for changed in ({"equalities": None}, {"equalities": linear(np.eye(2, 30), 0)}):
            with pytest.raises(ValueError, match=r"multipliers.*shapes.*equalities"):
                constrained(**constraints | changed).run(nearest_to(target), initial_point=first)
        assert TGP_LBFGS(verbosity=0).run(nearest_to(target), initial_point=first).converged
