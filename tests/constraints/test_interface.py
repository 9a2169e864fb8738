"""The constructor, the output, seeds and pickles of `AugmentedLagrangian`."""

import inspect
import pickle
import pickletools

import numpy as np
import pytest
from pymanopt.optimizers import TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from pymanopt_tgp import TGP_F, TGP_LBFGS, AugmentedLagrangian, TGP_Newton, TGPResult
from tests.constraints.cases import NONNEGATIVE, A, constrained, direction_problem


def negated_weights(x, weights):
    return -weights


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"inequalities": None}, ValueError, "needs a constraint: give equalities, inequalities"),
        ({"equalities": 3}, TypeError, "equalities must be a function or a pair"),
        ({"inequalities": (abs, None)}, TypeError, "inequalities must be a function or a pair"),
        ({"optimizer": TGP_F(0.1)}, TypeError, "with a line search"),
        ({"optimizer": TGP_LBFGS}, TypeError, "an instance"),
        ({"optimizer": TrustRegions()}, TypeError, "with a line search"),
        ({"constraint_tolerance": 0}, ValueError, "constraint_tolerance"),
        ({"constraint_tolerance": np.nan}, ValueError, "constraint_tolerance"),
        ({"max_iterations": -1}, ValueError, "max_iterations"),
        ({"callback": 1}, TypeError, "callback"),
        ({"penalty": 1}, TypeError, "penalty"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        AugmentedLagrangian(**{"inequalities": NONNEGATIVE} | options)


def test_the_signature_and_the_repr():
    parameters = inspect.signature(AugmentedLagrangian).parameters
    assert parameters.keys() == inspect.signature(Optimizer).parameters.keys() | {
        *("optimizer", "equalities", "inequalities", "constraint_tolerance", "seed", "callback")
    }
    assert repr(AugmentedLagrangian(equalities=abs)) == f"AugmentedLagrangian(equalities={abs})"
    optimizer = AugmentedLagrangian(TGP_Newton(kappa=0.2), inequalities=abs, seed=1, max_time=5)
    assert repr(optimizer) == (
        f"AugmentedLagrangian(optimizer=TGP_Newton(kappa=0.2), inequalities={abs}, seed=1, "
        "max_time=5.0)"
    )


def test_table_log_and_callback_have_an_entry_for_each_round(capsys):
    states = []
    options = {"verbosity": 2, "log_verbosity": 1, "callback": states.append}
    result = constrained(TGP_LBFGS(), inequalities=NONNEGATIVE, **options).run(direction_problem())
    lines = capsys.readouterr().out.strip().splitlines()
    assert lines[1].split()[:4] == ["Round", "Iteration", "Cost", "Violation"]
    assert [int(line.split()[0]) for line in lines[3:-2]] == list(range(len(states) + 1))
    assert lines[-2] == result.stopping_criterion
    log = result.log["iterations"]
    assert log["cost"][1:] == [state.cost for state in states] == [-A @ s.point for s in states]
    assert log["iteration"][-1] == states[-1].iteration == result.iterations
    assert log["constraint_violation"][-1] == result.constraint_violation


@pytest.mark.parametrize(("verbosity", "lines"), [(0, 0), (1, 3)])
def test_lower_verbosities(verbosity, lines, capsys):
    result = constrained(inequalities=NONNEGATIVE, verbosity=verbosity).run(direction_problem())
    assert len(capsys.readouterr().out.strip().splitlines()) == lines
    assert result.log["iterations"] is None
    assert isinstance(result, TGPResult)
    assert f"constraint_violation: {result.constraint_violation:.3g}" in repr(result)


def test_a_seed_fixes_the_run_and_leaves_the_global_generator_alone():
    def point(seed):
        optimizer = constrained(TGP_LBFGS(explore=True), inequalities=NONNEGATIVE, seed=seed)
        return optimizer.run(direction_problem()).point.tobytes()

    assert point(1) == point(1) != point(2)
    assert np.random.random() == np.random.RandomState(0).random_sample()
    np.random.seed(3)
    first, second = point(None), point(None)
    np.random.seed(3)
    assert point(None) == first != second


def test_the_optimizer_and_its_result_can_be_pickled():
    inner = TGP_Newton(kappa=0.2)
    optimizer = constrained(inner, inequalities=(np.negative, negated_weights), log_verbosity=1)
    before = pickle.dumps(optimizer)
    result = optimizer.run(direction_problem())
    assert pickle.dumps(optimizer) == before
    stored = pickle.dumps([optimizer, result])
    strings = {value for _, value, _ in pickletools.genops(stored) if isinstance(value, str)}
    assert {value for value in strings if "pymanopt" in value} == {"pymanopt_tgp"}
    twin, loaded = pickle.loads(stored)
    assert repr(loaded) == repr(result)
    again = twin.run(direction_problem())
    np.testing.assert_array_equal(again.inequality_multipliers, loaded.inequality_multipliers)
