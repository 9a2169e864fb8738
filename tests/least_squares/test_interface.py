"""What `TGP_LM` shares with the other optimizers, and its errors."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymanopt import manifolds as m

from pymanopt_tgp import (
    TGP_LBFGS,
    TGP_LM,
    AugmentedLagrangian,
    Status,
    Terms,
    compare,
    least_squares_problem,
    multistart,
)
from pymanopt_tgp.support.arrays import leaves
from tests.helpers import ray
from tests.least_squares.cases import BEST, START, counted, misfit, solve

SPACE = m.Euclidean(3)
PROBLEM = least_squares_problem(SPACE, misfit)


@pytest.mark.parametrize("limit", [1, 2, 4, 5, 11, 20])
def test_every_call_is_counted_and_limited(limit):
    residuals, calls = counted(misfit)
    result = solve(least_squares_problem(SPACE, residuals), START, max_cost_evaluations=limit)
    assert result.status is Status.MAX_COST_EVALUATIONS
    assert len(calls) == result.cost_evaluations == limit
    assert_allclose(result.cost, PROBLEM.cost(result.point))


@pytest.mark.parametrize(
    ("options", "status", "iterations"),
    [
        ({"max_iterations": 2}, Status.MAX_ITERATIONS, 2),
        ({"max_iterations": 0}, Status.MAX_ITERATIONS, 0),
        ({"max_time": 0}, Status.MAX_TIME, 0),
        ({"min_step_size": 100}, Status.MIN_STEP_SIZE, 1),
        ({"callback": lambda state: state.iteration == 3}, Status.CALLBACK, 3),
    ],
)
def test_limits_and_resuming(options, status, iterations):
    result = solve(PROBLEM, START, **options)
    assert (result.status, result.iterations) == (status, iterations)
    assert_allclose(
        result.gradient_norm, np.linalg.norm(PROBLEM.euclidean_gradient(result.point)), 1e-3
    )
    assert_allclose(solve(PROBLEM, result).point, BEST, rtol=1e-6)


def test_the_log_and_the_printed_table(capsys):
    result = TGP_LM(log_verbosity=1).run(PROBLEM, initial_point=START)
    rows = result.log["iterations"]
    assert rows["iteration"] == list(range(result.iterations + 1))
    assert_allclose(rows["cost"], [PROBLEM.cost(point) for point in rows["point"]])
    assert rows["method"][-1] == "Levenberg-Marquardt"
    assert "no step is predicted" in result.stopping_criterion
    assert result.stopping_criterion in capsys.readouterr().out


def test_an_exception_carries_the_partial_result():
    def residuals(b):
        if len(calls) > 12:
            raise KeyboardInterrupt
        return misfit(b)

    function, calls = counted(residuals)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(least_squares_problem(SPACE, function), START)
    partial = caught.value.partial_result
    assert partial.status is Status.INTERRUPTED
    assert partial.cost < PROBLEM.cost(START)


def test_pickles_name_only_the_package():
    optimizer = TGP_LM(max_iterations=50, verbosity=0)
    data = pickle.dumps((optimizer, solve(PROBLEM, START, log_verbosity=1), Terms(np.sin, np.copy)))
    assert b"least_squares" not in data
    optimizer, result, terms = pickle.loads(data)
    assert repr(optimizer) == "TGP_LM(max_iterations=50, verbosity=0)"
    assert optimizer.run(PROBLEM, initial_point=result).converged
    assert terms.function is np.sin


def test_multistart_counts_one_minimum_once():
    found = multistart(TGP_LM(), PROBLEM, [START, 2 * START, 3 * START], progress=False)
    assert [count for _, count in found.distinct_costs] == [3]


def test_multistart_on_workers():
    terms = Terms(lambda x: np.stack([x * x - 1, 0.1 * (x - 1)], 1), lambda x: x)
    problem = least_squares_problem(m.Euclidean(2), terms)
    alone, shared = (
        multistart(TGP_LM(), problem, 12, seed=0, n_jobs=n, progress=False) for n in (1, 2)
    )
    assert alone.distinct_costs == shared.distinct_costs
    assert len(alone.distinct_costs) == 3
    assert_allclose(shared.best.point, [1, 1])


def test_compare_counts_each_call():
    runs = compare([TGP_LM(), TGP_LBFGS()], PROBLEM, [START], verbose=False).runs
    (ours,), (other,) = runs.values()
    assert_allclose(ours.cost, other.cost)
    assert ours.cost_evaluations == ours.result.cost_evaluations
    assert ours.gradient_evaluations == ours.result.gradient_evaluations == len(ours.curve)
    assert 0 < ours.function_time < ours.time


def test_an_error_of_the_domain_at_every_trial_is_raised():
    def residuals(x):
        if x[0] < 1:
            raise FloatingPointError("too low")
        return x

    with pytest.raises(FloatingPointError, match="too low"):
        solve(least_squares_problem(m.Euclidean(1), residuals), np.ones(1))


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (lambda b: misfit(b)[: 40 - (b[0] != 1)], {}, r"changed shape, from \(40,\) to \(39,\)"),
        (
            lambda b: np.log(b).reshape(3, 1),
            {},
            r"not finite at the initial point: entry \[2, 0\] is -inf",
        ),
        (lambda b: 1 / b, {"loss": "arctan"}, r"entry \[2\] is inf"),
        ([misfit, lambda b: b * np.nan], {}, r"residuals\[1\] are not finite"),
        (lambda b: b[:0], {}, "no residuals"),
        (lambda b: np.ma.array(b, mask=True), {}, "all of them are masked"),
        (lambda b: None, {}, "must return an array of numbers"),
        (lambda b: (b, b[:2]), {}, "must return one array"),
        (misfit, {"loss": "l1"}, "loss must be one of 'linear', 'soft_l1'.*got 'l1'"),
        (misfit, {"f_scale": 0}, "f_scale must lie in"),
        (misfit, {"jacobian": lambda b: np.ones((3, 40))}, r"shape \(40, 3\).*\(3, 40\)"),
        (lambda b: np.where(b == START, b, np.nan), {}, "Jacobian is not finite"),
        ([misfit, misfit], {"jacobian": misfit}, "one function"),
        ([], {}, "at least one"),
    ],
)
def test_bad_input_is_named(residuals, options, message):
    with pytest.raises(ValueError, match=message):
        solve(least_squares_problem(SPACE, residuals, **options), START)


def test_misuse_is_named():
    with pytest.raises(TypeError, match=r"needs residuals.*least_squares_problem"):
        solve(ray(3))
    with pytest.raises(TypeError, match="TGP_LM cannot be the optimizer"):
        AugmentedLagrangian(TGP_LM(), equalities=np.sum)
    with pytest.raises(TypeError, match="must be a function or a Terms"):
        least_squares_problem(SPACE, np.ones(3))
    with pytest.raises(ValueError, match="loss must be one of"):
        Terms(np.sin, np.copy, loss="Huber")
    with pytest.raises(ValueError, match="needs a real manifold"):
        solve(least_squares_problem(m.ComplexCircle(2), np.real, jacobian=np.diag))


@pytest.mark.parametrize(
    ("manifold", "copies"),
    [(m.Euclidean(4001), 1), (m.Stiefel(9000, 3), 1), (m.Euclidean(1000), 101)],
)
def test_a_large_dense_problem_is_refused_at_once(manifold, copies):
    residuals, calls = counted(lambda x: np.tile(x, copies))
    with pytest.raises(ValueError, match=r"too large for a dense Jacobian.*Terms.*TGP_LBFGS"):
        solve(least_squares_problem(manifold, residuals))
    assert len(calls) == 1


def test_the_residuals_of_a_result_have_the_form_that_the_functions_gave():
    functions = [lambda b: misfit(b).reshape(5, 8), lambda b: (1j * b[:2]).astype(np.complex64)]
    result = solve(least_squares_problem(SPACE, functions), START, max_iterations=2)
    for found, function in zip(
        pickle.loads(pickle.dumps(result)).residuals, functions, strict=True
    ):
        np.testing.assert_array_equal(found, function(result.point), strict=True)
    assert solve(PROBLEM, START).residuals.shape == (40,)
    assert len(solve(least_squares_problem(SPACE, [misfit]), START).residuals) == 1


@pytest.mark.parametrize(
    "manifold",
    [
        m.ComplexCircle(3),
        m.FixedRankEmbedded(3, 4, 1),
        m.Product([m.Sphere(2), m.Euclidean(2, 2)]),
        m.Product([m.Sphere(2), m.Euclidean(1)] * 4),
    ],
)
@pytest.mark.parametrize("limit", [1, 3, None])
def test_the_converged_entries_have_the_form_of_the_point(manifold, limit):
    problem = least_squares_problem(manifold, lambda *x: x[0] @ x[0].T - 0.3)
    result = solve(problem, seed=0, max_cost_evaluations=limit)
    assert result.converged == (limit is None)
    assert type(result.converged_entries) is type(result.point)
    for flags, entries in zip(leaves(result.converged_entries), leaves(result.point), strict=True):
        np.testing.assert_array_equal(flags, np.full(entries.shape, result.converged), strict=True)


def test_a_result_prints_the_entries_of_a_small_point():
    result = solve(least_squares_problem(m.Euclidean(8), lambda x: x - np.arange(8) - 0.5))
    assert "point: [0.5 1.5 2.5 3.5 4.5 5.5 6.5 7.5]" in str(result)
