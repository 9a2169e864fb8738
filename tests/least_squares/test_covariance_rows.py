"""`by_row`, against `curve_fit`, propagation along a chain, dense inverses and simulated fits."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt import manifolds as m

from benchmarks.peers import gtsam_marginals
from benchmarks.problems import bundles, poses
from pymanopt_tgp import Box, Terms, covariance, least_squares_problem
from pymanopt_tgp.least_squares.uncertainty.connected import Connected
from tests.helpers import by_hand
from tests.least_squares.cases import TIGHT, TIMES, counted, decay, ring, solve
from tests.least_squares.test_covariance import assert_close

TRUTH = np.array([2.5, 1.3, 0.5])


def decays(data, manifold=None, **options):
    terms = Terms(lambda b: decay(b.T[:, :, None]) - data, lambda b: (b,))
    return least_squares_problem(manifold or m.Euclidean(len(data), 3), terms, **options)


def by_curve_fit(row, **options):
    is_seen = ~np.ma.getmaskarray(row)
    return scipy.optimize.curve_fit(
        lambda t, *b: decay(b, t),
        TIMES[is_seen],
        np.asarray(row)[is_seen],
        TRUTH,
        method="trf",
        jac="3-point",
        **options | TIGHT,
    )


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_each_fit_has_the_covariance_of_curve_fit(absolute_sigma, rng):
    noise = np.geomspace(1e-4, 0.2, 8)[:, None] * rng.standard_normal((8, 40))
    data = np.ma.masked_invalid(np.where(rng.random((8, 40)) < 0.3, np.nan, decay(TRUTH) + noise))
    problem = decays(data)
    result = solve(problem, np.tile(TRUTH, (8, 1)))
    blocks = covariance(problem, result, by_row=True, absolute_sigma=absolute_sigma)
    assert blocks.shape == (8, 3, 3)
    for block, row in zip(blocks, data, strict=True):
        assert_close(block, by_curve_fit(row, absolute_sigma=absolute_sigma)[1], 1e-4)


def test_fits_of_different_lengths_with_a_loss_on_each_sample(rng):
    lengths = [9, 14, 15, 25, 40]
    fits = np.arange(5).repeat(lengths)
    samples = np.concatenate([rng.permutation(40)[:length] for length in lengths])
    order = rng.permutation(len(fits))
    fits, samples = fits[order], samples[order]
    data = np.ma.masked_all((5, 40))
    data[fits, samples] = decay(TRUTH)[samples] + 0.02 * rng.standard_t(2, len(fits))
    seen = data.data[fits, samples]
    options = {"loss": "soft_l1", "f_scale": 0.05}
    terms = Terms(lambda b: decay(b.T, TIMES[samples]) - seen, lambda b: (b[fits],))
    points, expected = zip(*(by_curve_fit(row, **options) for row in data), strict=True)
    problem = least_squares_problem(m.Euclidean(5, 3), terms, **options)
    for pair in zip(covariance(problem, np.array(points), by_row=True), expected, strict=True):
        assert_close(*pair, 1e-4)


def test_a_sparse_jacobian_shows_the_independent_fits(rng):
    design = np.vander(TIMES, 2)
    data = [[0.01], [1], [100]] * rng.standard_normal((3, 40))
    problem = least_squares_problem(
        m.Euclidean(3, 2),
        lambda b: b @ design.T - data,
        jacobian=lambda b: scipy.sparse.block_diag([design] * 3),
    )
    point, squares, *_ = np.linalg.lstsq(design, data.T, rcond=None)
    expected = squares[:, None, None] / 38 * np.linalg.inv(design.T @ design)
    assert_allclose(covariance(problem, point.T, by_row=True), expected)


def test_the_scatter_of_simulated_fits_in_few_calls(rng):
    data = decay(TRUTH) + 0.02 * rng.standard_normal((3000, 40))
    function, calls = counted(lambda b: decay(b.T[:, :, None]) - data)
    problem = least_squares_problem(m.Euclidean(3000, 3), Terms(function, lambda b: (b,)))
    result = solve(problem, np.tile(TRUTH, (3000, 1)))
    calls.clear()
    assert_close(covariance(problem, result, by_row=True).mean(0), np.cov(result.point.T), 0.1)
    assert len(calls) < 50


def test_undetermined_rows_are_nan_with_one_warning(rng):
    """Row 1 has no data, row 2 too few, and row 3 none to spare for its variance."""
    data = np.ma.array(decay(TRUTH) + 0.02 * rng.standard_normal((5, 40)), mask=False)
    data[1] = data[2, 2:] = np.ma.masked
    data[3, np.arange(40) % 15 > 0] = np.ma.masked
    problem = decays(data)
    result = solve(problem, np.tile(TRUTH, (5, 1)))
    with pytest.warns(UserWarning, match=r"do not determine 3 of 5 rows \(1, 2, 3\)") as caught:
        blocks = covariance(problem, result, by_row=True)
    assert len(caught) == 1
    assert np.isnan(blocks[1:4]).all()
    assert_close(blocks[4], by_curve_fit(data[4])[1], 1e-4)
    with pytest.warns(UserWarning, match=r"2 of 5 rows \(1, 2\)"):
        blocks = covariance(problem, result, by_row=True, absolute_sigma=True)
    assert np.isfinite(blocks[3]).all()


def test_masked_residuals_are_no_degrees_of_freedom(rng):
    data = np.ma.array(decay(TRUTH) + 0.02 * rng.standard_normal(40), mask=np.arange(40) % 3 > 0)
    point, expected = by_curve_fit(data)
    problem = least_squares_problem(m.Euclidean(3), lambda b: decay(b) - data)
    assert_close(covariance(problem, point), expected, 1e-4)


def test_a_bound_holds_only_the_fits_that_press_on_it(rng):
    data = decay(TRUTH) + [[0], [-0.3]] + 0.02 * rng.standard_normal((2, 40))
    problem = decays(data, Box([0, 0, 0.4], np.inf, shape=(2, 3)))
    blocks = covariance(problem, solve(problem, np.tile(TRUTH, (2, 1))), by_row=True)
    assert_close(blocks[0], by_curve_fit(data[0])[1], 1e-4)
    _, held = scipy.optimize.curve_fit(lambda t, *b: decay([*b, 0.4]), TIMES, data[1], TRUTH[:2])
    assert_close(blocks[1], np.pad(held, (0, 1)), 1e-3)


@given(st.integers(1, 4), st.integers(70, 110), st.booleans(), st.integers(0, 99))
def test_blocks_of_a_graph_against_a_dense_inverse(route, width, count, is_split, seed):
    """The rows join two far nodes. The graph may have a second part, with other noise."""
    rng = np.random.default_rng(seed)
    i, j = ring(rng, count)
    if is_split:
        i, j = (
            np.append(i, [count, count + 1, count]),
            np.append(j, [count + 1, count + 2] * 2)[:-1],
        )
    nodes = j.max() + 1
    A, B = rng.standard_normal((2, len(i), width + 1, width))
    data = rng.standard_normal((len(i), width + 1))
    J = np.zeros((len(i), width + 1, nodes, width))
    J[np.arange(len(i)), :, i], J[np.arange(len(i)), :, j] = A, B
    J = J.reshape(data.size, -1)
    point = np.linalg.lstsq(J, data.ravel(), rcond=None)[0]
    squares = ((J @ point).reshape(data.shape) - data) ** 2
    variances = np.empty(nodes)
    for edges, members in ((i < count, np.s_[:count]), (i >= count, np.s_[count:])):
        freedom = squares[edges].size - variances[members].size * width
        variances[members] = squares[edges].sum() / (freedom or 1)
    whole = np.linalg.inv(J.T @ J) * variances.repeat(width)
    terms = Terms(
        lambda a, b: (A @ a[..., None] + B @ b[..., None])[..., 0] - data, lambda x: (x[i], x[j])
    )
    problem = least_squares_problem(m.Euclidean(nodes, width), terms)
    other = rng.permutation(nodes)
    blocks = covariance(problem, point.reshape(nodes, -1), of=lambda x: (x, x[other]), by_row=True)
    numbers = np.arange(len(point)).reshape(nodes, -1)
    for block, row in zip(blocks, np.hstack([numbers, numbers[other]]), strict=True):
        assert_close(block, whole[np.ix_(row, row)])


def planar_chain(rng, count, turn):
    """Poses in 3-d whose heights are almost 0, the problem, and each position's covariance."""
    turns = poses.turns(np.outer(turn * rng.standard_normal(count - 1), [0, 0, 1]))
    R, t = [np.eye(3)], [np.zeros(3)]
    for each in turns:
        t.append(t[-1] + R[-1][:, 0])
        R.append(R[-1] @ each)
    R, t, ones, edges = np.array(R), np.array(t), np.ones(count - 1), np.arange(count - 1)
    graph = poses.Graph(edges, edges + 1, turns, np.outer(ones, [1, 0, 0]), 5e3 * ones, 400 * ones)

    def propagated(k):
        """Each link adds 0.05 in position, and 0.01 in angle with its lever."""
        levers = t[k] - t[: k + 1]
        turning = np.sum(levers**2) * np.eye(3) - levers.T @ levers
        return (k + 1) * 0.05**2 * np.eye(3) + 0.01**2 * turning

    point = [R, t + [0, 0, 1e-11] * rng.standard_normal(t.shape)]
    return gtsam_marginals.same_problem(graph, [R, t]), point, propagated


