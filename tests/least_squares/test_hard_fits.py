"""Whole runs on hard starts, noisy models and awkward functions, with generous limits on calls."""

import itertools
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from pymanopt import manifolds as m

from benchmarks.problems import poses
from pymanopt_tgp import Box, Status, Terms, covariance, least_squares_problem
from tests.least_squares.cases import (
    BEST,
    DATA,
    START,
    TIMES,
    by_scipy,
    counted,
    decay,
    fit,
    misfit,
    solve,
)


@pytest.mark.parametrize("unit", [1.0, 1e-23])
@pytest.mark.parametrize("answer", [6e23, -1e30])
def test_an_answer_so_far_away_that_rounding_hides_the_slope(answer, unit):
    assert_allclose(fit(lambda b: unit * (b - answer) * TIMES, np.ones(1)).point, answer)


def test_an_unknown_without_effect_gets_no_huge_values():
    function, calls = counted(lambda b: misfit(b[:3]))
    fit(function, np.append(START, 1))
    assert np.abs(calls).max() < 10


def heart(x):
    """The dipole equations of Dennis, Gay and Vu, with two of eight unknowns eliminated."""
    first, second, third = x[0] + 1j * x[1], x[2] + 1j * x[4], x[3] + 1j * x[5]
    powers = np.arange(1, 4)
    moments = first * second**powers + (-0.816 - 0.017j - first) * third**powers
    return moments - [-1.826 - 0.754j, -4.839 - 3.259j, -14.023 + 15.467j]


@pytest.mark.parametrize("size", [1, 1.1, 1.2])
def test_unknowns_without_effect_at_the_start_are_not_thrown_far(size):
    assert fit(heart, size * np.array([0.0, 0, 1, 1, 1, 1])).cost < 1e-20


def test_an_amplitude_is_not_clipped_to_zero(rng):
    """From a phase that is far off, the first step would make the amplitude negative."""
    right = 0
    for phase in rng.uniform(2.6, 3.6, 10):
        data = 2 * np.sin(3 * TIMES + phase)
        start, box = np.array([1.0, 3, 0]), Box([0, -np.inf, -np.inf], np.inf)
        result = fit(lambda b, y=data: b[0] * np.sin(b[1] * TIMES + b[2]) - y, start, box)
        assert result.point[0] > 0
        right += result.cost < 1e-20
    assert right >= 3


def test_an_amplitude_whose_best_value_is_zero_ends_there():
    result = fit(lambda b: b[0] * np.exp(-b[1] * TIMES) + 1, np.ones(2), Box(0, 2, 2))
    assert result.point[0] == 0
    assert result.cost_evaluations < 100


def test_a_curved_valley_takes_few_calls():
    """Without the second-order correction, or with its sign wrong, it takes over 1,000."""
    x = np.linspace(7, 12, 30)
    data = -2500 * (47 + x) ** (-1 / 0.93)
    result = fit(lambda b: b[0] * (b[1] + x) ** (-1 / b[2]) - data, np.array([-2000, 50, 0.8]))
    assert_allclose(result.point, [-2500, 47, 0.93], rtol=1e-5)
    assert result.cost_evaluations < 400


@pytest.mark.parametrize("decimals", [2, 4, 6])
def test_a_model_that_is_rounded(decimals):
    result = fit(lambda b: np.round(decay(b), decimals) - DATA, START)
    assert_allclose(result.point, BEST, atol=3 * 10.0**-decimals + 1e-4)
    assert result.cost_evaluations < 400
    assert decimals > 4 or "have noise of about" in result.stopping_criterion


