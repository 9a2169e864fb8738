"""`multistart` with `keep`: what it finds, on each kind of manifold and cost."""

import itertools

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m
from pymanopt import optimizers

from pymanopt_tgp import (
    TGP_LBFGS,
    TGP_LM,
    AugmentedLagrangian,
    Box,
    GeneralizedStiefel,
    fused_problem,
    least_squares_problem,
    multistart,
    register_projection,
)
from pymanopt_tgp.curvature.pairs import StackedPairs
from pymanopt_tgp.tools.screening.rows import Rows
from tests.geometry.test_other_manifolds import C, make_ball_surface
from tests.helpers import by_autograd, unit
from tests.zoo import NAMES, ZOO, distance_problem, over_zoo, value

WEIGHTS = np.array([4.0, 3, 2, 1])


def axes(x):
    """On the sphere, its minima are the axes. The largest of WEIGHTS * x^2 decides the basin."""
    return -(x**4) @ WEIGHTS, -4 * WEIGHTS * x**3


AXES = fused_problem(m.Sphere(4), axes)


def screened(problem, starts=40, optimizer=None, **options):
    options = {"keep": 9, "seed": 0, "progress": False} | options
    return multistart(optimizer or TGP_LBFGS(), problem, starts, **options)


def costs_of(found):
    return [cost for cost, _ in found.distinct_costs]


def total_of(found):
    return sum(count for _, count in found.distinct_costs)


def by_hand(manifold, cost, **gradient):
    decorate = pymanopt.function.numpy(manifold)
    derivatives = {name: decorate(function) for name, function in gradient.items()}
    return pymanopt.Problem(manifold, decorate(cost), **derivatives)


def test_all_minima_are_found_as_often_as_their_basins_are_hit(rng):
    starts = rng.standard_normal((300, 4))
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    given_starts = starts.copy()
    found = screened(AXES, given_starts)
    basins = np.bincount((WEIGHTS * starts**2).argmax(axis=1))
    assert costs_of(found) == pytest.approx(-WEIGHTS)
    assert [count for _, count in found.distinct_costs] == pytest.approx(basins, abs=8)
    assert [run.cost for run in found.results] == costs_of(found)
    assert all(run.converged for run in found.results)
    assert "300 starts screened, 300 came to rest" in repr(found)
    assert f"found it {found.distinct_costs[0][1]} times" in repr(found)
    np.testing.assert_array_equal(given_starts, starts)


@pytest.mark.parametrize("optimizer", [TGP_LBFGS(), optimizers.ConjugateGradient()], ids=str)
def test_only_the_lowest_groups_get_a_run(optimizer):
    found = screened(AXES, 200, optimizer, keep=2)
    assert [run.cost for run in found.results] == pytest.approx([-4, -3])
    assert costs_of(found) == pytest.approx(-WEIGHTS)
    assert found.best.cost == found.distinct_costs[0][0]


def test_a_minimum_that_only_the_optimizer_finds_is_not_credited_to_screening():
    found = screened(AXES, [np.eye(4)[3]] * 2, TGP_LBFGS(explore=True))
    assert found.best.cost < -1.5
    assert found.distinct_costs == [(-1, 2)]
    assert "found it 0 times" in repr(found)


def test_earlier_results_serve_as_starts_and_stay_in_their_minima():
    found = screened(AXES, screened(AXES, 100).results)
    assert found.distinct_costs == [(pytest.approx(cost), 1) for cost in -WEIGHTS]


def test_a_cost_tolerance_merges_groups():
    found = screened(AXES, 100, cost_tolerance=1.5)
    assert costs_of(found) == pytest.approx([-4, -2])
    assert len(found.results) == 2


def near_point(manifold, rng):
    """A target whose nearest point is the only minimum of the distance in its component."""
    point = manifold.random_point()
    parts = point if isinstance(point, list) else [point]
    targets = [part + 0.05 * rng.standard_normal(part.shape) for part in parts]
    return targets if isinstance(point, list) else targets[0]


@over_zoo
def test_every_manifold_with_a_nearest_point(manifold, nearest, rng):
    target = near_point(manifold, rng)
    if isinstance(manifold, m.Grassmann | m.ComplexGrassmann):
        target = nearest(target)
    problem = distance_problem(manifold, target)
    # The optimizer takes no step, so the answer is that of screening.
    found = screened(problem, 8, TGP_LBFGS(max_iterations=0), keep=1)
    assert found.best.cost == pytest.approx(value(problem, nearest(target)), abs=1e-9)
    assert total_of(found) == 8
    assert len(found.distinct_costs) == (2 if str(manifold).endswith("St(3,3)") else 1)