@pytest.mark.parametrize(("count", "turn"), [(10, 0.2), (300, 0.2), (2000, 0)])
def test_propagation_along_a_chain_whose_heights_are_almost_zero(route, count, turn, rng):
    """The longest bends so easily that J'J is singular to working precision."""
    problem, point, propagated = planar_chain(rng, count, turn)
    blocks = covariance(problem, point, by_row=True, absolute_sigma=True)
    assert blocks.shape == (count, 12, 12)
    for k in (0, count // 2, count - 1):
        assert_close(blocks[k, 9:, 9:], propagated(k), 1e-4)
    last = covariance(problem, point, of=lambda R, t: t[-1], absolute_sigma=True)
    assert_close(last, propagated(count - 1), 1e-4)


def test_the_blocks_take_no_solve_for_each_entry(monkeypatch, rng):
    solves = []
    solve_once = Connected.solve
    monkeypatch.setattr(Connected, "solve", lambda *a: solves.append(1) or solve_once(*a))
    problem, point, _ = planar_chain(rng, 300, 0.2)
    covariance(problem, point, by_row=True, absolute_sigma=True)
    assert 0 < len(solves) < 150


@pytest.mark.parametrize("d", [2, 3])
def test_poses_against_gtsam(d, rng):
    pytest.importorskip("gtsam")
    graph = poses.wander(rng, 80, d, 20)
    start = poses.chordal_start(graph)
    problem = gtsam_marginals.same_problem(graph, start)
    point = solve(problem, start).point
    blocks = covariance(problem, point, by_row=True, absolute_sigma=True)
    expected = gtsam_marginals.marginals(graph, start, point)()
    for pair in zip(gtsam_marginals.to_local(blocks, point[0]), expected, strict=True):
        assert_close(*pair, 0.01)


@pytest.mark.parametrize("distance", [1e5, 1e13])
def test_a_bundle_with_a_free_gauge_and_far_points(route, distance, rng):
    """Against the SVD of the dense Jacobian. The depths of the farthest points are free."""
    bundle = bundles.sequence(rng, 7, new_points=15, views=6)
    R, t, lens, X = point = bundle.start
    X[::5] *= distance
    i, j = bundle.cameras, bundle.points
    problem = bundles.problem(bundle._replace(pixels=bundles.project(R[i], t[i], lens[i], X[j])))
    (terms,) = problem.tgp_residuals.sources
    dense = least_squares_problem(problem.manifold, lambda *x: terms.function(*terms.select(*x)))
    options = {"of": lambda R, t, lens, X: lens[3], "absolute_sigma": True}
    expected = covariance(dense, point, **options)
    assert_close(covariance(problem, point, **options), expected, 1e-3)
    options |= {"of": lambda R, t, lens, X: lens, "by_row": True}
    assert_close(covariance(problem, point, **options)[3], expected, 1e-3)
    with pytest.warns(UserWarning, match="do not determine 30 of 30 rows"):
        covariance(problem, point, **options | {"of": lambda R, t, lens, X: X})


def test_only_the_loose_part_of_a_graph_is_nan(route):
    links = np.delete(np.arange(199), 99)
    chain = Terms(lambda a, b: b - a - 1, lambda x: (x[links], x[links + 1]))
    problem = least_squares_problem(m.Euclidean(201), [chain, Terms(lambda a: a, lambda x: x[:1])])
    with pytest.warns(UserWarning, match="101 of 201 rows"):
        found = covariance(problem, np.arange(201.0), by_row=True, absolute_sigma=True).ravel()
    assert_allclose(found, np.append(np.arange(1, 101), [np.nan] * 101), rtol=1e-6)


def test_rows_of_a_likelihood_with_complex_entries():
    weights = np.arange(1.0, 7).reshape(3, 2)
    problem = by_hand(
        m.ComplexEuclidean(3, 2), lambda z: np.sum(weights * abs(z) ** 2) / 2, lambda z: weights * z
    )
    expected = [np.diag(1 / row.repeat(2)) for row in weights]
    assert_allclose(covariance(problem, np.zeros((3, 2)), by_row=True), expected, atol=1e-9)


def test_bad_input_is_named():
    problem = least_squares_problem(
        m.Product([m.Euclidean(2), m.Euclidean(3)]), lambda a, b: np.append(a, b)
    )
    point = [np.zeros(2), np.zeros(3)]
    with pytest.raises(ValueError, match=r"same number of rows.*\(2,\), \(3,\)"):
        covariance(problem, point, by_row=True)
    with pytest.raises(ValueError, match="absolute_sigma=True"):
        covariance(problem, point, of=lambda a, b: b, by_row=True)
    with pytest.raises(TypeError, match="by_row must be True or False"):
        covariance(problem, point, by_row=1)
