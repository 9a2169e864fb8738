"""`of` as any smooth function, against its Jacobian written out."""

import numpy as np
import pymanopt
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt import manifolds as m
from scipy.spatial.transform import Rotation

from pymanopt_tgp import Box, Terms, covariance, least_squares_problem
from tests.helpers import by_hand
from tests.least_squares.cases import DATA, START, TIGHT, TIMES, decay, misfit, solve
from tests.least_squares.test_covariance import assert_close

BEST, SPREAD = scipy.optimize.curve_fit(
    lambda t, *b: decay(b), TIMES, DATA, START, method="trf", jac="3-point", **TIGHT
)
PROBLEM = least_squares_problem(m.Euclidean(3), misfit)
GRID = np.linspace(0, 6, 25)
BAND = np.column_stack(
    [np.exp(-BEST[1] * GRID), -BEST[0] * GRID * np.exp(-BEST[1] * GRID), np.ones(25)]
)


@given(st.integers(0, 999))
def test_quantities_and_unknowns_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    units, results = 10.0 ** rng.integers(-9, 10, (2, 3))

    def derived(y):
        b = y / units
        return results * [np.log(2) / b[1], b[0] * b[2], np.exp(30 * (b[2] - BEST[2]))]

    rates = results[:, None] * [
        [0, -np.log(2) / BEST[1] ** 2, 0],
        [BEST[2], 0, BEST[0]],
        [0, 0, 30],
    ]
    problem = least_squares_problem(m.Euclidean(3), lambda y: misfit(y / units))
    assert_close(covariance(problem, BEST * units, of=derived), rates @ SPREAD @ rates.T)


def test_a_confidence_band():
    expected = BAND @ SPREAD @ BAND.T
    assert_close(covariance(PROBLEM, BEST, of=lambda b: decay(b, GRID)), expected)
    rows = covariance(PROBLEM, BEST, of=lambda b: decay(b, GRID), by_row=True)
    assert_allclose(rows[:, 0, 0], expected.diagonal(), rtol=1e-5)
    assert_close(covariance(PROBLEM, BEST, of=lambda b: decay(b, GRID).round(4)), expected, 0.02)


def test_a_tuple_of_numbers_constants_and_complex_values():
    found = covariance(PROBLEM, BEST, of=lambda b: (b[0], 7.0, b[1] / 2 + 1j * b[2]))
    rates = np.array([[1, 0, 0], [0, 0, 0], [0, 0.5, 0], [0, 0, 1]])
    assert_close(found, rates @ SPREAD @ rates.T)


@pytest.mark.parametrize("of", [np.max, np.abs, np.sort, lambda b: np.minimum(b[1], b[2])])
def test_a_function_that_only_looks_like_indexing(of):
    picked = [BEST.tolist().index(value) for value in np.ravel(of(BEST))]
    assert_close(covariance(PROBLEM, BEST, of=of), SPREAD[np.ix_(picked, picked)])


def test_the_function_sees_only_points_nearby_and_may_edit_them():
    def in_place(b):
        assert_allclose(b, BEST, rtol=0.5)
        b *= 2
        return b

    assert_close(covariance(PROBLEM, BEST, of=in_place), 4 * SPREAD)


def test_a_function_for_pytorch():
    torch = pytest.importorskip("torch")
    of = pymanopt.function.pytorch(PROBLEM.manifold)(lambda b: torch.log(b))
    assert_close(covariance(PROBLEM, BEST, of=of), SPREAD / np.outer(BEST, BEST))


def test_the_error_of_a_rotation_in_radians(rng):
    cloud = rng.standard_normal((20, 3)) * [3, 1, 0.5]
    R = Rotation.random(random_state=1).as_matrix()
    problem = least_squares_problem(
        m.SpecialOrthogonalGroup(3), lambda Q: (cloud @ (Q - R).T) / 0.01
    )
    found = covariance(
        problem, R, of=lambda Q: Rotation.from_matrix(R.T @ Q).as_rotvec(), absolute_sigma=True
    )
    inertia = np.sum(cloud**2) * np.eye(3) - cloud.T @ cloud
    assert_close(found, 0.01**2 * np.linalg.inv(inertia))