@pytest.mark.parametrize("name", ["SO", "U k=4", "Stiefel", "Oblique", "Product"])
def test_only_a_riemannian_gradient(name, rng):
    manifold, nearest = ZOO[name]
    target = near_point(manifold, rng)
    factors = manifold.manifolds if name == "Product" else [manifold]
    targets = target if name == "Product" else [target]

    def of_factor(factor, X, B):
        if isinstance(factor, m.UnitaryGroup):  # Its own projection is wrong.
            overlap = X.conj().swapaxes(-1, -2) @ B
            return overlap.conj().swapaxes(-1, -2) - overlap
        return factor.euclidean_to_riemannian_gradient(X, 2 * (X - B))

    def gradient(*point):
        parts = list(map(of_factor, factors, point, targets))
        return parts if name == "Product" else parts[0]

    def cost(*point):
        return sum(np.sum(np.abs(X - B) ** 2) for X, B in zip(point, targets, strict=True))

    problem = by_hand(manifold, cost, riemannian_gradient=gradient)
    found = screened(problem, 4, TGP_LBFGS(max_iterations=0))
    assert found.distinct_costs == [(pytest.approx(value(problem, nearest(target))), 4)]


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"Product"}))
def test_random_starts_have_the_moments_of_the_manifolds_own(name):
    manifold, nearest = ZOO[name]
    rows = Rows(manifold, manifold.random_point())
    ours = np.array(rows.points(rows.random([0], 150)))
    theirs = np.array([manifold.random_point() for _ in range(2 if "k=" in name else 150)])
    np.testing.assert_allclose(nearest(ours[0]), ours[0], atol=1e-12)
    assert np.mean(np.abs(ours) ** 2) == pytest.approx(np.mean(np.abs(theirs) ** 2), rel=0.5)
    if "k=" not in name:
        assert np.abs(ours.mean(axis=0) - theirs.mean(axis=0)).max() < 0.45


def test_a_users_random_point_is_used():
    manifold = m.Sphere(4)
    manifold.random_point = lambda: unit([0, 0, 1, 0] + 0.05 * np.random.randn(4))
    assert screened(fused_problem(manifold, axes)).distinct_costs == [(pytest.approx(-2), 40)]


@pytest.mark.parametrize("kind", ["euclidean", "riemannian"])
def test_generalized_stiefel(kind, rng):
    root = rng.standard_normal((2, 6, 6))
    A, B = root @ root.swapaxes(1, 2) + np.eye(6)
    manifold = GeneralizedStiefel(6, 2, B)
    gradients = {
        "euclidean": lambda X: 2 * A @ X,
        "riemannian": lambda X: manifold.euclidean_to_riemannian_gradient(X, 2 * A @ X),
    }
    problem = by_hand(
        manifold, lambda X: np.vdot(X, A @ X), **{f"{kind}_gradient": gradients[kind]}
    )
    least = scipy.linalg.eigh(A, B, eigvals_only=True)[:2].sum()
    for starts in (5, [manifold.random_point() for _ in range(5)]):
        found = screened(problem, starts, TGP_LBFGS(max_iterations=0))
        assert found.distinct_costs == [(pytest.approx(least), 5)]


def test_a_registered_projection():
    problem = by_autograd(make_ball_surface()(), lambda x: x @ C @ x)
    register_projection(type(problem.manifold), lambda _, y: 2 * unit(y))
    found = screened(problem, 5, TGP_LBFGS(max_iterations=0))
    assert found.distinct_costs == [(pytest.approx(4 * np.linalg.eigvalsh(C)[0]), 5)]


def test_like_factors_among_others_keep_their_places(rng):
    manifold = m.Product([*(m.Sphere(3), m.Stiefel(3, 2)) * 4, m.Euclidean(2), Box(0, 1)])
    target = manifold.random_point()
    found = screened(distance_problem(manifold, target), 4, TGP_LBFGS(max_iterations=0))
    assert found.distinct_costs == [(pytest.approx(0, abs=1e-10), 4)]
    for part, wanted in zip(found.best.point, target, strict=True):
        np.testing.assert_allclose(part, wanted, atol=1e-5)


