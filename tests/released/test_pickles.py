"""What users stored with release 0.1.0 opens whole."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import pymanopt_tgp as tgp
from tests.released.make_version_1 import PROBLEM, START, logged_run, optimizers, third_cost
from tests.zoo import distance_problem

# They were written with numpy 1.24, whose pickles every later numpy opens.
pytestmark = pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")


def load(name, folder="version_1"):
    return pickle.loads((Path(__file__).parent / folder / f"{name}.pickle").read_bytes())


def modules_named_by(value):
    named = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(value))).load()
    return {module for module in named if module.startswith("pymanopt_tgp")}


@pytest.mark.parametrize("name", optimizers())
def test_an_optimizer_keeps_its_settings_and_runs(name):
    old, new = load("optimizers")[name], optimizers()[name]
    assert type(old) is type(new)
    new._max_iterations = min(new._max_iterations, 1000)  # An old pickle keeps the old default.
    results = [logged_run(optimizer) for optimizer in (old, new, pickle.loads(pickle.dumps(old)))]
    for result in results:
        assert result.converged
        assert result.cost == pytest.approx(0.5)
        if not name.startswith("LBFGS"):  # Its steps depend on the learnt scaling of the release.
            assert third_cost(result) == pytest.approx(load("third_costs")[name])
        assert result.log["iterations"]["cost"] == results[0].log["iterations"]["cost"]
        assert result.log["stopping_criteria"] == results[0].log["stopping_criteria"]


def test_a_scaling_on_projectors():
    problem = distance_problem(tgp.ProjectorGrassmann(3, 1), np.diag([1.0, 0, 0]))
    assert load("grassmann").run(problem).cost == pytest.approx(0, abs=1e-10)


def test_a_result_with_its_log():
    result = load("result")
    assert type(result) is tgp.TGPResult
    assert (result.status, result.converged) == (tgp.Status.CONVERGED, True)
    np.testing.assert_allclose(np.abs(result.point), [1, 0, 0], atol=1e-6)
    rows, parameters = result.log["iterations"], result.log["optimizer_parameters"]
    assert rows["iteration"] == list(range(result.iterations + 1))
    np.testing.assert_allclose(rows["cost"], [PROBLEM.cost(x) for x in rows["point"]])
    assert (parameters["step_rule"].max_backtracks, parameters["memory"]) == (50, None)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_what_multistart_found():
    found = load("multistart")
    assert [run.cost for run in found.results] == pytest.approx([0.5, 1])
    assert found.best is found.results[0]
    assert [count for _, count in found.distinct_costs] == [1, 1]
    assert [(failure.index, "zero" in failure.error) for failure in found.failures] == [(1, True)]
    assert "2 runs finished, 1 failed" in repr(found)
    assert "CONVERGED" in repr(found.best)


def test_what_compare_measured():
    comparison = load("compare")
    [ours], [theirs], [failed] = comparison.runs.values()
    assert (ours.cost, theirs.cost) == pytest.approx((0.5, 0.5))
    assert ours.result.gradient_evaluations == ours.gradient_evaluations == len(ours.curve)
    assert isinstance(failed.error, NotImplementedError)
    assert "TrustRegions failed" in repr(comparison)
    assert len(comparison.plot(Figure().subplots()).lines) == 3


def test_new_pickles_name_no_inner_module():
    with pytest.warns(UserWarning, match="1 of 2 starts failed"):
        found = tgp.multistart(tgp.TGP_F(0.3), PROBLEM, [START, np.zeros(3)], progress=False)
    comparison = tgp.compare(optimizers(), PROBLEM, [START], verbose=False)
    assert modules_named_by([optimizers(), found, comparison]) == {"pymanopt_tgp"}
