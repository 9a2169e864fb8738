"""Calls written for release 0.5.0: every public name and argument that it added."""

import numpy as np
import pymanopt
import pytest
import scipy.optimize
import scipy.sparse
from pymanopt.manifolds import Euclidean

import pymanopt_tgp as tgp
from tests.helpers import SEARCHING, by_autograd, over
from tests.released.make_version_1 import PROBLEM
from tests.released.make_version_5 import (
    CASES,
    DESIGN,
    EVERY_KEYWORD,
    FITTED,
    LINES,
    SQUARES,
    line,
)

LINE, ONES, _ = CASES["function"]
UNSCALED = np.linalg.inv(DESIGN.T @ DESIGN)
LOSSES = "linear", "soft_l1", "huber", "cauchy", "arctan"


def covariance_of_line():
    return UNSCALED * SQUARES[0] / (12 - 2)


def fit(problem, start=ONES):
    result = tgp.TGP_LM(verbosity=0).run(problem, initial_point=start)
    assert result.converged
    return result


@pytest.mark.parametrize("name", CASES)
def test_tgp_lm_with_all_its_keywords(name):
    problem, start, lowest = CASES[name]
    result = tgp.TGP_LM(**EVERY_KEYWORD).run(problem, initial_point=start)
    assert isinstance(result, tgp.TGPResult)
    assert (result.converged, result.cost) == (True, pytest.approx(lowest))
    assert result.gradient_norm < 1e-7
    assert len(result.log["iterations"]["cost"]) == result.iterations + 1


def test_tgp_lm_refuses_a_cost_without_residuals():
    with pytest.raises(TypeError):
        tgp.TGP_LM().run(PROBLEM)


def test_cost_evaluations_count_every_call_of_the_residuals():
    calls = []
    result = fit(tgp.least_squares_problem(Euclidean(2), lambda b: calls.append(b) or line(b)))
    assert result.cost_evaluations == len(calls)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix])
def test_a_given_jacobian(form):
    problem = tgp.least_squares_problem(
        manifold=Euclidean(2), residuals=line, jacobian=lambda b: form(DESIGN)
    )
    np.testing.assert_allclose(fit(problem).point, FITTED[:, 0], atol=1e-7)


def test_a_wrong_jacobian_gets_a_warning_and_the_right_fit():
    problem = tgp.least_squares_problem(Euclidean(2), line, jacobian=lambda b: DESIGN[:, ::-1])
    with pytest.warns(UserWarning):
        np.testing.assert_allclose(fit(problem).point, FITTED[:, 0], atol=1e-6)


def test_residuals_for_autograd():
    residuals = pymanopt.function.autograd(Euclidean(2))(line)
    problem = tgp.least_squares_problem(Euclidean(2), residuals)
    np.testing.assert_allclose(fit(problem).point, FITTED[:, 0], atol=1e-7)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_loss_on_the_problem_and_on_terms(loss):
    robust = {"loss": loss, "f_scale": 0.2}
    expected = scipy.optimize.least_squares(line, FITTED[:, 0], gtol=1e-13, ftol=None, **robust)
    terms = tgp.Terms(
        function=lambda b: np.sum(b * DESIGN, axis=1) - LINES[0],
        select=lambda b: (np.broadcast_to(b, (12, 2)),),
        **robust,
    )
    for problem in (
        tgp.least_squares_problem(Euclidean(2), line, **robust),
        tgp.least_squares_problem(Euclidean(2), terms),
    ):
        assert fit(problem, FITTED[:, 0]).cost == pytest.approx(expected.cost)


@over(SEARCHING)
@pytest.mark.parametrize("name", CASES)
def test_the_other_optimizers_take_residuals_too(make, name):
    problem, start, lowest = CASES[name]
    assert make().run(problem, initial_point=start).cost == pytest.approx(lowest)


def test_the_gradient_has_a_row_for_each_fit():
    problem, start, _ = CASES["Terms"]
    expected = (start @ DESIGN.T - LINES) @ DESIGN
    np.testing.assert_allclose(problem.euclidean_gradient(start), expected, rtol=1e-6)


def test_covariance_with_all_its_keywords():
    result = fit(LINE)
    np.testing.assert_allclose(tgp.covariance(LINE, result), covariance_of_line(), rtol=1e-5)
    found = tgp.covariance(problem=LINE, point=result.point, of=lambda b: b[1], absolute_sigma=True)
    np.testing.assert_allclose(found, UNSCALED[1:, 1:], rtol=1e-5)


def test_one_variance_serves_all_independent_fits():
    problem = CASES["Terms"][0]
    expected = np.kron(np.eye(3), UNSCALED) * SQUARES.sum() / (36 - 6)
    np.testing.assert_allclose(tgp.covariance(problem, FITTED.T), expected, rtol=1e-5, atol=1e-12)


def test_an_entry_that_is_held_at_a_bound_has_no_variance():
    problem = tgp.least_squares_problem(tgp.Box([0.5, -5], 5), line)
    found = tgp.covariance(problem, fit(problem), absolute_sigma=True)
    np.testing.assert_allclose(found, np.diag([0, 1 / np.sum(DESIGN[:, 1] ** 2)]), rtol=1e-5)


def test_an_entry_that_the_data_leave_free_is_named():
    problem = tgp.least_squares_problem(Euclidean(3), lambda b: line(b[:2]))
    point = np.append(FITTED[:, 0], 1)
    with pytest.raises(ValueError, match=r"b\[2\]"):
        tgp.covariance(problem, point)
    found = tgp.covariance(problem, point, of=lambda b: b[:2])
    np.testing.assert_allclose(found, covariance_of_line(), rtol=1e-5)


def test_the_covariance_of_a_likelihood_is_the_inverse_hessian():
    problem = by_autograd(Euclidean(2), lambda b: line(b) @ line(b) / 2)
    np.testing.assert_allclose(tgp.covariance(problem, FITTED[:, 0]), UNSCALED, rtol=1e-5)
