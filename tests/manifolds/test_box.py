"""`Box`: known answers, and no call of a user's function outside the bounds."""

import pickle
import time

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m
from pymanopt.optimizers import SteepestDescent

from pymanopt_tgp import (
    TGP_A,
    TGP_LBFGS,
    AugmentedLagrangian,
    Box,
    Status,
    TGP_Newton,
    diagnose,
    fused_problem,
    multistart,
)
from pymanopt_tgp.curvature.bounded import within_bounds
from pymanopt_tgp.evaluation.noise import estimate_noise
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.registry import geometry_of
from tests.helpers import EVERY, PROJECTING, SEARCHING, by_autograd, by_hand, over, quiet

ADAPTING = [quiet(TGP_LBFGS), quiet(TGP_Newton)]


def inside(box, function):
    """The function, which fails the test if its first argument is outside the box."""

    def guarded(*arguments):
        assert (box.lower <= arguments[0]).all() and (arguments[0] <= box.upper).all()
        return function(*arguments)

    return guarded


def least_squares(box, M, b, has_hessian=False):
    hessian = {"euclidean_hessian": inside(box, lambda x, v: M.T @ (M @ v))} if has_hessian else {}
    cost = inside(box, lambda x: np.sum((M @ x - b) ** 2) / 2)
    return by_hand(box, cost, inside(box, lambda x: M.T @ (M @ x - b)), **hessian)


def random_fit(rng, n=12):
    return rng.standard_normal((2 * n, n)) / np.sqrt(n), rng.standard_normal(2 * n)


@over(EVERY)
@pytest.mark.parametrize("has_hessian", [False, True])
def test_nonnegative_least_squares(make, has_hessian, rng):
    M, b = random_fit(rng)
    expected = scipy.optimize.nnls(M, b)[0]
    problem = least_squares(Box(0, np.inf, shape=12), M, b, has_hessian)
    result = make(max_iterations=5000).run(problem)
    assert result.converged
    np.testing.assert_allclose(result.point, expected, atol=1e-5)
    np.testing.assert_array_equal(result.point == 0, expected == 0)
    gradient = M.T @ (M @ result.point - b)
    assert result.gradient_norm == pytest.approx(np.linalg.norm(gradient[expected > 0]))


@over(SEARCHING)
@given(st.integers(0, 10**6), st.sampled_from([None, 0, 1e-9]), st.booleans())
def test_bounds_of_every_kind(make, seed, tolerance, leaves):
    """Infinite, equal, narrow and ordinary ones, against the conditions for a minimum."""
    rng = np.random.default_rng(seed)
    (M, b), centre = random_fit(rng), rng.standard_normal(12) / 3
    below, above = rng.choice([0, 1e-9, 0.3, 2, np.inf], (2, 12))
    box = Box(centre - below, centre + above)
    optimizer = make(seed=seed, min_gradient_norm=tolerance, leave_saddles=leaves)
    result = optimizer.run(least_squares(box, M, b))
    assert result.converged or (tolerance == 0 and result.status is Status.PRECISION_LIMIT)
    x, gradient = result.point, M.T @ (M @ result.point - b)
    np.testing.assert_allclose(np.clip(x - gradient, box.lower, box.upper), x, atol=1e-6)


@over(SEARCHING)
def test_the_nearest_matrix_with_bounded_singular_values(make, rng):
    left, _, right = np.linalg.svd(rng.standard_normal((6, 3)), full_matrices=False)
    A = left * [5, 1.5, 0.2] @ right
    manifold = m.Product([m.Stiefel(6, 3), Box(1, 2, shape=3), m.Stiefel(3, 3)])
    problem = by_autograd(manifold, lambda U, s, V: anp.sum((U * s @ V.T - A) ** 2))
    start = [np.linalg.qr(A)[0], np.array([1.9, 1.5, 1.1]), np.eye(3)]
    start[2] = np.linalg.qr(A.T @ start[0])[0]
    start[2] *= np.sign(np.diag(start[0].T @ A @ start[2]))
    result = make(leave_saddles=True, max_iterations=5000).run(problem, initial_point=start)
    U, s, V = result.point
    assert result.converged
    assert (s.min(), s.max()) == (1, 2)
    np.testing.assert_allclose(U * s @ V.T, left * [2, 1.5, 1] @ right, atol=1e-4)


