"""`covariance` of noisy and curved models, at bounds and under constraints."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt import manifolds as m
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

from pymanopt_tgp import (
    TGP_LBFGS,
    AugmentedLagrangian,
    Box,
    Terms,
    covariance,
    least_squares_problem,
)
from pymanopt_tgp.least_squares.uncertainty.slopes import Lines, Steps, slopes_along
from tests.helpers import by_autograd, by_hand
from tests.least_squares.cases import BEST, DATA, START, TIMES, by_scipy, decay, misfit, solve
from tests.least_squares.test_covariance import assert_close


def exact_fit(model, data, start):
    """SciPy's minimum and standard deviations."""
    found = by_scipy(lambda b: np.ravel(model(b) - data), start)
    variance = 2 * found.cost / (data.size - len(start))
    return found.x, np.sqrt(variance * np.linalg.inv(found.jac.T @ found.jac).diagonal())


def deviations(model, data, point, manifold=None, **options):
    problem = least_squares_problem(manifold or m.Euclidean(len(point)), lambda b: model(b) - data)
    return np.sqrt(covariance(problem, point, **options).diagonal())


@pytest.mark.parametrize("ahead", [np.inf, 0.0])
def test_the_search_finds_slopes_at_any_scale(ahead):
    rates = np.geomspace(1e-3, 1e4, 8)

    def changes(t):
        assert (t <= ahead).all()
        phases = rates * t
        return np.column_stack([np.tanh(phases), np.sin(phases + 1) - np.sin(1)])

    steps = Steps(*np.outer([0.1, 10, ahead, np.inf], np.ones(8)))
    with np.errstate(all="ignore"):
        found = slopes_along(Lines(changes, np.full(8, 2e-16), np.full(8, 0.1)), steps)
    assert_allclose(found.values, np.outer(rates, [1, np.cos(1)]), rtol=1e-5)
    assert not found.noise.any()


def reactions(times, method=None):
    """A <-> B -> C as a function of its rates: by `solve_ivp`, or by the matrix exponential."""

    def amounts(k):
        K = np.array([[-k[0], k[1], 0], [k[0], -k[1] - k[2], 0], [0, k[2], 0]])
        if method:
            return solve_ivp(lambda _, c: K @ c, (0, times[-1]), [1.0, 0, 0], method, times).y
        return scipy.linalg.expm(K * times[:, None, None])[:, :, 0].T

    return amounts


@pytest.mark.parametrize("method", ["RK45", "LSODA"])
@pytest.mark.parametrize("seed", range(3))
def test_an_ode_at_the_solvers_defaults(method, seed):
    times = np.linspace(0.1, 5, 40)
    exact = reactions(times)
    data = exact([1.5, 10, 2]) + 0.02 * np.random.default_rng(seed).standard_normal((3, 40))
    point, expected = exact_fit(exact, data, [1.5, 10, 2])
    assert_allclose(deviations(reactions(times, method), data, point), expected, rtol=0.05)


def test_an_ode_with_exact_data_and_known_noise():
    """As in the design of an experiment. The residuals say nothing of the standard deviations."""
    times = np.linspace(0.1, 5, 40)
    point = np.array([1.5, 10, 2])
    exact, solved = reactions(times), reactions(times, "RK45")
    rates = np.array([(exact(point + h) - exact(point - h)).ravel() for h in 1e-6 * np.eye(3)])
    expected = 0.02 * 2e-6 * np.sqrt(np.linalg.inv(rates @ rates.T).diagonal())
    found = deviations(lambda k: solved(k) / 0.02, solved(point) / 0.02, point, absolute_sigma=True)
    assert_allclose(found, expected, rtol=0.05)


@given(st.sampled_from([15, 100, 2000]), st.integers(4, 8), st.booleans(), st.integers(0, 999))
def test_a_rounded_model(count, decimals, has_bound, seed):
    times = np.linspace(0, 4, count)
    noise = 0.01 * np.random.default_rng(seed).standard_normal(count)
    data = decay([2.5, 1.3, 0], times) + noise
    point, expected = exact_fit(lambda b: decay(b, times), data, START)
    manifold = Box([0, 0, point[2] - 1e-6], np.inf) if has_bound else None
    found = deviations(lambda b: decay(b, times).round(decimals), data, point, manifold)
    assert_allclose(found, expected, rtol=0.02)


