"""`TGP_LM` on unknowns in a Euclidean space or a box, against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt import manifolds as m

from pymanopt_tgp import Box, Status, Terms, covariance, least_squares_problem
from tests.least_squares.cases import (
    BEST,
    DATA,
    LOSSES,
    OUTLYING,
    START,
    TIMES,
    by_scipy,
    counted,
    decay,
    fit,
    misfit,
    solve,
)


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 999))
def test_linear_regression_of_any_shape(rows, columns, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((rows, columns)), rng.standard_normal(rows)
    result = fit(lambda x: A @ x - b, np.zeros(columns))
    assert_allclose(A @ result.point, A @ np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-7)


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_agrees_with_scipy(loss):
    options = {"loss": loss, "f_scale": 0.3}
    result = fit(lambda b: decay(b) - OUTLYING, START, **options)
    expected = by_scipy(lambda b: decay(b) - OUTLYING, START, **options)
    assert_allclose(result.point, expected.x, rtol=1e-6)
    assert_allclose(result.cost, expected.cost, rtol=1e-11)


@given(st.lists(st.integers(-12, 12), min_size=4, max_size=4), st.sampled_from([0.0, 0.1]))
def test_the_answer_does_not_depend_on_units(powers, offset):
    *units, unit = 10.0 ** np.array(powers)
    result = fit(lambda x: unit * misfit(x / units), np.array([1, 1, offset]) * units)
    assert_allclose(result.point / units, BEST, rtol=1e-6)


@pytest.mark.parametrize("size", [0.0, 1e-30, 1e-12, 1e-5])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_start_at_or_near_zero(size, unit):
    """The rate has no effect at the start, and the first changes are lost in rounding."""
    data = 2 * np.exp(-0.4 * TIMES)
    result = fit(
        lambda b: b[0] / unit * np.exp(-b[1] / unit * TIMES) - data, np.full(2, size * unit)
    )
    assert_allclose(result.point / unit, [2, 0.4], rtol=1e-8)


@pytest.mark.parametrize("offset", [1e3, 2.46e6, 1.7e9])
def test_an_unknown_with_a_large_offset(offset, rng):
    data = np.exp(-((TIMES - 2) ** 2)) + 0.01 * rng.standard_normal(40)

    def residuals(b, origin=offset):
        return b[0] * np.exp(-((TIMES + origin - b[1]) ** 2)) - data

    expected = by_scipy(lambda b: residuals(b, 0), [0.7, 1.6]).x
    found = fit(residuals, np.array([0.7, offset + 1.6])).point
    assert_allclose(found - [0, offset], expected, rtol=1e-4)

    def jacobian(b):
        gap = TIMES + offset - b[1]
        return np.exp(-(gap**2))[:, None] * np.column_stack([np.ones(40), 2 * b[0] * gap])

    given = fit(residuals, np.array([0.7, offset + 1.6]), jacobian=jacobian).point
    assert_allclose(given - [0, offset], expected, rtol=1e-4)
    spread = covariance(
        least_squares_problem(m.Euclidean(2), residuals), found, absolute_sigma=True
    )
    assert_allclose(
        spread.diagonal(), np.linalg.inv(jacobian(found).T @ jacobian(found)).diagonal(), 1e-2
    )


def brown_and_dennis(x):
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def powell(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def jennrich_and_sampson(x):
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def freudenstein_and_roth(x):
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


# From Moré, Garbow and Hillstrom (1981), but for the last two: the start and the sum of squares.
CLASSICS = {
    "Rosenbrock": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], 0),
    "Powell singular": (powell, [3, -1, 0, 1], 0),
    "Brown badly scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], 0),
    "Brown and Dennis": (brown_and_dennis, [25, 5, -5, -1], 85822.2),
    "Jennrich and Sampson": (jennrich_and_sampson, [0.3, 0.4], 124.362),
    "Freudenstein and Roth": (freudenstein_and_roth, [0.5, -2], 48.9842),
    "a column that vanishes": (lambda x: [x[0] ** 2 + 1, x[1] - 3], [2, 1], 1),
    "an answer of zero": (lambda x: np.exp(np.outer(TIMES, x)) - 1, [0.5, -0.2], 0),
}


@pytest.mark.parametrize("factor", [1, 1.05, 0.9])
@pytest.mark.parametrize(("residuals", "start", "lowest"), CLASSICS.values(), ids=CLASSICS)
def test_exact_fits_large_residuals_and_singular_minima(residuals, start, lowest, factor):
    result = fit(residuals, factor * np.array(start, float))
    assert_allclose(2 * result.cost, lowest, rtol=1e-5, atol=1e-18)
    assert fit(residuals, result.point).cost <= result.cost * (1 + 1e-12)


def test_directions_that_the_data_leave_free():
    start = np.array([1.0, 2.0, 0.5, 0.5, 0.1, 7.0])
    result = fit(lambda x: misfit([x[0] * x[1], x[2] + x[3], x[4]]), start)
    x = result.point
    assert_allclose([x[0] * x[1], x[2] + x[3], x[4]], BEST, rtol=1e-6)
    assert x[5] == 7
    assert np.abs(x - start).max() < 2


@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (1, 2, 1, 2)])
def test_residuals_of_any_shape(shape):
    result = fit(lambda x: np.full(shape, x[0] ** 3 - 8), np.ones(1))
    assert_allclose(result.point, [2])


def test_complex_residuals_and_unknowns(rng):
    A, b = (rng.standard_normal((2, *shape)).T @ [1, 1j] for shape in ((3, 9), (9,)))
    result = fit(lambda z: A @ z - b, np.zeros(3), m.ComplexEuclidean(3))
    assert_allclose(result.point, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-7)
    robust = fit(lambda x: A @ x - b, np.zeros(3), loss="soft_l1")
    expected = by_scipy(lambda x: np.abs(A @ x - b), np.zeros(3), loss="soft_l1")
    assert_allclose(robust.cost, expected.cost, rtol=1e-10)


def test_a_list_of_functions_is_their_concatenation():
    result = fit([lambda b: misfit(b)[:15], lambda b: misfit(b)[15:].reshape(5, 5)], START)
    assert_allclose(result.point, BEST, rtol=1e-6)


@pytest.mark.parametrize("kind", ["point", "values", "hidden", "start only"])
def test_single_precision(kind):
    times, data = TIMES.astype(np.float32), DATA.astype(np.float32)

    def single(b):
        return decay(b.astype(np.float32), times) - data

    residuals = {"hidden": lambda b: single(b).astype(float), "start only": misfit}.get(
        kind, single
    )
    start = START.astype(np.float32) if kind in ("point", "start only") else START
    result = fit(residuals, start)
    assert result.point.dtype == (np.float32 if kind == "point" else float)
    assert_allclose(result.point, BEST, rtol=1e-6 if kind == "start only" else 2e-3)


@pytest.mark.parametrize("level", [1e-10, 1e-7])
def test_noisy_residuals(level, rng):
    result = fit(lambda b: misfit(b) + level * rng.standard_normal(40), START)
    assert_allclose(result.point, BEST, rtol=1e-3)


@pytest.mark.parametrize("logarithm", [np.log, lambda x: 2 * np.log(np.linalg.cholesky([x])[0])])
def test_a_trial_outside_the_domain_is_rejected(logarithm):
    function, calls = counted(lambda x: logarithm(x) + 9)
    assert_allclose(fit(function, np.array([50.0])).point, np.exp(-9))
    assert min(calls) <= 0


def test_differences_at_the_edge_of_the_domain_take_the_other_side():
    assert_allclose(fit(lambda x: (1 - x) ** 1.5 - x - 3, np.ones(1)).cost, 0, atol=1e-25)


def test_a_kink_is_not_called_converged():
    problem = least_squares_problem(m.Euclidean(2), lambda x: 9 * abs(x[0] - x[1]) + 50 + x.sum())
    result = solve(problem, np.array([2.0, 1.0]))
    assert not result.converged or result.cost < 1e-20


def test_the_users_function_may_reuse_its_buffer_and_change_its_argument():
    buffer, start = np.empty(40), START.copy()

    def residuals(b):
        b *= 2
        return np.subtract(decay(b / 2), DATA, out=buffer)

    assert_allclose(fit(residuals, start).point, BEST, rtol=1e-6)
    assert_allclose(start, START, rtol=0)


@given(st.integers(1, 25), st.integers(0, 999), st.sampled_from(["lower", "upper", "inside"]))
def test_bounds_against_an_active_set_method(size, seed, where):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((30, size)) + rng.standard_normal((30, 1))
    b = 3 * rng.standard_normal(30)
    lower, upper = np.zeros(size), rng.choice([1e-9, 0.3, 2.0], size)
    function, calls = counted(lambda x: A @ x - b)
    start = {"lower": lower, "upper": upper, "inside": upper / 2}[where]
    result = fit(function, start, Box(lower, upper))
    expected = scipy.optimize.lsq_linear(A, b, (lower, upper), method="bvls", tol=1e-14)
    assert_allclose(result.point, expected.x, atol=1e-6)
    assert ((lower <= np.array(calls)) & (np.array(calls) <= upper)).all()


def test_an_entry_ends_exactly_on_its_bound_and_equal_bounds_fix_one():
    result = fit(misfit, np.array([1, 0.5, 0.4]), Box([0, 0, 0.4], [np.inf, 0.7, 0.4]))
    assert result.point[1:].tolist() == [0.7, 0.4]
    assert_allclose(result.point[0], by_scipy(lambda a: misfit([a[0], 0.7, 0.4]), [1.0]).x)


def test_a_given_tolerance_is_absolute():
    problem = least_squares_problem(m.Euclidean(3), misfit)
    loose, tight = (solve(problem, START, min_gradient_norm=each) for each in (1e-2, 1e-30))
    assert loose.converged
    assert 1e-9 < loose.gradient_norm < 1e-2
    assert tight.status is Status.PRECISION_LIMIT
    assert_allclose(tight.point, BEST, rtol=1e-7)


@pytest.mark.parametrize("background", [1e-30, 1e-15, 1e-12, 1e-8])
@pytest.mark.parametrize("weight", [1, 1e4])
def test_a_tiny_start_of_an_entry_with_a_prior(background, weight):
    def residuals(b):
        return np.append(weight * (decay(b) - DATA), b[2])

    found = fit(residuals, np.array([1, 1, background]))
    assert_allclose(found.point, by_scipy(residuals, START).x, rtol=1e-6)


@pytest.mark.parametrize("weak", [1e-8, 1e-10, 1e-12])
@pytest.mark.parametrize("unit", [1, 1e-2, 1e-6])
def test_two_sets_of_data_whose_sizes_are_far_apart(weak, unit):
    """The weak set's columns are zero in the strong rows, where rounding could hide an effect."""

    def residuals(b):
        growth = b[3] * np.exp(b[4] / unit * TIMES) - 2 * np.exp(0.3 * TIMES)
        return np.append(decay(b) - decay([2.5, 1.3, 0.5]), weak * growth)

    found = fit(residuals, np.array([1, 1, 0, 1.5, 0.2 * unit]))
    assert_allclose(found.point, [2.5, 1.3, 0.5, 2, 0.3 * unit], rtol=1e-2)