@over(SEARCHING)
@pytest.mark.parametrize("start", [None, np.zeros(30)])
def test_the_nearest_probability_vector(make, start, rng):
    a, box = rng.standard_normal(30) / 3, Box(0, np.inf, shape=30)
    shift = scipy.optimize.brentq(lambda t: np.maximum(a - t, 0).sum() - 1, -9, 9, xtol=1e-14)
    total = inside(box, lambda x: x.sum() - 1), inside(box, lambda x, w: np.full(30, w))
    optimizer = AugmentedLagrangian(make(), equalities=total, verbosity=0)
    result = optimizer.run(least_squares(box, np.eye(30), a), initial_point=start)
    assert result.converged
    np.testing.assert_allclose(result.point, np.maximum(a - shift, 0), atol=1e-5)
    np.testing.assert_array_equal(result.point == 0, a < shift)
    assert result.equality_multipliers == pytest.approx(shift, abs=1e-5)


@over(ADAPTING)
@pytest.mark.parametrize("n", [60, 1500], ids=["dense", "sparse"])
def test_an_estimated_hessian_acts_on_the_free_entries(make, n):
    """A string that sags onto a floor. Between its end and the floor, it is a parabola."""
    A = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n), "csr") * (n + 1) ** 2
    box, t = Box(-1, np.inf, shape=n), np.arange(1, n + 1) / (n + 1)
    sagging = inside(box, lambda x: (x @ (A @ x) / 2 + 32 * x.sum(), A @ x + 32))
    result = make(log_verbosity=1).run(fused_problem(box, sagging), initial_point=np.zeros(n))
    assert result.converged
    assert any("measured" in method for method in result.log["iterations"]["method"]) or n == 60
    expected = 16 * np.maximum(np.abs(t - 0.5) - 0.25, 0) ** 2 - 1
    np.testing.assert_allclose(result.point, expected, atol=20 / n**2)


@over(ADAPTING)
def test_unknowns_in_mixed_units(make, rng):
    (M, b), units = random_fit(rng, 20), 10 ** rng.uniform(-4, 4, 20)
    problem = least_squares(Box(0, np.inf, shape=20), M * units, b)
    result = make().run(problem, initial_point=np.zeros(20))
    assert result.converged
    np.testing.assert_allclose(result.point * units, scipy.optimize.nnls(M, b)[0], atol=1e-3)


@over(SEARCHING)
def test_a_cost_that_does_not_exist_beyond_its_bound(make):
    box = Box(0, np.inf, shape=2)
    cost = inside(box, lambda x: np.sum(x**1.5) + x @ [1, -3])
    result = make().run(by_hand(box, cost, lambda x: 1.5 * np.sqrt(x) + [1, -3]))
    assert (result.converged, result.point[0], result.point[1]) == (True, 0, pytest.approx(4))


@over(SEARCHING)
@pytest.mark.parametrize("is_projected", [False, True])
def test_a_riemannian_gradient_and_a_preconditioner(make, is_projected, rng):
    (M, b), box = random_fit(rng), Box(0, np.inf, shape=12)

    def gradient(x):
        whole = M.T @ (M @ x - b)
        return box.euclidean_to_riemannian_gradient(x, whole) if is_projected else whole

    inverse = np.linalg.inv(M.T @ M)
    problem = by_hand(
        box,
        lambda x: np.sum((M @ x - b) ** 2) / 2,
        riemannian_gradient=gradient,
        preconditioner=lambda x, v: inverse @ v,
    )
    result = make().run(problem)
    assert result.converged
    np.testing.assert_allclose(result.point, scipy.optimize.nnls(M, b)[0], atol=1e-5)


def test_constraints_need_the_euclidean_gradient():
    problem = by_hand(Box(0, 1, shape=2), lambda x: x @ x, riemannian_gradient=lambda x: 2 * x)
    optimizer = AugmentedLagrangian(equalities=(lambda x: x[0] - x[1], lambda x, w: w * [1, -1]))
    with pytest.raises(ValueError, match="Box need the Euclidean gradient"):
        optimizer.run(problem)


