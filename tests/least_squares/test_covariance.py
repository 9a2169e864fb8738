"""`covariance`, against linear regression, `curve_fit` and the scatter of simulated fits."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt import manifolds as m

from benchmarks.problems import bundles, poses
from pymanopt_tgp import TGP_LBFGS, Box, Terms, covariance, least_squares_problem
from tests.helpers import by_autograd, by_hand
from tests.least_squares.cases import (
    BEST,
    LOSSES,
    OUTLYING,
    START,
    TIGHT,
    TIMES,
    decay,
    misfit,
    ring,
    solve,
)
from tests.zoo import nearest_rotation


def assert_close(found, expected, tolerance=1e-5):
    """Relative to the standard deviations."""
    deviations = np.sqrt(np.diag(expected))
    assert (np.abs(found - expected) <= tolerance * np.outer(deviations, deviations) + 1e-300).all()


@given(st.integers(1, 6), st.integers(0, 999))
def test_linear_regression_in_mixed_units(size, seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((20, size)), rng.standard_normal(20)
    units = 10.0 ** rng.integers(-9, 10, size)
    x, squares, *_ = np.linalg.lstsq(A, b, rcond=None)
    problem = least_squares_problem(m.Euclidean(size), lambda y: A @ (y / units) - b)
    expected = np.linalg.inv(A.T @ A) * np.outer(units, units)
    assert_close(covariance(problem, x * units, absolute_sigma=True), expected)
    assert_close(covariance(problem, x * units), expected * squares / (20 - size))


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_it_follows_curve_fit(loss, absolute_sigma):
    options = {"loss": loss, "f_scale": 0.3}
    _, expected = scipy.optimize.curve_fit(
        lambda t, *b: decay(b),
        TIMES,
        OUTLYING,
        START,
        None,
        absolute_sigma,
        method="trf",
        **options | TIGHT,
    )
    problem = least_squares_problem(m.Euclidean(3), lambda b: decay(b) - OUTLYING, **options)
    assert_close(
        covariance(problem, solve(problem, START), absolute_sigma=absolute_sigma), expected
    )


def test_the_scatter_of_simulated_rigid_motions(rng):
    cloud = rng.standard_normal((25, 3)) * [3, 1, 0.5] + 2
    R, t, found = nearest_rotation(rng.standard_normal((3, 3))), np.ones(3), []
    for _ in range(4000):  # By the closed form.
        seen = cloud @ R.T + t + 0.01 * rng.standard_normal(cloud.shape)
        rotation = nearest_rotation((seen - seen.mean(0)).T @ cloud)
        found.append(np.append(rotation, seen.mean(0) - rotation @ cloud.mean(0)))
    motions = m.Product([m.SpecialOrthogonalGroup(3), m.Euclidean(3)])
    problem = least_squares_problem(motions, lambda R, t: (cloud @ R.T + t - seen) / 0.01)
    result = solve(problem, [R, t])
    whole = covariance(problem, result, absolute_sigma=True)
    assert_close(whole, np.cov(np.transpose(found)), 0.1)
    assert np.linalg.matrix_rank(whole, 1e-14) == 6
    picked = covariance(problem, result, of=lambda R, t: (t[::-1], R[0, 1]), absolute_sigma=True)
    assert_close(picked, whole[np.ix_([11, 10, 9, 1], [11, 10, 9, 1])], 1e-9)


def test_a_complex_entry_is_two_real_ones():
    problem = least_squares_problem(
        m.ComplexEuclidean(2), [lambda z: z.real * [1, 2], lambda z: z.imag * [4, 5]]
    )
    found = covariance(problem, np.zeros(2), absolute_sigma=True)
    assert_close(found, np.diag([1, 1 / 16, 1 / 4, 1 / 25]))
    assert_close(
        covariance(problem, np.zeros(2), of=lambda z: z[1], absolute_sigma=True), found[2:, 2:]
    )


def test_like_factors_keep_the_users_order():
    manifold = m.Product([m.Euclidean(1), m.Euclidean(2)] * 4)
    weights = np.arange(1.0, 13)
    problem = least_squares_problem(manifold, lambda *x: weights * np.concatenate(x))
    found = covariance(problem, solve(problem), absolute_sigma=True)
    assert_close(found, np.diag(weights**-2))


def test_an_entry_on_a_bound_has_no_variance():
    problem = least_squares_problem(Box(0, [9, 1, 9]), misfit)
    found = covariance(problem, solve(problem, START))
    others = least_squares_problem(m.Euclidean(2), lambda b: misfit([b[0], 1, b[1]]))
    assert not found[1].any()
    assert_close(found[::2, ::2], covariance(others, solve(others)))


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_entries_that_are_not_determined_are_named(unit):
    manifold = m.Product([m.Euclidean(2), m.Euclidean(3)])
    problem = least_squares_problem(manifold, lambda a, b: misfit([a[0] * a[1] / unit, *b[:2]]))
    result = solve(problem, [np.array([1.0, unit]), np.ones(3)])
    with pytest.raises(ValueError, match=r"do not determine a\[0\], a\[1\], b\[2\]\. "):
        covariance(problem, result)
    expected = covariance(least_squares_problem(m.Euclidean(3), misfit), BEST)[1:, 1:]
    assert_close(covariance(problem, result, of=lambda a, b: b[:2]), expected)


def test_a_rotation_that_is_free_about_one_axis(rng):
    seen = [0, 0, 1] + 0.01 * rng.standard_normal((9, 3))
    problem = least_squares_problem(m.SpecialOrthogonalGroup(3), lambda R: R[:, 2] - seen)
    result = solve(problem)
    with pytest.raises(ValueError, match=r"R\[0, 0\], R\[0, 1\], R\[1, 0\]"):
        covariance(problem, result)
    found = covariance(problem, result, of=lambda R: R[:, 2], absolute_sigma=True)
    axis = result.point[:, 2]
    assert_allclose(found, (np.eye(3) - np.outer(axis, axis)) / 9, atol=1e-8)


def test_too_few_residuals_for_their_variance():
    problem = least_squares_problem(m.Euclidean(2), lambda x: x - 1)
    with pytest.raises(ValueError, match="absolute_sigma=True"):
        covariance(problem, np.ones(2))


def test_one_block_of_a_long_chain(route):
    """Each link adds its own variance to that of the anchor."""
    chain = Terms(lambda a, b: (b - a - 1) * [1, 2], lambda x: (x[:-1], x[1:]))
    anchor = Terms(lambda a: a * [1, 2], lambda x: x[:1])
    manifold, point = m.Euclidean(20_000, 2), np.arange(20_000.0).repeat(2).reshape(-1, 2)
    options = {"of": lambda x: x[14_999], "absolute_sigma": True}
    found = covariance(least_squares_problem(manifold, [chain, anchor]), point, **options)
    assert_close(found, np.diag([15_000, 15_000 / 4]))
    with pytest.raises(ValueError, match=r"determine x\[14999, 0\], x\[14999, 1\]"):
        covariance(least_squares_problem(manifold, chain), point, **options)
    with pytest.raises(ValueError, match="too large: pick some"):
        covariance(least_squares_problem(manifold, chain), point)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_terms_against_the_inverse_of_a_dense_hessian(route, loss, rng):
    """With linear residuals, J'J with the loss's curvature is the Hessian itself."""
    i, j = ring(rng, 40)
    gaps = rng.standard_normal((len(i), 2))
    terms = [
        Terms(lambda a, b: a - b - gaps, lambda x: (x[i], x[j])),
        Terms(lambda a: a, lambda x: x[:1]),
    ]
    problem = least_squares_problem(m.Euclidean(40, 2), terms, loss=loss)
    result = solve(problem)

    def cost(x):
        squares = anp.sum(anp.concatenate([x[i] - x[j] - gaps, x[:1]]) ** 2, axis=1)
        return anp.sum(squares / 2 if loss == "linear" else anp.sqrt(1 + squares))

    expected = np.linalg.inv(
        pytest.importorskip("autograd").hessian(cost)(result.point).reshape(80, 80)
    )
    assert_close(covariance(problem, result, absolute_sigma=True), expected)


def test_a_free_gauge_leaves_the_lenses_of_a_bundle_determined(route, rng):
    bundle = bundles.sequence(rng, 8, new_points=15, views=6)
    problem = bundles.problem(bundle)
    result = solve(problem, bundle.start)
    (terms,) = problem.tgp_residuals.sources
    dense = least_squares_problem(problem.manifold, lambda *x: terms.function(*terms.select(*x)))
    options = {"of": lambda R, t, lens, X: lens[3], "absolute_sigma": True}
    assert_close(covariance(problem, result, **options), covariance(dense, result, **options), 1e-3)
    with pytest.raises(ValueError, match=r"determine X\[5, 0\], X\[5, 1\], X\[5, 2\]"):
        covariance(problem, result, of=lambda R, t, lens, X: X[5])


def test_a_pose_graph_without_an_anchor_determines_no_pose(route, rng):
    graph = poses.wander(rng, 300, 2, 40)
    problem = poses.pose_terms(graph)
    result = solve(problem, poses.chordal_start(graph))
    with pytest.raises(ValueError, match=r"determine t\[7, 0\], t\[7, 1\]"):
        covariance(problem, result, of=lambda R, t: t[7])
    with pytest.raises(ValueError, match=r"determine R\[7, "):
        covariance(problem, result, of=lambda R, t: R[7])


@pytest.mark.parametrize(("count", "d", "noise"), [(6, 3, 0.02), (12, 2, 1e-4), (150, 3, 0.02)])
def test_a_symmetry_that_turns_the_residuals_is_found(count, d, noise, rng):
    """With only a position fixed, the graph can still turn, though J has full rank."""
    graph = poses.wander(rng, count, d, count // 3, noise)
    if len(graph.i) < count:  # It needs a loop, or it would be an exact fit.
        graph = poses.Graph(*(np.concatenate([each, each[:1] * 1]) for each in graph))
        graph.t[-1] += noise
    (source,), start = poses.pose_terms(graph).tgp_residuals.sources, poses.chordal_start(graph)
    manifold, edges = poses.pose_terms(graph).manifold, Terms(source.function, source.select)
    position = Terms(lambda t: t, lambda R, t: t[:1])
    heading = Terms(lambda R: R - np.eye(d), lambda R, t: R[:1])
    loose, fixed = (
        least_squares_problem(manifold, [edges, position, *more]) for more in ([], [heading])
    )
    with pytest.raises(ValueError, match=r"determine R\[4, "):
        covariance(loose, solve(loose, start), of=lambda R, t: R[4])
    found = covariance(loose, solve(loose, start), of=lambda R, t: t[0], absolute_sigma=True)
    assert_allclose(found, np.eye(d), atol=1e-4)
    assert covariance(fixed, solve(fixed, start), of=lambda R, t: R[4]).trace() > 0


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
def test_the_likelihood_of_a_normal_sample(unit, rng):
    sample = unit * rng.normal(0, 2, 200)
    sample -= sample.mean()
    problem = by_autograd(
        m.Product([m.Euclidean(1), m.Positive(1, 1)]),
        lambda mean, sd: anp.sum(anp.log(sd) + (sample - mean) ** 2 / (2 * sd**2)),
    )
    found = covariance(problem, [np.array([sample.mean()]), np.array([[sample.std()]])])
    assert_close(found, sample.var() / 200 * np.diag([1, 0.5]))


def test_the_likelihood_of_a_direction_includes_the_curvature_of_the_sphere():
    pull = np.array([30.0, 0, 40])
    problem = by_hand(m.Sphere(3), lambda x: -pull @ x, lambda x: -pull)
    assert_allclose(
        covariance(problem, pull / 50), (np.eye(3) - np.outer(pull, pull) / 2500) / 50, atol=1e-9
    )
    with pytest.raises(ValueError, match="no minimum"):
        covariance(problem, -pull / 50)


def test_a_likelihood_with_a_bound_and_a_free_direction():
    problem = by_autograd(
        Box([0, 0, 0, -9], 9),
        lambda x: (x[0] * x[1] - 2) ** 2 + anp.exp(x[2]) + 2 * (x[3] - x[2] - 1) ** 2,
    )
    result = TGP_LBFGS(verbosity=0).run(problem, initial_point=np.array([1.0, 3, 1, 0]))
    with pytest.raises(ValueError, match=r"determine x\[0\], x\[1\]\. "):
        covariance(problem, result)
    assert_close(covariance(problem, result, of=lambda x: x[2:]), np.diag([0, 0.25]))


@pytest.mark.parametrize("size", [3, 80])
@pytest.mark.parametrize("first", [0, 1e-31, 1e-20, 1e-14, 1e-9])
def test_an_anchor_that_has_pulled_its_entry_to_next_to_zero(size, first):
    links = Terms(lambda a, b: b - a - 1, lambda x: (x[:-1], x[1:]))
    anchor = Terms(lambda a: a, lambda x: (x[:1],))
    problem = least_squares_problem(m.Euclidean(size), [links, anchor])
    found = covariance(problem, first + np.arange(size), absolute_sigma=True)
    assert_allclose(np.diag(found), 1 + np.arange(size), rtol=1e-5)