@pytest.mark.parametrize("seed", range(2))
def test_a_model_that_is_solved_with_adaptive_steps(seed):
    def matrix(b):
        return np.array([[-b[0], b[1]], [b[0], -b[1] - b[2]]])

    def exact(b):
        return scipy.linalg.expm(TIMES[:, None, None] * matrix(b))[:, :, 0].T

    def solved(b):
        A = matrix(b)
        return scipy.integrate.solve_ivp(lambda t, y: A @ y, (0, 4), [1, 0], "LSODA", TIMES).y

    data = exact([1.5, 4, 2]) + 0.02 * np.random.default_rng(seed).standard_normal((2, 40))
    result = solve(least_squares_problem(m.Euclidean(3), lambda b: solved(b) - data), [1, 5, 1.5])
    assert result.converged or result.status is Status.PRECISION_LIMIT
    lowest = by_scipy(lambda b: np.ravel(exact(b) - data), [1.5, 4, 2], ftol=1e-8).cost
    assert np.sum((exact(result.point) - data) ** 2) / 2 < lowest + 0.1 * 0.02**2


@pytest.mark.parametrize("gap", [0.01, 0.5])
def test_a_jump_that_stops_the_steps_near_the_minimum_or_far_from_it(gap):
    """The mean has a standard deviation of 0.1."""

    def residuals(b):
        return b[0] - DATA + 3 * gap * (b[0] > DATA.mean() - gap)

    problem = least_squares_problem(m.Euclidean(1), residuals, jacobian=lambda b: np.ones(40))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The last check of the Jacobian may cross the jump.
        result = solve(problem, np.zeros(1))
    assert (result.status is Status.LINE_SEARCH_FAILED) == (gap > 0.1)
    assert abs(result.point[0] - DATA.mean()) < 1.1 * gap


def test_one_adaptive_solve_for_all_rows_is_named_as_a_cause():
    def function(k):
        return scipy.integrate.solve_ivp(lambda t, y: -k * y, (0, 4), np.ones(6), t_eval=TIMES).y

    problem = least_squares_problem(m.Euclidean(6), Terms(function, lambda k: k))
    with pytest.raises(ValueError, match=r"mixes its terms.*adaptive steps.*solve_ivp"):
        solve(problem, np.linspace(1, 3, 6))


@pytest.mark.parametrize("editor", ["residuals", "jacobian", "terms"])
def test_a_function_that_edits_its_argument_but_not_at_the_start(editor):
    def residuals(b):
        b[1] **= 2
        return misfit(b)

    def jacobian(b):
        root, b[1] = b[1], b[1] ** 2
        falling = np.exp(-b[1] * TIMES)
        return np.column_stack([falling, -2 * root * b[0] * TIMES * falling, np.ones(40)])

    terms = Terms(lambda rows: [residuals(rows[0])], lambda b: b[None])
    options = {"jacobian": jacobian} if editor == "jacobian" else {}
    result = fit(terms if editor == "terms" else residuals, START, **options)
    assert_allclose(result.point ** [1, 2, 1], BEST, rtol=1e-6)


IS_MISSING = np.arange(40) % 3 == 1
MASKED = np.ma.masked_invalid(np.where(IS_MISSING, np.nan, DATA))


def nan_jacobian(b):
    falling = np.where(IS_MISSING, np.nan, np.exp(-b[1] * TIMES))
    return np.column_stack([falling, -b[0] * TIMES * falling, np.ones(40)])


WITH_MASKS = {
    "array": (lambda b: decay(b) - MASKED, None),
    "complex": (lambda b: (decay(b) - MASKED) * 1j, None),
    "list of arrays": (lambda b: list((decay(b) - MASKED).reshape(4, 10)), None),
    "list of numbers": (lambda b: list(decay(b) - MASKED), None),
    "terms": (Terms(lambda b: decay(b.T) - MASKED, lambda b: np.broadcast_to(b, (40, 3))), None),
    "jacobian": (lambda b: decay(b) - MASKED, nan_jacobian),
    "sparse": (lambda b: decay(b) - MASKED, lambda b: scipy.sparse.csr_array(nan_jacobian(b))),
}


@pytest.mark.parametrize("kind", WITH_MASKS)
def test_masked_residuals_are_left_out(kind):
    residuals, jacobian = WITH_MASKS[kind]
    problem = least_squares_problem(m.Euclidean(3), residuals, jacobian=jacobian)
    result, expected = solve(problem, START), by_scipy(lambda b: misfit(b)[~IS_MISSING], START)
    assert result.converged
    assert_allclose(result.point, expected.x, rtol=1e-6)
    assert_allclose([result.cost, problem.cost(result.point)], expected.cost)
    assert result.residuals.mask.ravel().tolist() == IS_MISSING.tolist()
    count = len(expected.fun) * (2 if kind == "complex" else 1)
    spread = np.linalg.inv(expected.jac.T @ expected.jac) * 2 * expected.cost / (count - 3)
    assert_allclose(covariance(problem, result), spread, rtol=1e-3)