@over(PROJECTING)
@pytest.mark.parametrize("keyword", ["leave_saddles", "explore"])
@pytest.mark.parametrize("seed", range(3))
def test_nonnegative_factors_leave_the_origin(make, keyword, seed):
    A = np.outer([1.0, 2, 3], [2.0, 1])
    manifold = m.Product([Box(0, np.inf, shape=3), Box(0, np.inf, shape=2)])
    problem = by_autograd(manifold, lambda u, v: anp.sum((anp.outer(u, v) - A) ** 2))
    start = [np.zeros(3), np.zeros(2)]
    assert make().run(problem, initial_point=start).iterations == 0
    result = make(seed=seed, **{keyword: True}).run(problem, initial_point=start)
    assert result.cost == pytest.approx(0, abs=1e-9)


def test_a_vertex_is_no_saddle():
    box = Box(-1, 2, shape=4)
    problem = fused_problem(box, inside(box, lambda x: (-x @ x, -2 * x)))
    result = TGP_LBFGS(leave_saddles=True, verbosity=0).run(problem, initial_point=np.ones(4))
    assert (result.converged, result.cost, result.gradient_norm) == (True, -16, 0)
    found = diagnose(problem, result.point)
    assert not found.is_saddle
    assert "bound" in str(found)


@pytest.mark.parametrize("has_hessian", [False, True])
def test_diagnose_sees_the_free_entries(has_hessian, rng):
    M, b = random_fit(rng)
    problem = least_squares(Box(0, np.inf, shape=12), M, b, has_hessian)
    x = scipy.optimize.nnls(M, b)[0]
    found, values = diagnose(problem, x), np.linalg.eigvalsh(M[:, x > 0].T @ M[:, x > 0])
    assert (found.lowest_curvature, found.highest_curvature) == pytest.approx(values[[0, -1]], 1e-5)
    assert "gradient agrees" in str(found) and "local minimum" in str(found)
    wrong = by_hand(problem.manifold, lambda x: problem.cost(x), lambda x: 2 * M.T @ (M @ x - b))
    assert "multiply it by 0.5" in " ".join(str(diagnose(wrong, x)).split())


def test_multistart_and_pymanopts_steepest_descent(rng):
    M, b = random_fit(rng, 5)
    problem = least_squares(pickle.loads(pickle.dumps(Box(0, np.inf, shape=5))), M, b)
    for optimizer in (SteepestDescent(), TGP_A()):
        found = multistart(optimizer, problem, 3, seed=0, progress=False)
        for result in found.results:
            np.testing.assert_allclose(result.point, scipy.optimize.nnls(M, b)[0], atol=1e-4)


def test_a_start_outside_is_clipped():
    box, start = Box(0, [1, 2, 3]), np.array([-1.0, 1, 7])
    problem, optimizer = least_squares(box, np.eye(3), 1), TGP_A(max_iterations=0, verbosity=0)
    with pytest.warns(UserWarning, match="not on the manifold"):
        np.testing.assert_array_equal(optimizer.run(problem, initial_point=start).point, [0, 1, 3])
    np.testing.assert_array_equal(start, [-1, 1, 7])
    assert optimizer.run(problem, initial_point=[-1e-20, 1, 1]).point[0] == 0


@over(SEARCHING)
@pytest.mark.parametrize(
    ("box", "expected"),
    [(Box(0, 2), 2), (Box(1, 1, shape=2), 1), (Box(-1e300, 1e300, shape=(2, 2)), 3)],
    ids=["a number", "no freedom", "huge bounds"],
)
def test_unusual_boxes(make, box, expected):
    problem = by_autograd(box, lambda x: anp.sum((x - 3) ** 2))
    result = make().run(problem, initial_point=np.ones(box.lower.shape))
    assert result.converged
    np.testing.assert_allclose(result.point, expected, rtol=1e-6)