def test_a_product_is_determined_although_its_factors_are_not():
    problem = least_squares_problem(m.Euclidean(5), lambda b: misfit([b[0] * b[3], b[1], b[2]]))
    point = np.array([BEST[0] / 3, *BEST[1:], 3, 0])
    assert_close(covariance(problem, point, of=lambda b: (b[0] * b[3], b[1:3])), SPREAD)
    with pytest.raises(ValueError, match=r"determine of\(\.\.\.\)\[1\], of\(\.\.\.\)\[2\]\. "):
        covariance(problem, point, of=lambda b: np.array([b[1], b[0] + b[3], b[1] + b[4]]))


def test_a_difference_in_a_large_graph_without_an_anchor(route):
    chain = Terms(lambda a, b: b - a - 1, lambda x: (x[:-1], x[1:]))
    problem = least_squares_problem(m.Euclidean(80), chain)
    options = {"point": np.arange(80.0), "absolute_sigma": True}
    found = covariance(problem, of=lambda x: np.log(x[70] - x[20]), **options)
    assert_allclose(found, 50 / 50**2, rtol=1e-5)
    rows = covariance(problem, of=lambda x: x[10:] - x[:-10], by_row=True, **options)
    assert_allclose(rows, 10, rtol=1e-2)
    with pytest.raises(ValueError, match=r"determine of\(\.\.\.\)\. "):
        covariance(problem, of=lambda x: x[70] + x[20], **options)


def test_a_derived_quantity_for_each_fit(rng):
    data = DATA + [[0.01], [0.1], [0.2]] * rng.standard_normal((3, 40))
    terms = Terms(lambda b: decay(b.T[:, :, None]) - data, lambda b: (b,))
    problem = least_squares_problem(m.Euclidean(3, 3), terms)
    points, spreads = zip(
        *(scipy.optimize.curve_fit(lambda t, *b: decay(b), TIMES, y, BEST) for y in data),
        strict=True,
    )
    points = np.array(points)
    found = covariance(problem, points, of=lambda b: 1 / b[:, 1], by_row=True)
    assert_allclose(found[:, 0, 0], np.array(spreads)[:, 1, 1] / points[:, 1] ** 4, rtol=1e-3)


def test_a_likelihood_with_an_entry_at_a_bound():
    problem = by_hand(
        Box(0, 9, shape=2),
        lambda x: x[0] + 2 * (x[1] - 3) ** 2,
        lambda x: np.array([1, 4 * (x[1] - 3)]),
    )
    found = covariance(
        problem, np.array([0.0, 3]), of=lambda x: (np.sqrt(x[0]) + x[1] ** 2, 2 * x[0])
    )
    assert_close(found, np.diag([36 / 4, 0]))


def test_a_function_that_is_not_smooth_gets_a_warning():
    with pytest.warns(UserWarning, match="`of` is noisy, or not smooth"):
        covariance(PROBLEM, BEST, of=lambda b: np.linalg.norm(b - BEST))


@pytest.mark.parametrize(
    ("of", "message"),
    [
        (lambda b: np.log(-b), r"not finite at the point, such as of\(\.\.\.\)\[0\]"),
        (lambda b: None, "must return an array"),
        (lambda b: 2 * b[b >= BEST], "changed shape"),
    ],
)
def test_a_bad_function_is_named(of, message):
    with pytest.raises(ValueError, match=message):
        covariance(PROBLEM, BEST, of=of)


def test_beyond_4000_unknowns_it_only_indexes():
    terms = Terms(lambda x: x - [1, -1], lambda x: (x[:, None],))
    problem = least_squares_problem(m.Euclidean(4001), terms)
    result = solve(problem, np.ones(4001))
    assert_allclose(covariance(problem, result, of=lambda x: x[7]), 1)
    with pytest.raises(ValueError, match="only index its arguments if there are over 4,000"):
        covariance(problem, result, of=lambda x: 2 * x[7] + 1)


@pytest.mark.parametrize("sigma", [3, 10, 30])
def test_a_reciprocal_whose_error_bar_exceeds_it_is_still_linearized(sigma):
    echoes = np.linspace(10, 120, 12)
    height, time = 7.0, 28.0

    def residuals(b):
        return (b[0] * np.exp(-echoes / b[1]) - height * np.exp(-echoes / time)) / sigma

    problem = least_squares_problem(Box([0, 1], [np.inf, 2000]), residuals)
    J = np.exp(-echoes / time) * np.array([np.ones(12), height * echoes / time**2]) / sigma
    found = covariance(problem, [height, time], of=lambda b: 1 / b[1], absolute_sigma=True)
    assert_allclose(found, np.linalg.inv(J @ J.T)[1, 1] / time**4, rtol=1e-3)
