"""What users stored with release 0.2.0 opens whole."""

import functools
import pickle

import numpy as np
import pytest
import scipy.linalg
from matplotlib.figure import Figure

import pymanopt_tgp as tgp
from tests.helpers import by_autograd
from tests.released import test_pickles
from tests.released.make_version_1 import START, logged_run, third_cost
from tests.released.make_version_2 import CASES, B, optimizers
from tests.zoo import distance_problem

pytestmark = test_pickles.pytestmark
load = functools.partial(test_pickles.load, folder="version_2")
# A later release may change the steps of these, and the settings that the user left out.
ADAPTIVE = tgp.TGP_LBFGS, tgp.TGP_Newton


def assert_holds(found, stored):
    """Each stored setting is found. A hook is compared by its class."""
    for key, value in stored.items():
        if key == "step_rule":
            assert_holds(vars(found[key]), vars(value))
        elif isinstance(value, int | float | str | None):
            assert found[key] == value, key
        else:
            assert type(found[key]) is type(value), key


def assert_is_whole(result, problem, lowest):
    assert type(result) is tgp.TGPResult
    assert (result.status, result.converged) == (tgp.Status.CONVERGED, True)
    assert result.cost == pytest.approx(lowest)
    assert problem.cost(result.point) == pytest.approx(lowest)
    rows = result.log["iterations"]
    assert rows["iteration"] == list(range(result.iterations + 1))
    assert {len(column) for column in rows.values()} == {result.iterations + 1}
    np.testing.assert_allclose(rows["cost"], [problem.cost(x) for x in rows["point"]])
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize("name", optimizers())
def test_an_optimizer_keeps_its_settings_and_runs(name):
    old, new, then = load("optimizers")[name], optimizers()[name], load("results")[name]
    assert type(old) is type(new)
    assert str(old) == then.log["optimizer"]
    for now in map(logged_run, (old, pickle.loads(pickle.dumps(old)))):
        assert (now.converged, now.cost) == (True, pytest.approx(0.5))
        assert_holds(now.log["optimizer_parameters"], then.log["optimizer_parameters"])
        limits = dict(then.log["stopping_criteria"])
        if type(old) not in ADAPTIVE:
            assert third_cost(now) == pytest.approx(third_cost(then))
        elif limits["max_iterations"] == 1000:  # The default of that release.
            assert now.log["stopping_criteria"]["max_iterations"] >= limits.pop("max_iterations")
        assert_holds(now.log["stopping_criteria"], limits)


def test_newton_with_all_its_keywords_runs_like_a_new_one():
    old, new = (
        logged_run(source["Newton with keywords"]) for source in (load("optimizers"), optimizers())
    )
    assert old.log["iterations"]["cost"] == new.log["iterations"]["cost"]
    assert_holds(old.log["optimizer_parameters"], {"kappa": 0.3, "theta": 0.8, "seed": 3})


def test_a_given_tolerance_stays_absolute_and_the_default_relative():
    """Both are 1e-6, which the gradient of this problem is below everywhere."""
    problem, stored = tgp.problems.eigenvalue(1e-12 * np.diag([1.0, 2, 3])), load("tolerances")
    assert len(stored["given"]) == 6
    for given, default in zip(stored["given"], stored["default"], strict=True):
        at_once, solved = (one.run(problem, initial_point=START) for one in (given, default))
        assert (at_once.converged, at_once.iterations) == (True, 0)
        assert (solved.converged, 1e12 * solved.cost) == (True, pytest.approx(0.5))


@pytest.mark.parametrize("name", CASES)
class TestOutcomes:
    def test_a_result_with_its_log_can_be_resumed(self, name):
        problem, _, lowest = CASES[name]
        result = load("outcomes")[name]["result"]
        assert_is_whole(result, problem, lowest)
        assert result.log["iterations"]["method"][-1] == "L-BFGS"
        again = tgp.TGP_LBFGS(verbosity=0).run(problem, initial_point=result.point)
        assert (again.converged, again.cost) == (True, pytest.approx(lowest))

    def test_the_states_that_a_callback_kept(self, name):
        stored = load("outcomes")[name]
        rows, states = stored["result"].log["iterations"], stored["states"]
        for key in ("iteration", "cost", "gradient_norm", "step_size"):
            assert [getattr(state, key) for state in states] == rows[key][1:]
        assert CASES[name][0].cost(states[0].point) == pytest.approx(states[0].cost)

    def test_what_multistart_found(self, name):
        problem, _, lowest = CASES[name]
        found = load("outcomes")[name]["multistart"]
        assert_is_whole(found.best, problem, lowest)
        assert found.distinct_costs == [(found.best.cost, 1)]
        [failure] = found.failures
        assert (failure.index, failure.partial_result) == (1, None)
        assert failure.error.startswith("ValueError") and failure.error in failure.traceback
        assert "1 runs finished, 1 failed" in repr(found)

    def test_what_compare_measured(self, name):
        problem, _, lowest = CASES[name]
        comparison = load("outcomes")[name]["compare"]
        [lbfgs], [newton], [theirs] = comparison.runs.values()
        for run in (lbfgs, newton):
            assert_is_whole(run.result, problem, lowest)
            assert run.hessian_evaluations == run.result.hessian_evaluations
        assert newton.hessian_evaluations > 0 or name == "FixedRankEmbedded"
        assert theirs.cost == pytest.approx(lowest)
        assert "TGP_Newton" in repr(comparison)
        assert len(comparison.plot(Figure().subplots()).lines) == 3


def test_a_comparison_keeps_an_error():
    comparison = load("failed_comparison")
    assert isinstance(comparison.runs["TrustRegions"][0].error, NotImplementedError)
    assert "TrustRegions failed" in repr(comparison)


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_a_generalized_stiefel_manifold_keeps_its_matrix(form):
    A = np.diag([1.0, 2, 7])
    problem = by_autograd(load("manifolds")[form], lambda X: (X * (A @ X)).sum())
    result = tgp.TGP_LBFGS(verbosity=0).run(problem)
    assert result.cost == pytest.approx(scipy.linalg.eigvalsh(A, B)[:2].sum())
    np.testing.assert_allclose(result.point.T @ B @ result.point, np.eye(2), atol=1e-12)


def test_the_other_manifolds_and_a_scaling_on_projectors():
    manifolds = load("manifolds")
    for manifold, optimizer, target in [
        (manifolds["ComplexStiefel"], tgp.TGP_A(verbosity=0), np.array([1j * np.eye(3, 2)] * 2)),
        (manifolds["ProjectorGrassmann"], load("grassmann"), np.diag([1.0, 0, 0])),
    ]:
        found = optimizer.run(distance_problem(manifold, target)).point
        np.testing.assert_allclose(found, target, atol=1e-5)