def test_a_random_point_lies_inside():
    big = np.finfo(float).max
    box = Box([0, -np.inf, -np.inf, 3, -big, 1e300], [np.inf, -5, np.inf, 3, big, big], (50, 6))
    point = box.random_point()
    assert point.shape == (50, 6) and np.isfinite(point).all()
    assert ((box.lower <= point) & (point <= box.upper)).all()
    assert [len(set(column)) for column in point.T] == [50, 50, 50, 1, 50, 50]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 3, 4], 2), r"lower = 3.0 and upper = 2.0, at entry \[1\]"),
        ((0, [[1, 1], [np.nan, 1]]), r"nan, at entry \[1, 0\]"),
        ((np.inf, np.inf), "No number"),
        (([0, 0], [1, 1, 1]), r"\(2,\).*\(3,\).*do not broadcast"),
        ((0, [1, 1], 3), "shape=3 do not broadcast"),
        ((0, None), "upper must be real numbers"),
        ((0, 1, -2), "shape"),
    ],
)
def test_bad_bounds_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        Box(*arguments)


@pytest.mark.parametrize("backend", ["jax", "pytorch"])
@over(ADAPTING)
def test_other_backends(make, backend):
    pytest.importorskip("jax" if backend == "jax" else "torch")
    box = Box(0, [1, 5])
    cost = getattr(pymanopt.function, backend)(box)(lambda x: ((x - 2) ** 2).sum() + x[0] * x[1])
    result = make().run(pymanopt.Problem(box, cost))
    assert (result.converged, result.point[0], result.point[1]) == (True, 1, pytest.approx(1.5))


@pytest.mark.parametrize("seed", range(4))
def test_no_entry_stalls_short_of_its_bound_in_a_deconvolution(seed):
    rng, t = np.random.default_rng(seed), np.arange(200)
    blur = np.exp(-((t[:, None] - t) ** 2) / 18)
    b = blur @ (rng.random(200) * (rng.random(200) < 0.1)) + 0.01 * rng.standard_normal(200)
    problem = least_squares(Box(0, np.inf, shape=200), blur, b)
    result = TGP_LBFGS(verbosity=0).run(problem, initial_point=np.ones(200))
    assert result.converged
    least = scipy.optimize.nnls(blur, b, maxiter=10**4)[1] ** 2 / 2
    assert result.cost == pytest.approx(least, rel=1e-5)


@given(st.integers(0, 10**6))
def test_a_corrected_direction_minimizes_the_model_on_its_face(seed):
    rng, box = np.random.default_rng(seed), Box(0, 1, shape=8)
    root, x, G = rng.standard_normal((12, 8)), rng.random(8).round(1), 5 * rng.standard_normal(8)
    B, geometry = root.T @ root, geometry_of(box)
    objective = Objective(fused_problem(box, lambda y: (G @ y, G)), geometry)
    at = objective.first_iterate(x)
    H = within_bounds(objective.bounds, at, np.linalg.solve(B, at.gradient), np.linalg.inv(B).dot)
    end = box.retraction(x, -H)
    np.testing.assert_allclose(end, x - H, atol=1e-8)
    is_inside = (end > 1e-8) & (end < 1 - 1e-8)
    np.testing.assert_allclose((B @ H - at.gradient)[is_inside], 0, atol=1e-8)
    assert H @ B @ H / 2 - H @ at.gradient <= 0


@pytest.mark.parametrize("seed", range(4))
def test_bounds_near_the_point_are_not_taken_for_noise(seed):
    rng, curvatures = np.random.default_rng(seed), np.repeat([0, 2e5], 15)
    x = np.r_[3e-6 * rng.random(15) ** 3, np.full(15, 0.5)]
    slopes = rng.random(30) * np.repeat([0.1, 1], 15)
    problem = fused_problem(
        Box(0, 1, shape=30),
        lambda y: (slopes @ y + curvatures @ (y - x) ** 2 / 2, slopes + curvatures * (y - x)),
    )
    optimizer = TGP_LBFGS(verbosity=0)
    driver, recorder = optimizer.prepare(problem, x, optimizer.options(), time.perf_counter())
    noise = estimate_noise(driver.objective, recorder.current)
    assert max(noise.cost, noise.gradient) < 1e-6
