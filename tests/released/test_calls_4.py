"""Calls written for release 0.4.0: every public name and argument that it added."""

import numpy as np
import pytest
from pymanopt.optimizers import SteepestDescent

import pymanopt_tgp as tgp
from tests.helpers import EVERY, SEARCHING, by_autograd, over
from tests.released.constraints_3 import negative
from tests.released.constraints_4 import budget, cap
from tests.released.make_version_1 import PROBLEM, START
from tests.released.make_version_3 import LINEAR
from tests.released.make_version_4 import CASES, TARGET, boxes, listed

ON_BOX = CASES["Box"][0]


def nearest_in(box):
    return by_autograd(box, lambda x: ((x - TARGET) ** 2).sum())


def assert_solves_listed(result, name):
    _, minimum, *multipliers = listed()[name]
    assert result.converged
    np.testing.assert_allclose(result.point, minimum, atol=1e-5)
    found = result.equality_multipliers, result.inequality_multipliers
    for given, expected in zip(found, multipliers, strict=True):
        assert type(given) is type(expected)  # A list, or None.
        if expected is not None:
            np.testing.assert_allclose(given, expected, atol=1e-4)


def test_a_box_with_all_its_keywords():
    assert "Box" in tgp.__all__
    box = tgp.Box(lower=[0, -np.inf, 1], upper=1, shape=(2, 3))
    assert (box.dim, box.random_point().shape) == (4, (2, 3))
    with pytest.raises(ValueError):
        tgp.Box(1, 0)


@over(EVERY)
@pytest.mark.parametrize("name", boxes())
def test_each_preset_on_a_box(make, name):
    box, nearest = boxes()[name]
    result = make(seed=0).run(nearest_in(box))
    assert result.converged
    np.testing.assert_allclose(result.point, nearest, atol=1e-5)


def test_a_start_outside_a_box_is_clipped():
    with pytest.warns(UserWarning):
        result = tgp.TGP_A(max_iterations=0, verbosity=0).run(ON_BOX, initial_point=TARGET)
    assert (result.point.tolist(), result.gradient_norm) == ([1, 0, 0.5], 0)


def test_a_box_in_the_tools():
    found = tgp.multistart(tgp.TGP_LBFGS(), ON_BOX, starts=2, seed=0, progress=False)
    comparison = tgp.compare([tgp.TGP_A(), SteepestDescent()], ON_BOX, [START], verbose=False)
    [ours], [theirs] = comparison.runs.values()
    assert [found.best.cost, ours.cost, theirs.cost] == pytest.approx([2, 2, 2])
    diagnosis = tgp.diagnose(ON_BOX, [1, 0, 0.5])
    assert (diagnosis.gradient_norm, diagnosis.is_saddle) == (0, False)


@over(SEARCHING)
@pytest.mark.parametrize("name", CASES)
def test_constraints_on_a_box(make, name):
    problem, start, _, lowest = CASES[name]
    optimizer = tgp.AugmentedLagrangian(make(), inequalities=budget, verbosity=0)
    result = optimizer.run(problem, initial_point=start)
    assert (result.converged, result.cost) == (True, pytest.approx(lowest))
    np.testing.assert_allclose(result.inequality_multipliers, [0.6], atol=1e-4)


@pytest.mark.parametrize("name", listed())
def test_lists_of_constraints(name):
    assert_solves_listed(listed()[name][0].run(LINEAR, initial_point=START), name)


def test_a_callback_sees_the_violation():
    states = []
    optimizer = tgp.AugmentedLagrangian(inequalities=negative, callback=states.append, verbosity=0)
    optimizer.run(LINEAR, initial_point=START)
    violations = [max(0, *negative(state.point)) for state in states]
    assert [state.constraint_violation for state in states] == pytest.approx(violations)
    assert max(violations) > 0


@over(EVERY)
def test_a_result_stands_for_its_point(make):
    first = make(max_iterations=1).run(PROBLEM, initial_point=START)
    again = make(max_iterations=0).run(PROBLEM, initial_point=first)
    np.testing.assert_allclose(again.point, first.point, atol=1e-15)


def test_a_constrained_result_resumes_its_run():
    loose = {"constraint_tolerance": 1e-4, "min_gradient_norm": 1e-4}
    constraints = {"inequalities": [negative, cap], "verbosity": 0}
    rough = tgp.AugmentedLagrangian(**loose, **constraints).run(LINEAR, initial_point=START)
    optimizer = tgp.AugmentedLagrangian(**constraints)
    accurate = optimizer.run(LINEAR, initial_point=rough)
    assert_solves_listed(accurate, "inequalities")
    assert accurate.constraint_violation <= 1e-8
    assert optimizer.run(LINEAR, initial_point=accurate).iterations == 0
    with pytest.raises(ValueError):
        tgp.AugmentedLagrangian(inequalities=negative).run(LINEAR, initial_point=accurate)