def test_a_concave_cost_on_a_box_rests_at_each_corner_and_stays_inside():
    lower, upper = np.array([-1.0, -2, -4, 0.5]), np.array([1.5, 3, 1, 0.5])

    def concave(x):
        assert np.all((lower <= x) & (x <= upper))
        return -x @ x, -2 * x

    found = screened(fused_problem(Box(lower, upper), concave), 300)
    corners = {-np.dot(x, x) for x in itertools.product(*zip(lower, upper, strict=True))}
    assert costs_of(found) == sorted(corners)
    assert total_of(found) == 300


@given(seed=st.integers(0, 999))
def test_least_squares_within_bounds_rest_at_the_solution_of_nnls(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((14, 10)) + 0.5, rng.standard_normal(14) + 2
    box = Box(0, np.inf, shape=10)
    problem = fused_problem(box, lambda x: (np.sum((A @ x - b) ** 2), 2 * (A @ x - b) @ A))
    found = screened(problem, 10, TGP_LBFGS(max_iterations=0))
    assert found.distinct_costs == [(pytest.approx(scipy.optimize.nnls(A, b)[1] ** 2), 10)]


@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-200, 0), (1e-9, 0), (1e100, 0), (1, 1e11), (1, 4)]
)
def test_the_scale_and_the_offset_of_the_cost_change_nothing(scale, offset):
    problem = fused_problem(
        m.Sphere(4), lambda x: (scale * axes(x)[0] + offset, scale * axes(x)[1])
    )
    counts = [[n for _, n in screened(each, 60).distinct_costs] for each in (problem, AXES)]
    assert counts[0] == pytest.approx(counts[1], abs=2)
    assert sum(counts[0]) == 60


@pytest.mark.parametrize(("length", "origin"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e5)])
def test_the_scale_and_the_origin_of_a_linear_space_change_nothing(length, origin, rng):
    """Each entry has two wells, at -1 and 1, whose depths differ by 4/3 of its tilt."""
    tilts = np.array([0.1, 0.2])

    def wells(x):
        z = (x - origin) / length
        cost = np.sum((z * z - 1) ** 2 + tilts * (z - z**3 / 3))
        return cost, (z * z - 1) * (4 * z - tilts) / length

    starts = origin + length * rng.standard_normal((40, 2))
    found = screened(fused_problem(m.Euclidean(2), wells), starts)
    assert costs_of(found) == pytest.approx(np.array([-0.3, -0.1, 0.1, 0.3]) * 2 / 3)
    assert total_of(found) == 40


def test_factors_of_unlike_scales_come_to_rest(rng):
    Y = 100 * rng.random((8, 6))

    def errors(U, V):
        E = U @ V - Y
        return np.vdot(E, E), [2 * E @ V.T, 2 * U.T @ E]

    found = screened(fused_problem(m.Product([m.Stiefel(8, 2), m.Euclidean(2, 6)]), errors), 10)
    assert found.distinct_costs == [(pytest.approx(np.sum(np.linalg.svd(Y)[1][2:] ** 2)), 10)]


def test_entries_in_unlike_units_do_not_split_a_minimum():
    units = np.geomspace(1e-3, 1e3, 4)

    def wells(x):
        z = x / units
        return np.sum((z * z - 1) ** 2 + 0.3 * (z - z**3 / 3)), (z * z - 1) * (4 * z - 0.3) / units

    found = screened(fused_problem(Box(-2 * units, 2 * units), wells), 120)
    assert costs_of(found) == pytest.approx([-0.8, -0.4, 0, 0.4, 0.8], abs=1e-6)


def test_a_stiff_penalty_does_not_pass_for_rest():
    def penalized(x):
        return axes(x[:4])[0] + 1e5 * x[4] ** 2, np.append(axes(x[:4])[1], 2e5 * x[4])

    found = screened(fused_problem(m.Sphere(5), penalized), 120, keep=1)
    assert costs_of(found) == pytest.approx(-WEIGHTS, abs=1e-5)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-8])
def test_a_start_near_a_singularity_goes_all_the_way(gap):
    def repelled(x):
        squared = x[1] ** 2 + x[2] ** 2
        return squared**-3, np.array([0, x[1], x[2]]) * -6 * squared**-4

    found = screened(fused_problem(m.Sphere(3), repelled), [[1, gap, gap]])
    assert found.distinct_costs == [(pytest.approx(1), 1)]


