"""What users stored with release 0.4.0 opens whole."""

import functools

import numpy as np
import pytest
from matplotlib.figure import Figure

import pymanopt_tgp as tgp
from tests.released import test_pickles
from tests.released.constraints_4 import budget
from tests.released.make_version_1 import START
from tests.released.make_version_3 import LINEAR, presets
from tests.released.make_version_4 import CASES, boxes, listed
from tests.released.test_calls_4 import assert_solves_listed, nearest_in
from tests.released.test_pickles_3 import assert_is_the_preset, stored_again

pytestmark = test_pickles.pytestmark
load = functools.partial(test_pickles.load, folder="version_4")


@pytest.mark.parametrize("index", range(len(presets())))
def test_a_preset_keeps_its_settings_and_runs(index):
    assert_is_the_preset(load("presets")[index], presets()[index])


@pytest.mark.parametrize("name", boxes())
def test_a_box_keeps_its_bounds(name):
    old, (new, nearest) = load("boxes")[name], boxes()[name]
    for box in (old, stored_again(old)):
        assert (type(box), box.dim, str(box)) == (tgp.Box, new.dim, str(new))
        np.testing.assert_array_equal([box.lower, box.upper], [new.lower, new.upper])
        result = tgp.TGP_LBFGS(verbosity=0).run(nearest_in(box))
        np.testing.assert_allclose(result.point, nearest, atol=1e-5)


@pytest.mark.parametrize("name", listed())
def test_an_optimizer_keeps_its_lists_of_constraints(name):
    old = load("listed_optimizers")[name]
    for optimizer in (old, stored_again(old)):
        assert_solves_listed(optimizer.run(LINEAR, initial_point=START), name)


@pytest.mark.parametrize("name", listed())
def test_a_result_keeps_its_lists_of_multipliers_and_needs_no_more_steps(name):
    old = load("listed_results")[name]
    for result in (old, stored_again(old)):
        assert_solves_listed(result, name)
        resumed = listed()[name][0].run(LINEAR, initial_point=result)
        assert_solves_listed(resumed, name)
        assert resumed.iterations == 0


def test_an_unfinished_result_brings_its_penalty_to_a_changed_problem():
    old, optimizer = load("high_penalty"), listed()["inequalities"][0]
    assert old.status is tgp.Status.CALLBACK
    penalty = old.log["iterations"]["penalty"][-1]
    afresh = optimizer.run(LINEAR, initial_point=old.point)
    assert afresh.log["iterations"]["penalty"][1] < penalty
    for result in (old, stored_again(old)):
        resumed = optimizer.run(LINEAR, initial_point=result)
        assert resumed.log["iterations"]["penalty"][1] >= penalty
        assert_solves_listed(resumed, "inequalities")


@pytest.mark.parametrize("name", CASES)
def test_the_states_of_rounds_keep_their_violation(name):
    stored = load("constrained_outcomes")[name]
    violations = [state.constraint_violation for state in stored["states"]]
    assert violations == stored["result"].log["iterations"]["constraint_violation"][1:]


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("file", ["outcomes", "constrained_outcomes"])
class TestOutcomesOnABox:
    @pytest.fixture
    def lowest(self, file, name):
        return pytest.approx(CASES[name][2 if file == "outcomes" else 3])

    def test_a_result_with_its_log(self, file, name, lowest):
        result = load(file)[name]["result"]
        assert (result.status, result.cost) == (tgp.Status.CONVERGED, lowest)
        rows = result.log["iterations"]
        np.testing.assert_allclose(rows["cost"], [CASES[name][0].cost(x) for x in rows["point"]])
        assert repr(stored_again(result)) == repr(result)

    def test_a_partial_result_can_be_resumed(self, file, name, lowest):
        partial = load(file)[name]["partial"]
        assert partial.status is tgp.Status.INTERRUPTED
        optimizer = tgp.TGP_LBFGS(verbosity=0)
        if file == "constrained_outcomes":
            optimizer = tgp.AugmentedLagrangian(inequalities=[budget], verbosity=0)
        assert optimizer.run(CASES[name][0], initial_point=partial).cost == lowest

    def test_what_the_tools_found(self, file, name, lowest):
        stored = load(file)[name]
        [[run]] = stored["compare"].runs.values()
        assert (run.cost, stored["multistart"].best.cost) == (lowest, lowest)
        assert len(stored["compare"].plot(Figure().subplots()).lines) == 1
        assert stored["diagnosis"].gradient_error < 1e-4
        for key in ("multistart", "compare", "diagnosis"):
            assert repr(stored_again(stored[key])) == repr(stored[key])