def test_rounded_models_in_a_map_and_with_a_shared_rate(rng):
    heights = rng.uniform(1, 3, (70, 1))
    data = heights * np.exp(-TIMES) + 0.01 * rng.standard_normal((70, 40))
    for rates in (np.arange(70), np.zeros(70, int)):
        manifold = m.Product([m.Euclidean(70, 1), m.Euclidean(rates.max() + 1, 1)])
        point = [heights, np.ones((rates.max() + 1, 1))]
        blocks = []
        for decimals in (4, 16):
            terms = Terms(
                lambda a, k, decimals=decimals: (a * np.exp(-k * TIMES)).round(decimals) - data,
                lambda a, k, rates=rates: (a, k[rates]),
            )
            problem = least_squares_problem(manifold, terms)
            blocks.append(covariance(problem, point, of=terms.select, by_row=True))
        for pair in zip(*blocks, strict=True):
            assert_close(*pair, 0.02)


def test_a_likelihood_with_a_rounded_gradient(rng):
    design = rng.standard_normal((200, 3)) + 2
    labels = rng.random(200) < 0.5

    def gradient(b):
        return design.T @ (1 / (1 + np.exp(-design @ b)) - labels)

    point = by_scipy(gradient, np.zeros(3)).x
    chances = 1 / (1 + np.exp(-design @ point))
    problem = by_hand(
        m.Euclidean(3),
        lambda b: np.sum(np.logaddexp(0, design @ b) - labels * (design @ b)),
        lambda b: gradient(b).round(2),
    )
    expected = np.linalg.inv(design.T * chances * (1 - chances) @ design)
    assert_close(covariance(problem, point), expected, 0.01)


@pytest.mark.parametrize("frequency", [1e3, 1e6, 1e9, 1e12])
def test_ripples_that_are_smooth_from_nearby(frequency):
    found = deviations(
        lambda b: decay(b) + 1e-3 * np.sin(frequency * b.sum() * (1 + TIMES)), DATA, BEST
    )
    assert_allclose(found, exact_fit(decay, DATA, START)[1], rtol=0.02)


def test_noise_that_no_step_overcomes_is_named(rng):
    def rippled(size):
        return lambda b: decay(b) + size * rng.standard_normal(40)

    with pytest.warns(UserWarning, match=r"b\[1\].* unreliable, since noise"):
        deviations(rippled(0.03), DATA, BEST)
    with pytest.raises(ValueError, match="Or else noise"):
        deviations(rippled(10), DATA, BEST)


def test_curvature_within_the_error_bars_is_named():
    """The second rate is known to no better than thirty times its value."""

    def model(b):
        return b[0] + 1e-3 * np.exp(-b[1] * TIMES)

    point = np.array([1.0, 1])
    rates = np.column_stack([np.ones(40), -1e-3 * TIMES * np.exp(-TIMES)])
    noise = 0.02 * scipy.linalg.null_space(rates.T).sum(axis=1)
    with pytest.warns(UserWarning, match=r"b\[1\] are unreliable, since curvature"):
        found = deviations(model, model(point) + noise, point)
    assert_allclose(found, 0.02 * np.sqrt(np.linalg.inv(rates.T @ rates).diagonal()), rtol=1e-5)


@pytest.mark.parametrize(("height", "offset"), [(1e-6, 0), (10, 1.7e9), (10, 1e4)])
def test_a_peak_is_not_stepped_over(height, offset):
    """With `absolute_sigma`, the standard deviations may be far longer than the peak is wide."""

    def model(b):
        return height * (b[0] * np.exp(-(((TIMES + offset - b[1]) / b[2]) ** 2)) + b[3])

    point = np.array([1, offset + 2, 0.5, 0])
    z = (TIMES - 2) / 0.5
    rates = height * np.exp(-z * z) * [z**0, 4 * z, 4 * z * z, np.exp(z * z)]
    found = deviations(model, model(point), point, absolute_sigma=True)
    assert_allclose(found, np.sqrt(np.linalg.inv(rates @ rates.T).diagonal()), rtol=1e-4)