@pytest.mark.parametrize("narrow", ["point", "cost"])
@pytest.mark.parametrize("offset", [0, 4])
def test_single_precision(narrow, offset, rng):
    def single(x):
        assert x.dtype == (np.float32 if narrow == "point" else float)
        x, weights = x.astype(np.float32), WEIGHTS.astype(np.float32)
        return np.float32(offset) - weights @ x**4, -4 * weights * x**3

    starts = [unit(x).astype(np.float32) for x in rng.standard_normal((60, 4))]
    found = screened(fused_problem(m.Sphere(4), single), starts if narrow == "point" else 60)
    assert costs_of(found) == pytest.approx(offset - WEIGHTS, abs=1e-5)
    assert total_of(found) == 60
    assert f"found it {found.distinct_costs[0][1]} times" in repr(found)


def test_a_gradient_may_reuse_the_work_of_the_cost_and_a_buffer():
    cubes, buffer = np.empty((2, 4))

    def cost(x):
        return -WEIGHTS @ (np.power(x, 3, out=cubes) * x)

    problem = by_hand(
        m.Sphere(4), cost, euclidean_gradient=lambda x: np.multiply(-4 * WEIGHTS, cubes, out=buffer)
    )
    np.testing.assert_allclose(screened(problem).distinct_costs, screened(AXES).distinct_costs)


def test_a_point_that_the_cost_has_kept_never_changes():
    kept = []

    def remembering(x):
        kept.append((x, x.copy()))
        return axes(x)

    screened(fused_problem(m.Sphere(4), remembering), 8)
    assert all(np.array_equal(*pair) for pair in kept)


@pytest.mark.parametrize("decorate", [lambda _: lambda f: f, pymanopt.function.autograd])
def test_a_frequency_is_fitted_by_least_squares(decorate):
    t = np.linspace(0, 6, 40)
    box = Box([0.5, 0.2], [3, 8])
    residuals = decorate(box)(lambda b: b[0] * anp.sin(b[1] * t) - 2 * np.sin(5 * t))
    found = screened(least_squares_problem(box, residuals), 20, TGP_LM(), keep=2)
    np.testing.assert_allclose(found.best.point, [2, 5])
    assert len(found.distinct_costs) > 3


@pytest.mark.parametrize(
    ("optimizer", "problem", "cause"),
    [
        (AugmentedLagrangian(inequalities=lambda x: -x), AXES, "ignore the constraints"),
        (optimizers.NelderMead(), AXES, "population"),
        (
            TGP_LBFGS(),
            by_autograd(m.SymmetricPositiveDefinite(2), lambda X: X[0, 0]),
            "nearest-point",
        ),
        (
            TGP_LBFGS(),
            by_autograd(m.Product([m.Sphere(2), m.Positive(2, 1)]), lambda x, y: x[0]),
            "known for .*positive",
        ),
        (TGP_LBFGS(), by_hand(m.Sphere(2), lambda x: x[0]), "no gradient"),
    ],
)
def test_what_cannot_be_screened_says_why(optimizer, problem, cause):
    with pytest.raises(ValueError, match=cause):
        screened(problem, 4, optimizer)


@pytest.mark.parametrize(
    ("name", "bad"), [("keep", 0), ("keep", True), ("vectorized", 1), ("max_time", -1)]
)
def test_bad_keywords(name, bad):
    with pytest.raises((TypeError, ValueError), match=name):
        screened(AXES, **{name: bad})


@given(seed=st.integers(0, 999), memory=st.integers(1, 4))
def test_stacked_pairs_give_the_dense_bfgs_formula(seed, memory):
    rng = np.random.default_rng(seed)
    pairs = StackedPairs(3, 5, memory)
    history = []
    gradients = rng.standard_normal((3, 5))
    for _ in range(6):
        s, y = rng.standard_normal((2, 3, 5))
        y += np.sign(np.sum(s * y, axis=1, keepdims=True)) * s  # Half have negative curvature.
        gradients = gradients + y
        pairs.advance(s, y, np.sum(s * y, axis=1), gradients)
        history.append((s, y))
    multiples = rng.uniform(0.5, 2, 3)
    for index, product in enumerate(pairs.multiply(multiples[:, None], gradients)):
        inverse = multiples[index] * np.eye(5)
        for s, y in ((S[index], Y[index]) for S, Y in history[-memory:]):
            if s @ y > 0:
                left = np.eye(5) - np.outer(s, y) / (s @ y)
                inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(product, inverse @ gradients[index], atol=1e-9)