def test_an_effect_that_appears_during_the_run_is_found_in_any_unit():
    """The rates have no effect while the amplitudes are 0, and then only over a step of 1e12."""
    rates = np.linspace(0.5, 2, 100)[:, None]
    curves = 2 * np.exp(-rates * TIMES) + 0.5
    terms = Terms(
        lambda b, c: b[:, :1] * np.exp(-(1 + b[:, 1:] / 1e12) * TIMES) + c - curves,
        lambda b, c: (b, np.broadcast_to(c, (100, 1))),
    )
    manifold = m.Product([m.Euclidean(100, 2), m.Euclidean(1)])
    b, _ = fit(terms, [np.zeros((100, 2)), np.zeros(1)], manifold).point
    assert_allclose(1 + b[:, 1:] / 1e12, rates, rtol=1e-5)


def test_differences_are_shortened_to_stay_in_a_narrow_domain():
    found = fit(lambda b: (np.arcsin(b / 1e-10) - 0.5) * TIMES, np.zeros(1))
    assert_allclose(found.point, 1e-10 * np.sin(0.5))


def test_an_exact_fit_whose_answer_is_zero_ends_long_before_underflow():
    A = np.random.default_rng(0).standard_normal((9, 3))
    found = fit(lambda b: A @ b + (A @ b) ** 2, np.array([0.3, 0.2, -0.1]))
    assert_allclose(found.point, 0, atol=1e-20)
    assert found.cost_evaluations < 60