def test_a_mask_that_depends_on_the_point_is_no_way_to_lower_the_cost():
    assert_allclose(fit(lambda x: np.ma.log(x) + 9, np.array([50.0])).point, np.exp(-9))
    problem = least_squares_problem(m.Euclidean(1), lambda x: np.ma.log(x - [0, 2]) - 3)
    with pytest.raises(ValueError, match="mask of residuals changed"):
        solve(problem, np.ones(1))


def test_a_fit_without_data_stays_at_its_start_beside_the_others():
    data = np.ma.array([DATA, DATA], mask=[[True] * 40, [False] * 40])
    result = fit(Terms(lambda b: decay(b.T[..., None]) - data, lambda b: b), np.array([START] * 2))
    assert_allclose(result.point, [START, BEST], rtol=1e-6)


@pytest.mark.parametrize("kind", ["shared", "shared and own", "scattered", "one curved block"])
def test_terms_that_each_see_many_unknowns_take_memory_like_their_jacobian(kind, rng):
    """The products of each term's columns would take 100 MB or more."""
    A, y = rng.standard_normal((1500, 99)), rng.standard_normal(1500)
    i, j = rng.integers(34, size=(2, 1500))
    picked = np.argsort(rng.random((1500, 500)))[:, :99]

    def shared(x):
        return np.broadcast_to(x[:99], A.shape)

    manifold, terms = {
        "shared": (m.Euclidean(99), Terms(lambda b: (A * b).sum(1) - y, shared)),
        "shared and own": (
            m.Euclidean(1599),
            Terms(lambda b, c: np.c_[(A * b).sum(1) + c - y, c], lambda x: (shared(x), x[99:])),
        ),
        "scattered": (m.Euclidean(500), Terms(lambda b: (A * b).sum(1) - y, lambda x: x[picked])),
        "one curved block": (
            m.Stiefel(34, 3),
            Terms(lambda a, b: (a * b).sum(1) - y, lambda X: (X[i], X[j])),
        ),
    }[kind]
    tracemalloc.start()
    try:
        result = solve(least_squares_problem(manifold, terms), max_iterations=1, seed=0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert result.iterations == 1
    assert peak < 50e6


def test_a_term_that_sees_too_many_unknowns_is_refused_at_once():
    function, calls = counted(lambda x: x - 1)
    with pytest.raises(ValueError, match="sees over 10,000 unknowns"):
        solve(least_squares_problem(m.Euclidean(30_000), Terms(function, lambda x: x[None])))
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("seed", "weight", "most"), [(1, 10, 8), (1, 1000, 8), (2, 2, 15), (3, 2, 15)]
)
def test_an_anchored_pose_graph_in_the_frame_of_the_world(seed, weight, most):
    """Its residuals turn with the graph, so J'J overstates the curvature of a turn many times.

    The weaker the anchor or the larger the graph, the more of the gain the model hides.
    """
    graph = poses.wander(np.random.default_rng(seed), 3000, 2, 600)
    start, in_poses_frame = poses.chordal_start(graph), poses.pose_terms(graph)

    def between(Ri, ti, Rj, tj):
        moves = (tj - ti)[:, :, None] - Ri @ graph.t[:, :, None]
        return np.dstack([graph.kappa[0] ** 0.5 * (Rj - Ri @ graph.R), graph.tau[0] ** 0.5 * moves])

    edges = Terms(between, in_poses_frame.tgp_residuals.sources[0].select)
    anchor = Terms(lambda R: weight * (R - np.eye(2)), lambda R, t: R[:1])
    result = fit([edges, anchor], start, in_poses_frame.manifold)
    assert result.cost < solve(in_poses_frame, start).cost * (1 + 1e-6)
    assert result.gradient_evaluations <= most


