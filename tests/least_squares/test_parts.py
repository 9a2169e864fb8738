"""The parts of the method alone, against transcriptions of their formulas with dense matrices."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt import manifolds as m

from pymanopt_tgp import Box, Terms, covariance, least_squares_problem
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.algebra.spectra import spectra_of
from pymanopt_tgp.least_squares.linearization.linearizer import linearizer_at
from pymanopt_tgp.least_squares.linearization.model import Accuracy
from pymanopt_tgp.least_squares.method.loop import Stopping
from pymanopt_tgp.least_squares.method.marquardt import Marquardt
from pymanopt_tgp.least_squares.method.pairs import Pairs
from pymanopt_tgp.least_squares.method.secants import Secants
from pymanopt_tgp.least_squares.method.steps import Steps
from pymanopt_tgp.least_squares.method.trust_region import TrustRegion
from pymanopt_tgp.least_squares.residuals.evaluator import Evaluator
from tests.least_squares.cases import START, TIMES, misfit, ring, solve

ONE, NOTHING = np.ones(1, bool), np.zeros(1)


@pytest.fixture(autouse=True)
def _as_within_a_run():
    with np.errstate(all="ignore"):
        yield


def linearized(manifold, residuals, point, accuracy=Accuracy.FINE):
    evaluator = Evaluator(least_squares_problem(manifold, residuals).tgp_residuals)
    linearizer, values = linearizer_at(evaluator, geometry_of(manifold), point, "the point")
    return linearizer, linearizer.model(values, accuracy)


def linear_terms(rng, size):
    """A x - b as connected terms, with A and b. 80 unknowns make a large component."""
    i, j = ring(rng, size)
    left, right, b = rng.standard_normal((3, len(i), 2))
    A = np.zeros((len(i), 2, size))
    A[np.arange(len(i)), :, i] = left
    A[np.arange(len(i)), :, j] = right
    terms = Terms(lambda x, y: left * x - b + right * y, lambda x: (x[i, None], x[j, None]))
    return terms, A.reshape(-1, size), b.ravel()


def first_proposal(linearizer, model):
    steps = Steps(linearizer, model)
    steps.update(model, ONE, NOTHING)
    return steps, steps.propose(ONE)


@pytest.mark.parametrize(("accuracy", "error"), [(Accuracy.ROUGH, 1e-6), (Accuracy.FINE, 1e-9)])
def test_a_model_has_its_accuracy_and_knows_it(accuracy, error):
    _, model = linearized(m.Euclidean(3), misfit, START, accuracy)
    exact = np.array([np.exp(-TIMES), -TIMES * np.exp(-TIMES), np.ones(40)])
    errors = np.linalg.norm(model.jacobian.transposed - exact, axis=1)
    assert (errors < 10 * model.errors).all()
    assert (model.errors < error * model.norms).all()


@pytest.mark.parametrize("decimals", [2, 5, 9])
def test_the_noise_of_rounded_residuals_is_measured(decimals):
    def rounded(b):
        return np.round(misfit(b), decimals)

    linearizer, _ = linearized(m.Euclidean(3), rounded, np.array([2, 1, 0.5]), Accuracy.MEASURED)
    assert 0.05 < np.sqrt(np.mean(linearizer.noise**2)) * 10**decimals < 1  # The true value is 0.3.


def test_a_narrow_peak_on_a_background_is_not_taken_for_noise():
    def residuals(b):
        return np.exp(-((TIMES + 1e4 - b[0]) ** 2)) + b[1]

    linearizer, _ = linearized(m.Euclidean(2), residuals, [10002.0, 1e3], Accuracy.MEASURED)
    assert linearizer.noise.max() < 1e-10


@pytest.mark.parametrize("rows", [2, 6, 900])  # With the last, J'J is decomposed in place of J.
def test_stacked_decompositions_give_each_pseudo_inverse(rows, rng):
    A = rng.standard_normal((20, rows, 3))
    A[1, :, 2] = A[1, :, 0]
    terms = Terms(lambda x: np.einsum("tmk,tk->tm", A, x), lambda x: (x,))
    linearizer, model = linearized(m.Euclidean(20, 3), terms, np.ones((20, 3)))
    is_free = np.arange(60) != 7
    (stack,) = linearizer.components.stacks
    spectra = spectra_of(model, linearizer.components, stack, is_free)
    for columns, W, rank in zip(stack.columns, spectra.whitening, spectra.ranks(), strict=True):
        J = A[columns[0] // 3] * is_free[columns]
        assert rank == np.linalg.matrix_rank(J)
        assert_allclose(J @ W.T @ W @ J.T, J @ np.linalg.pinv(J), atol=1e-6)


@given(st.integers(0, 999))
def test_each_trust_region_step_solves_the_damped_equations(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((5, 8, 3)), rng.standard_normal((5, 8))
    start = rng.uniform(1, 2, (5, 3)) * [[1e-2], [3e-2], [0.1], [1], [100]]
    terms = Terms(lambda x: np.einsum("tmk,tk->tm", A, x) - b, lambda x: (x,))
    linearizer, model = linearized(m.Euclidean(5, 3), terms, start)
    solver, D = TrustRegion(linearizer.components), rng.uniform(1, 9, 15)
    gains = solver.update(model, D, np.ones(5, bool), np.zeros(5))
    steps = -solver.inverse(model.is_free, model.gradient, np.ones(5, bool))(model.gradient)
    for k, (s, d) in enumerate(zip(steps.reshape(5, 3), D.reshape(5, 3), strict=True)):
        r, radius = A[k] @ start[k] - b[k], np.linalg.norm(d * start[k])
        undamped = np.linalg.lstsq(A[k], -r, rcond=None)[0]
        gain = gains[linearizer.components.of_coordinate[3 * k]]
        assert gain == pytest.approx(np.sum((A[k] @ undamped) ** 2) / 2, rel=1e-6)
        if np.linalg.norm(d * undamped) <= 1.1 * radius:
            assert_allclose(s, undamped, rtol=1e-5, atol=1e-7)
            continue
        slopes = -A[k].T @ (r + A[k] @ s)  # They must be lambda D^2 s, for some lambda > 0.
        damping = slopes @ s / np.sum((d * s) ** 2)
        assert damping > 0
        assert_allclose(slopes, damping * d**2 * s, rtol=1e-4, atol=1e-6)
        assert 0.999 < np.linalg.norm(d * s) / radius < 1.101


def test_marquardts_lambda_and_its_steps(route, rng):
    terms, A, b = linear_terms(rng, 80)
    linearizer, model = linearized(m.Euclidean(80), terms, np.zeros(80))
    solver, D = Marquardt(linearizer.components, linearizer.graph), rng.uniform(1, 9, 80)
    for damping, ratio in [(0, -1), (1e-4, 0.1), (8e-4, 0.5), (8e-4, 0.9), (8e-4 / 3, 0.9)]:
        solver.update(model, D, ONE, NOTHING)
        step = -solver.inverse(model.is_free, model.gradient, ONE)(model.gradient)
        expected = np.linalg.solve(A.T @ A + damping * np.diag(D**2), A.T @ b)
        assert_allclose(step, expected, atol=1e-6)
        solver.adapt(np.array([ratio]), np.linalg.norm(D * step)[None], ONE)


def test_after_a_later_poor_step_lambda_is_the_curvature_along_it(rng):
    terms, A, b = linear_terms(rng, 80)
    linearizer, model = linearized(m.Euclidean(80), terms, np.zeros(80))
    solver, D = Marquardt(linearizer.components, linearizer.graph), model.norms
    undamped = np.linalg.lstsq(A, b, rcond=None)[0]
    for ratio in (0.5, 0.1):
        solver.update(model, D, ONE, NOTHING)
        solver.adapt(np.array([ratio]), np.linalg.norm(D * undamped)[None], ONE)
    damping = np.sum((A @ undamped) ** 2) / np.sum((D * undamped) ** 2)
    step = -solver.inverse(model.is_free, model.gradient, ONE)(model.gradient)
    assert_allclose(step, np.linalg.solve(A.T @ A + damping * np.diag(D**2), A.T @ b), atol=1e-6)


def test_the_gain_that_is_left_is_raised_once_the_model_has_understated_one(rng):
    terms, A, b = linear_terms(rng, 80)
    linearizer, model = linearized(m.Euclidean(80), terms, np.zeros(80))
    steps = Steps(linearizer, model)
    gain = np.sum((A @ np.linalg.lstsq(A, b, rcond=None)[0]) ** 2) / 2
    for ratio in (1, 5):
        assert_allclose(steps.update(model, ONE, NOTHING), gain, rtol=1e-6)
        steps.learn(np.zeros(80), model, NOTHING, np.array([ratio]))
    assert steps.update(model, ONE, NOTHING) > 5 * gain


def test_one_step_gives_secants_the_hessian_of_terms_that_are_curved_in_one_unknown(rng):
    i, j = ring(rng, 80)
    b, weights = rng.uniform(0.5, 1, (2, len(i)))
    terms = Terms(lambda x, y: np.c_[x**2 / 2 - b, weights * (x - y)], lambda x: (x[i], x[j]))
    start, step = rng.uniform(2, 3, 80), rng.uniform(-0.5, -0.1, 80)
    linearizer, before = linearized(m.Euclidean(80), terms, start)
    after = linearizer.model(linearizer.values_after(before, step), Accuracy.FINE)
    secants = Secants(linearizer.components)
    secants.add(step, before, after, ONE)
    links = weights[:, None] * (np.eye(80)[i] - np.eye(80)[j])
    hessian = links.T @ links + np.diag(np.bincount(i, 1.5 * (start + step)[i] ** 2 - b))
    assert_allclose([secants.times(unit) for unit in np.eye(80)], hessian, atol=1e-6)
    # With two distinct eigenvalues after preconditioning, two iterations give the solution.
    inverse, newton = np.linalg.inv(hessian), np.linalg.solve(hessian, after.gradient)
    rough = inverse + 5 * np.outer(step, step) / (step @ hessian @ step)
    assert_allclose(secants.solve(rough.dot, after.gradient), newton, atol=1e-6)


@pytest.mark.parametrize("size", [12, 80])
def test_a_step_within_bounds_allows_for_the_part_that_is_fixed(size, rng):
    terms, A, b = linear_terms(rng, size)
    free_answer = np.linalg.lstsq(A, b, rcond=None)[0]
    upper = np.full(size, np.inf)
    upper[3] = free_answer[3] - 0.05
    start = free_answer - 0.1
    _, proposal = first_proposal(*linearized(Box(-np.inf, upper), terms, start))
    expected = scipy.optimize.lsq_linear(A, b, (-np.inf, upper), "bvls")
    assert_allclose(start + proposal.step, expected.x, atol=1e-6)
    assert_allclose(proposal.gains, np.sum((A @ start - b) ** 2) / 2 - expected.cost, rtol=1e-6)


@pytest.mark.parametrize(("ratio", "stretch"), [(0.5, 1), (1.5, 2)])
def test_the_correction_is_half_the_geodesic_acceleration(ratio, stretch, rng):
    A, B, start = *rng.standard_normal((2, 9, 3)), np.full(3, 5.0)

    def residuals(x):
        return A @ (x - start - 0.1) + 0.1 * (B @ (x - start)) ** 2

    steps, proposal = first_proposal(*linearized(m.Euclidean(3), residuals, start))
    velocity = np.full(3, 0.1)
    acceleration = -np.linalg.pinv(A) @ (0.2 * (B @ velocity) ** 2)
    found = steps.corrected(proposal, residuals(start + proposal.step), np.array([ratio]), ONE)
    assert_allclose(found - stretch * velocity, stretch**2 * acceleration / 2, atol=1e-8)


def test_pairs_give_the_update_of_bfgs(rng):
    linearizer, model = linearized(m.Euclidean(3), misfit, START)
    pairs, M = Pairs(linearizer.components), np.diag([1.0, 2, 3])
    H = M
    for s in 0.01 * rng.uniform(0.5, 1, (2, 3)):
        after = linearizer.model(linearizer.values_after(model, s), Accuracy.FINE)
        pairs.add(s, model, after, ONE)
        y, model = after.gradient - model.gradient, after
        V = np.eye(3) - np.outer(y, s) / (y @ s)
        H = V.T @ H @ V + np.outer(s, s) / (y @ s)
    assert_allclose(pairs.times(M.dot, model.gradient), H @ model.gradient)


@pytest.mark.parametrize(
    ("shares", "stops"),
    [
        ([1e-3, 1e-9, 1e-16], True),
        ([1e-3, 1e-9, 1e-13], False),
        ([1e-9] * 5, False),
        ([1e-9] * 6, True),
        ([1e-3] * 20, False),
        (1e-9 * 0.8 ** np.arange(20), False),
    ],
)
def test_a_fit_stops_at_a_negligible_gain_or_when_minor_ones_stop_falling(shares, stops):
    linearizer, model = linearized(m.Euclidean(3), misfit, START)
    stopping = Stopping(linearizer.components, has_tolerance=False)
    stopping.measure(model)
    found = [stopping.stops_at(share * stopping.costs, True)[0] for share in shares]
    assert found == [False] * (len(shares) - 1) + [stops]


@pytest.mark.parametrize("is_rough", [False, True])
def test_failed_steps_with_minor_gains_go_on_only_with_an_accurate_model(is_rough):
    linearizer, model = linearized(m.Euclidean(3), misfit, START)
    stopping = Stopping(linearizer.components, has_tolerance=False)
    stopping.measure(model)
    shares = 1e-3, 1e-10, 1e-18
    found = [stopping.stops_after_failure(each * stopping.costs, is_rough)[0] for each in shares]
    assert found == [False, is_rough, True]


def test_the_variance_of_a_sparse_fit_allows_for_its_unknowns(rng):
    terms, A, b = linear_terms(rng, 80)
    answer, squares, _, _ = np.linalg.lstsq(A, b, rcond=None)
    found = covariance(least_squares_problem(m.Euclidean(80), terms), answer, of=lambda x: x[:3])
    assert_allclose(found, squares / (len(b) - 80) * np.linalg.inv(A.T @ A)[:3, :3], rtol=1e-4)


@pytest.mark.parametrize(("goal", "jacobians"), [(0.5, 2), (-2, 3)])
def test_a_first_step_that_takes_the_effect_from_an_unknown_is_taken_back(goal, jacobians):
    """Both steps gain well, but the second shrinks the first rate's column 20 times or more."""
    goals = np.append(goal, np.full(69, 0.9))
    rates = Terms(lambda k: np.exp(-k) - goals, lambda k: k)
    links = Terms(lambda a, b: 1e-3 * (a - b), lambda k: (k[1:], k[:-1]))
    problem = least_squares_problem(m.Euclidean(70), [rates, links])
    assert solve(problem, np.zeros(70), max_iterations=1).gradient_evaluations == jacobians
