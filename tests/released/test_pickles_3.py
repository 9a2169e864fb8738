"""What users stored with release 0.3.0 opens whole."""

import functools
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import pymanopt_tgp as tgp
from tests.released import test_pickles
from tests.released.constraints_3 import BOUNDS
from tests.released.make_version_1 import PROBLEM, START, logged_run
from tests.released.make_version_3 import CASES, LIMITS, LINEAR, constrained_optimizers, presets
from tests.released.test_calls_3 import ROUND_COLUMNS, SADDLE
from tests.released.test_pickles_2 import assert_holds, assert_is_whole

pytestmark = test_pickles.pytestmark
load = functools.partial(test_pickles.load, folder="version_3")
# The lowest cost of each case under its bound.
BOUNDED = {"Sphere": 1.64, "Product": 1, "FixedRankEmbedded": 6, "stack": -3.6}


def stored_again(value):
    return pickle.loads(pickle.dumps(value))


def assert_is_the_preset(old, new):
    assert type(old) is type(new)
    for optimizer in (old, stored_again(old)):
        for keyword in ("jit=True", "jit=False", "leave_saddles=True", "max_iterations=300"):
            assert (keyword in repr(optimizer)) == (keyword in repr(new))
        result = logged_run(optimizer)
        assert (result.converged, result.cost) == (True, pytest.approx(0.5))
        lowest = 0.5 if "leave_saddles=True" in repr(new) else 1
        assert optimizer.run(PROBLEM, initial_point=SADDLE).cost == pytest.approx(lowest)


@pytest.mark.parametrize("index", range(len(presets())))
def test_a_preset_keeps_its_settings_and_runs(index):
    assert_is_the_preset(load("presets")[index], presets()[index])


@pytest.mark.parametrize("name", constrained_optimizers())
def test_an_augmented_lagrangian_keeps_its_constraints(name):
    old, (_, minimum) = load("constrained_optimizers")[name], constrained_optimizers()[name]
    assert type(old) is tgp.AugmentedLagrangian
    for optimizer in (old, stored_again(old)):
        result = optimizer.run(LINEAR, initial_point=START)
        assert result.converged
        np.testing.assert_allclose(result.point, minimum, atol=1e-5)


def test_an_augmented_lagrangian_keeps_its_settings_and_inner_optimizer():
    optimizer = load("constrained_optimizers")["everything"]
    assert all(text in repr(optimizer) for text in ("TGP_Newton", "kappa=0.2", "jit=False"))
    now = optimizer.run(LINEAR, initial_point=START)
    for result in (now, load("constrained_results")["everything"]):
        assert_holds(result.log["stopping_criteria"], LIMITS | {"constraint_tolerance": 1e-7})
        np.testing.assert_allclose(result.equality_multipliers, [-0.5], atol=1e-4)
        np.testing.assert_allclose(result.inequality_multipliers, [0, 1, 0], atol=1e-4)


def test_an_infeasible_result():
    result = load("constrained_results")["infeasible"]
    assert (result.status, result.converged) == (tgp.Status.INFEASIBLE, False)
    assert result.constraint_violation == pytest.approx(1)


def test_the_diagnosis_of_a_saddle():
    found = load("saddle")
    assert found.is_saddle and "saddle" in repr(found)
    assert [found.lowest_curvature, found.highest_curvature] == pytest.approx([-2, 2])
    assert max(found.gradient_norm, found.gradient_error, found.hessian_error) < 1e-4
    np.testing.assert_allclose(abs(found.lowest_direction), [1, 0, 0], atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_result_with_its_log(name):
    problem, _, lowest = CASES[name]
    stored = load("outcomes")[name]
    assert_is_whole(stored["result"], problem, lowest)
    assert not stored["diagnosis"].is_saddle


@pytest.mark.parametrize("name", CASES)
def test_a_constrained_result_with_its_log(name):
    result = load("constrained_outcomes")[name]["result"]
    assert isinstance(result, tgp.TGPResult)
    assert (result.converged, result.cost) == (True, pytest.approx(BOUNDED[name]))
    assert result.constraint_violation < 1e-7 and result.equality_multipliers is None
    assert result.inequality_multipliers.min() > 0
    rows = result.log["iterations"]
    assert {len(rows[column]) for column in ROUND_COLUMNS} == {len(rows["round"])}
    np.testing.assert_allclose(rows["cost"], [CASES[name][0].cost(x) for x in rows["point"]])
    assert repr(stored_again(result)) == repr(result)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("file", ["outcomes", "constrained_outcomes"])
class TestOutcomes:
    @pytest.fixture
    def lowest(self, file, name):
        return pytest.approx(CASES[name][2] if file == "outcomes" else BOUNDED[name])

    def test_a_partial_result_can_be_resumed(self, file, name, lowest):
        problem, partial = CASES[name][0], load(file)[name]["partial"]
        assert (partial.status, partial.converged) == (tgp.Status.INTERRUPTED, False)
        assert problem.cost(partial.point) == pytest.approx(partial.cost)
        optimizer = tgp.TGP_LBFGS(verbosity=0)
        if file == "constrained_outcomes":
            optimizer = tgp.AugmentedLagrangian(inequalities=BOUNDS[name], verbosity=0)
        assert optimizer.run(problem, initial_point=partial.point).cost == lowest

    def test_the_states_that_a_callback_kept(self, file, name):
        stored = load(file)[name]
        rows, states = stored["result"].log["iterations"], stored["states"]
        for key in ("iteration", "cost", "gradient_norm"):
            assert [getattr(state, key) for state in states] == rows[key][-len(states) :]
        assert CASES[name][0].cost(states[0].point) == pytest.approx(states[0].cost)
        assert states[0].step_size > 0
        assert repr(stored_again(states[0])) == repr(states[0])

    def test_what_multistart_found(self, file, name, lowest):
        found = load(file)[name]["multistart"]
        assert (found.best.cost, len(found.results), found.failures) == (lowest, 1, [])
        assert found.distinct_costs == [(lowest, 1)]
        assert repr(stored_again(found)) == repr(found)

    def test_what_compare_measured(self, file, name, lowest):
        comparison = load(file)[name]["compare"]
        [(label, [run])] = comparison.runs.items()
        assert (run.cost, run.result.cost) == (lowest, lowest)
        assert label in repr(comparison)
        assert len(comparison.plot(Figure().subplots()).lines) == 1

    def test_what_diagnose_found(self, file, name):
        found = load(file)[name]["diagnosis"]
        assert found.gradient_error < 1e-4
        assert found.lowest_curvature <= found.highest_curvature
        assert repr(stored_again(found)) == repr(found)