@pytest.mark.parametrize("start", [0, 1e-20, 1e-9, 1e-3])
@pytest.mark.parametrize("weight", [1e4, 1e6, 1e8])
def test_a_stiff_penalty_that_is_met_at_the_start(weight, start):
    """The penalty makes nearly all of each column, and the data make all of the gradient."""

    def residuals(b):
        return np.append(np.exp(b[0] - b[1] * TIMES) - np.exp(1 - TIMES), weight * (b[0] - b[1]))

    assert_allclose(fit(residuals, np.full(2, float(start))).point, 1, rtol=1e-6)


@pytest.mark.parametrize("start", [0.0, 0.1])
@pytest.mark.parametrize("weight", [1e6, 1e7])
def test_a_curve_that_a_stiff_penalty_keeps_straight(weight, start, rng):
    x, i = np.linspace(0, 1, 200), rng.integers(200, size=30)
    y = np.exp(np.sin(6 * x[i]))
    data = Terms(lambda u: np.exp(u) - y, lambda u: u[i])
    bends = Terms(lambda a, b, c: weight * (a - 2 * b + c), lambda u: (u[:-2], u[1:-1], u[2:]))
    line = by_scipy(lambda b: np.exp(b[0] + b[1] * x[i]) - y, np.zeros(2))
    assert fit([data, bends], np.full(200, start)).cost == pytest.approx(line.cost, rel=1e-4)


@pytest.mark.parametrize("seed", [0, 3])
def test_an_earlier_factor_does_not_hide_what_stiff_dynamics_leave_open(seed):
    """A pendulum's track must obey its equations, which leave only the first state to the data."""

    def advanced(states):
        angles, rates = states.T
        return states + 0.05 * np.stack([rates, -9 * np.sin(angles) - 0.5 * rates], -1)

    def track(first):
        return np.array([*itertools.accumulate(range(79), lambda s, _: advanced(s), initial=first)])

    seen = track(np.array([1.0, 0])) + 0.2 * np.random.default_rng(seed).standard_normal((80, 2))
    dynamics = Terms(lambda a, b: 6e5 * (b - advanced(a)), lambda s: (s[:-1], s[1:]))
    by_shooting = by_scipy(lambda first: (track(first) - seen).ravel(), np.array([1.0, 0]))
    result = fit([dynamics, Terms(lambda s: s - seen, lambda s: (s,))], seen)
    assert result.cost == pytest.approx(by_shooting.cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_a_step_at_a_unix_time_is_not_taken_for_noise(seed):
    times = np.linspace(0, 600, 80)
    noise = 0.06 * np.random.default_rng(seed).standard_normal(80)
    data = 3 * np.tanh((times - 280) / 30) + 101_325 + noise

    def residuals(b, offset=1.7e9):
        return b[0] * np.tanh((times + offset - b[1]) / b[2]) + b[3] - data

    best = by_scipy(lambda b: residuals(b, 0), np.array([3, 280, 30, 101_325.0]))
    result = fit(residuals, np.array([1, 1.7e9 + 300, 60, 1e5]))
    assert result.cost == pytest.approx(best.cost, rel=1e-6)


def test_a_boundary_value_problem_that_needs_central_differences():
    """Bratu's u'' + exp(u) = 0. Forward differences would take about 170 Jacobians."""
    x = np.linspace(0, 1, 500)
    ends = Terms(lambda u: u, lambda u: u[[0, -1]])
    inner = Terms(
        lambda a, b, c: a - 2 * b + c + np.exp(b) * x[1] ** 2, lambda u: (u[:-2], u[1:-1], u[2:])
    )
    theta = scipy.optimize.brentq(lambda theta: theta - 2**0.5 * np.cosh(theta / 4), 0, 4)
    exact = -2 * np.log(np.cosh((x - 0.5) * theta / 2) / np.cosh(theta / 4))
    result = fit([ends, inner], np.zeros(500))
    assert_allclose(result.point, exact, atol=1e-6)
    assert result.gradient_evaluations <= 40
