"""Starts as users give them."""

import warnings

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import ProjectorGrassmann, Status
from tests.helpers import EVERY, by_autograd, by_hand, flat_start, over, ray, ray_with, unit
from tests.zoo import SPAN, distance_problem

pytestmark = over(EVERY)
FRAME = np.array([[0, 1], [0, 0], [1, 0]])
TARGET = np.array([[1.0, 2], [3, -1], [0.5, 1]])


def as_matrix(array):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.matrix(array)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("axis", [0, 3])
def test_a_stationary_start_is_returned(make, axis):
    result = make(min_gradient_norm=0).run(ray(4), initial_point=np.eye(4)[axis])
    assert (result.status, result.iterations, result.cost) == (Status.CONVERGED, 0, axis + 1)
    np.testing.assert_array_equal(result.point, np.eye(4)[axis])


@pytest.mark.parametrize("offset", [1e-4, 1e-7])
def test_a_start_near_the_answer_converges(make, offset):
    start = unit(np.eye(10)[0] + offset * flat_start(10))
    result = make(min_gradient_norm=1e-9).run(ray(10), initial_point=start)
    assert result.converged
    assert result.cost == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize(
    "start",
    [
        FRAME.tolist(),
        tuple(map(tuple, FRAME)),
        FRAME,
        FRAME.astype(bool),
        as_matrix(FRAME * 1.0),
        read_only(FRAME * 1.0),
        np.asfortranarray(FRAME * 1.0),
        (FRAME[::-1] * 1.0)[::-1],
        FRAME.astype(">f8"),
    ],
)
def test_any_array_like_works_and_is_left_alone(make, start):
    result = make(log_verbosity=1).run(
        distance_problem(m.Stiefel(3, 2), TARGET), initial_point=start
    )
    left, _, right = np.linalg.svd(TARGET, full_matrices=False)
    np.testing.assert_allclose(result.point, left @ right, atol=1e-6)
    assert type(result.point) is np.ndarray
    np.testing.assert_array_equal(start, FRAME)
    assert not np.shares_memory(result.log["iterations"]["point"][0], np.asarray(start))


def test_a_start_off_the_manifold_is_projected_with_a_warning(make):
    with pytest.warns(UserWarning, match="not on the manifold") as caught:
        result = make().run(ray(4), initial_point=0.1 * np.ones(4))
    assert result.cost == pytest.approx(1)
    assert caught[0].filename == __file__


def test_a_reflection_becomes_a_rotation(make):
    problem = distance_problem(m.SpecialOrthogonalGroup(3), np.eye(3) + np.eye(3, k=1))
    with pytest.warns(UserWarning, match="not on the manifold"):
        result = make().run(problem, initial_point=np.diag([1, 1, -1]))
    assert np.linalg.det(result.point) == pytest.approx(1)


@pytest.mark.parametrize("error", [1e-15, 1e-12, 3e-8])
def test_rounding_in_the_start_is_removed_silently(make, error):
    result = make(max_iterations=0).run(ray(4), initial_point=flat_start(4) * (1 + error))
    assert np.linalg.norm(result.point) == pytest.approx(1, abs=1e-15)


PAIR = m.Product([m.Sphere(3), m.Euclidean(2)])


@pytest.mark.parametrize(
    ("manifold", "start", "cause"),
    [
        (m.Sphere(3), np.ones(4), r"shape \(4,\).*\(3,\)"),
        (m.Oblique(3, 2), np.ones((2, 3)), "shape"),
        (m.Stiefel(3, 2, k=2), FRAME, "shape"),
        (m.Sphere(3), [1, np.nan, 0], "NaN"),
        (m.Euclidean(2), [1, np.inf], "not finite"),
        (m.Sphere(3), np.zeros(3), "zero"),
        (m.Oblique(2, 2), [[1, 0], [0, 0]], "zero"),
        (m.Elliptope(2, 2), [[1, 1], [0, 0]], "zero"),
        (m.ComplexCircle(2), [1, 0], "zero"),
        (m.Stiefel(3, 2), np.ones((3, 2)), "rank-deficient"),
        (m.Stiefel(3, 2, k=2), [FRAME, 0 * FRAME], "rank-deficient"),
        (m.SpecialOrthogonalGroup(2), np.zeros((2, 2)), "rank-deficient"),
        (ProjectorGrassmann(3, 2), np.ones((3, 3)), "rank-deficient"),
        (m.SphereSubspaceComplementIntersection(SPAN), SPAN[:, 0], "zero"),
        (m.Sphere(3), [1j, 0, 0], "complex"),
        (m.Sphere(3), "abc", "numbers"),
        (m.Stiefel(2, 2), [[1, 0], [1]], "rectangular"),
        (PAIR, [np.eye(3)[0]], "2 factors"),
        (PAIR, np.eye(3)[0], "2 factors"),
        (PAIR, [np.eye(3)[0], np.ones(3)], "factor 1.*shape"),
    ],
)
def test_a_bad_start_names_the_cause(make, manifold, start, cause):
    with pytest.raises(ValueError, match=cause):
        make().run(by_autograd(manifold, lambda *x: 0.0), initial_point=start)


def test_a_real_start_on_a_complex_manifold(make):
    b = np.array([1j, 3 + 4j, 2])
    problem = by_autograd(m.ComplexCircle(3), lambda z: -anp.real(anp.sum(np.conj(b) * z)))
    assert make().run(problem, initial_point=np.ones(3)).cost == pytest.approx(-8)


def test_a_tuple_starts_a_product(make):
    problem = by_autograd(PAIR, lambda x, y: x[2] + anp.sum((y - 3) ** 2))
    x, y = make().run(problem, initial_point=([1, 0, 0], np.zeros(2))).point
    np.testing.assert_allclose([*x, *y], [0, 0, -1, 3, 3], atol=1e-5)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_cost_or_gradient_that_is_not_finite_at_the_start(make, bad):
    with pytest.raises(ValueError, match="cost is not finite at the initial point"):
        make().run(ray_with(cost=lambda x, f: bad))
    with pytest.raises(ValueError, match="gradient is not finite at the initial point"):
        make().run(ray_with(gradient=lambda x, g: g * bad))


@pytest.mark.parametrize("tolerance", [1e-6, 0])
@pytest.mark.parametrize("seed", range(4))
def test_single_precision_stays_single_and_stops_by_itself(make, tolerance, seed):
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((10, 10)))[0]
    A = (turn * np.arange(1, 11) @ turn.T).astype(np.float32)
    problem = by_hand(m.Sphere(10), lambda x: x @ A @ x, lambda x: 2 * A @ x)
    result = make(min_gradient_norm=tolerance).run(
        problem, initial_point=flat_start(10).astype("f")
    )
    assert result.point.dtype == np.float32
    assert result.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert result.iterations < 300
    assert result.gradient_norm < 3e-5


def test_single_precision_on_the_diagonal_problem(make):
    result = make().run(ray(10, dtype=np.float32), initial_point=flat_start(10).astype("f"))
    assert result.point.dtype == np.float32
    assert result.converged


def test_a_single_precision_start_follows_double_precision_data(make):
    start = flat_start(10).astype(np.float32)
    result = make(min_gradient_norm=1e-11).run(ray(10), initial_point=start)
    assert result.converged
    assert result.point.dtype == np.float64