@given(st.integers(0, 999))
def test_a_weak_peak_on_a_high_background_is_no_noise(seed):
    times = TIMES + 1000

    def model(b):
        return b[0] * np.exp(-(((times - b[1]) / b[2]) ** 2)) + b[3]

    point = np.array([2, 1002, 0.5, 1e4])
    z = (TIMES - 2) / 0.5
    rates = np.exp(-z * z) * [z**0, 8 * z, 8 * z * z, np.exp(z * z)]
    noise = np.random.default_rng(seed).standard_normal(40)
    expected = np.sqrt(np.linalg.inv(rates @ rates.T).diagonal() * noise.dot(noise) / 36)
    assert_allclose(deviations(model, model(point) + noise, point), expected, rtol=1e-4)


def test_a_function_that_raises_within_a_standard_deviation(rng):
    table = interp1d([-1e-5, 4 + 1e-5], [-1e-5, 4 + 1e-5])
    data = TIMES + rng.standard_normal(40)
    found = deviations(lambda b: table(TIMES + b), data, np.zeros(1), absolute_sigma=True)
    assert_allclose(found, 40**-0.5, rtol=1e-5)


def test_no_step_crosses_a_bound():
    lower, upper = BEST - [1e-9, 0.02, 1e-3], BEST + np.array([1, 1e-4, 1e-3])

    def model(b):
        calls.append(b)
        return decay(b)

    calls = []
    found = deviations(model, DATA, BEST, Box(lower, upper))
    assert_allclose(found, exact_fit(decay, DATA, START)[1], rtol=1e-5)
    assert (lower <= calls).all() and (calls <= upper).all()


def counts_and_a_nuisance(slope):
    def cost(q):
        mean = 50 + 7 * q[0] - 10 * q[1]
        return mean - 50 * anp.log(mean) + q[1] ** 2 / 2 + slope * q[0]

    return by_autograd(Box([0, -np.inf], np.inf), cost)


@pytest.mark.parametrize("start", [[0, 0], [1, 1], [0, -1], [3, -2], [0.1, 2]])
def test_a_minimum_on_a_bound_without_a_slope_is_free(start):
    problem = counts_and_a_nuisance(0)
    result = TGP_LBFGS(verbosity=0).run(problem, initial_point=np.array(start, float))
    assert_allclose(covariance(problem, result).diagonal(), [150 / 49, 1], rtol=1e-4)


@pytest.mark.parametrize(("slope", "is_held"), [(1e-9, False), (1e-3, False), (0.008, True)])
def test_a_slope_holds_an_entry_by_its_share_of_the_standard_deviation(slope, is_held):
    expected = [0, 1 / 3] if is_held else [150 / 49, 1]
    found = covariance(counts_and_a_nuisance(slope), np.zeros(2))
    assert_allclose(found.diagonal(), expected, rtol=1e-5)
    # The same curvature and slope, as a fit.
    A = np.array([[7, -10] / np.sqrt(50), [0, 1]])
    misses = np.linalg.solve(A.T, [slope, 0])
    problem = least_squares_problem(Box([0, -np.inf], np.inf), lambda q: A @ q + misses)
    found = covariance(problem, np.zeros(2), absolute_sigma=True)
    assert_allclose(found.diagonal(), expected, rtol=1e-5)


def test_an_active_constraint_is_refused():
    problem = by_autograd(
        m.Euclidean(3), lambda b: anp.sum((b[0] * anp.exp(-b[1] * TIMES) + b[2] - DATA) ** 2) / 2
    )

    def constrained(**constraints):
        return AugmentedLagrangian(verbosity=0, **constraints).run(problem, initial_point=START)

    for active in (
        constrained(equalities=lambda b: b[1] - b[0] / 2),
        constrained(inequalities=[lambda b: -b, lambda b: b[1] - 1]),
    ):
        with pytest.raises(ValueError, match="Put the tie into the model"):
            covariance(problem, active)
    found = covariance(problem, constrained(inequalities=lambda b: -b))
    assert_close(found, covariance(problem, BEST), 1e-4)


def test_a_fit_with_jit_keeps_its_residuals_compiled():
    jax = pytest.importorskip("jax")
    calls = []

    @pymanopt.function.jax(m.Euclidean(3))
    def residuals(b):
        calls.append(None)
        return b[0] * jax.numpy.exp(-b[1] * TIMES) + b[2] - DATA

    problem = least_squares_problem(m.Euclidean(3), residuals)
    result = solve(problem, BEST, jit=True)
    calls.clear()
    found = covariance(problem, result)
    assert len(calls) <= 2
    assert_close(found, covariance(least_squares_problem(m.Euclidean(3), misfit), BEST), 1e-4)
    covariance(problem, result.point)
    assert len(calls) < 15
