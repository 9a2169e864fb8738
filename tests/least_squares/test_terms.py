"""`Terms` and sparse Jacobians, against the same problems written densely for SciPy."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymanopt import manifolds as m
from scipy.spatial.transform import Rotation

from benchmarks.problems import bundles, peaks, poses
from pymanopt_tgp import TGP_LBFGS, Box, Status, Terms, least_squares_problem
from pymanopt_tgp.least_squares.algebra import matrices, schur
from pymanopt_tgp.least_squares.algebra.nodes import Graph
from pymanopt_tgp.least_squares.algebra.normal import NormalEquations
from pymanopt_tgp.least_squares.linearization.jacobians import Group, SparseJacobian
from pymanopt_tgp.support import sparse
from tests.least_squares.cases import BEST, DATA, START, TIMES, by_scipy, counted, fit, ring, solve


def random_jacobian(rng, shapes, size):
    """A group for each list of (first coordinate, blocks, width) that a term sees one block of."""
    groups, rows = [], 0
    for terms, slots in shapes:
        columns = [
            first + width * rng.integers(blocks, size=terms) + np.arange(width)[:, None]
            for first, blocks, width in slots
        ]
        columns = np.concatenate(columns)
        values = rng.standard_normal((*columns.shape, 2))
        groups.append(Group(slice(rows, rows + 2 * terms), columns, values))
        rows += 2 * terms
    return SparseJacobian(groups, (rows, size))


STRUCTURES = {
    "graph": ([(300, [(0, 150, 3), (0, 150, 3)]), (5, [(0, 450, 1)])], False, False),
    "small graph": ([(120, [(0, 20, 3), (0, 20, 3)])], False, True),
    "bundle": ([(600, [(0, 5, 6), (30, 140, 3), (450, 1, 2)])], True, True),
    "two kinds of points": (
        [(200, [(0, 4, 5), (20, 60, 3)]), (200, [(0, 4, 5), (200, 99, 2)])],
        True,
        True,
    ),
    "long bundle": ([(900, [(0, 120, 2), (240, 500, 3)])], True, False),
    "independent": ([(300, [(0, 100, 4)])], True, True),
}


@pytest.mark.parametrize(("shapes", "eliminates", "is_dense"), STRUCTURES.values(), ids=STRUCTURES)
@given(st.integers(0, 3))
def test_the_solver_finds_the_structure_and_solves(route, shapes, eliminates, is_dense, seed):
    rng = np.random.default_rng(seed)
    size = 2 + max(first + blocks * width for _, slots in shapes for first, blocks, width in slots)
    jacobian = random_jacobian(rng, shapes, size)
    J = np.array([jacobian.times(unit) for unit in np.eye(size)]).T
    diagonal, right = rng.uniform(0.1, 1, size), rng.standard_normal(size)
    equations = NormalEquations(Graph(jacobian.groups, size))
    solution = equations.factor(equations.gram(jacobian), diagonal)(right)
    assert_allclose(J.T @ (J @ solution) + diagonal * solution, right, atol=1e-9)
    assert isinstance(equations.layout, schur.SchurMatrix) == eliminates
    assert isinstance(equations.layout.matrix, matrices.DenseMatrix) == is_dense


@pytest.mark.parametrize("d", [2, 3])
def test_a_pose_graph_with_a_free_gauge(route, d, rng):
    graph = poses.wander(rng, 120, d, 30)
    instance = poses.pose_graph(graph)
    result = solve(poses.pose_terms(graph), instance.start)
    expected = TGP_LBFGS(verbosity=0).run(instance.problem(), initial_point=instance.start)
    assert result.converged
    assert_allclose(2 * result.cost, expected.cost, rtol=1e-7)
    assert result.cost_evaluations < 20 * result.gradient_evaluations


STACKS = {
    "rotations": m.SpecialOrthogonalGroup(3, k=30),
    "frames": m.Stiefel(4, 2, k=30),
    "unitary": m.UnitaryGroup(2, k=30),
    "unit rows": m.Elliptope(30, 3),
    "unit columns": m.Oblique(3, 30),
    "phases": m.ComplexCircle(60),
    "definite": m.SymmetricPositiveDefinite(2, k=30),
    "symmetric": m.Symmetric(2, k=30),
    "ball": m.PoincareBall(2, k=30),
    "factor": m.PSDFixedRank(30, 2),
    "rows": m.Euclidean(30, 3),
    "complex rows": m.ComplexEuclidean(30, 2),
    "box": Box(-0.5, 0.5, (30, 2)),
    "like factors": m.Product([m.Sphere(3)] * 30),
    "factors that do not stack": m.Product([Box(0, 1, 2) for _ in range(30)]),
}


@pytest.mark.parametrize("manifold", STACKS.values(), ids=STACKS)
def test_terms_on_each_stack_agree_with_one_dense_function(manifold, rng):
    def blocks(*X):
        return np.stack(X) if len(X) > 1 else X[0].T if isinstance(manifold, m.Oblique) else X[0]

    start = manifold.random_point()
    if isinstance(manifold, m.PoincareBall):
        start /= 3  # Or the minimum would lie on the boundary.
    truth = blocks(*start) if isinstance(start, list) else blocks(start)
    i, j = ring(rng, len(truth))
    gaps, near = (x + 0.1 * rng.standard_normal(x.shape) for x in (truth[i] - truth[j], truth[::3]))
    edges = Terms(lambda a, b: a - b - gaps, lambda *X: (blocks(*X)[i], blocks(*X)[j]))
    priors = Terms(lambda a: a - near, lambda *X: (blocks(*X)[::3],))
    dense = [lambda *X: blocks(*X)[i] - blocks(*X)[j] - gaps, lambda *X: blocks(*X)[::3] - near]
    result, expected = fit([edges, priors], start, manifold), fit(dense, start, manifold)
    assert_allclose(result.cost, expected.cost, rtol=1e-8)
    assert result.cost_evaluations < expected.cost_evaluations


def test_kinds_of_term_with_their_own_losses_a_shared_block_and_unseen_blocks(rng):
    i, j = ring(rng, 60)
    places = rng.standard_normal((64, 2))
    gaps = 1.5 * (places[i] - places[j]) + [0.2, 0] + 0.05 * rng.standard_normal((len(i), 2))
    gaps[::10] += 2

    def between(a, b, shared):
        return shared[:, :1] * (a - b) + shared[:, 1:] - gaps

    def select(x, shared):
        return x[i], x[j], np.broadcast_to(shared, (len(i), 3))

    def rows(flat):
        """SciPy's loss acts on single residuals, so it gets the roots of the rows' costs."""
        x = flat[:-3].reshape(-1, 2)
        edges = np.sum(between(*select(x, flat[-3:])) ** 2, axis=1)
        priors = np.sum((x[:60] - places[:60]) ** 2, axis=1)
        return np.sum(0.04 * np.log1p(edges / 0.04)) / 2 + np.sum(np.sqrt(1 + priors) - 1)

    terms = [
        Terms(between, select, loss="cauchy", f_scale=0.2),
        Terms(lambda x: x - places[:60], lambda x, shared: x[:60]),
    ]
    start = [places + 0.01, np.array([1.4, 0, 0])]
    result = fit(terms, start, m.Product([m.Euclidean(64, 2), m.Euclidean(3)]), loss="soft_l1")
    expected = scipy.optimize.minimize(rows, np.append(*start), tol=1e-7)
    assert_allclose(result.cost, expected.fun, rtol=1e-7)
    assert_allclose(result.point[0][60:], start[0][60:], rtol=0)


def test_a_bundle_in_two_parametrizations(route, rng):
    bundle = bundles.sequence(rng, 9, new_points=12, views=5)
    R, t, lens, X = bundle.start
    i, j = bundle.cameras, bundle.points

    def flat_select(x):
        return x[:81].reshape(9, 9)[i], x[81:].reshape(-1, 3)[j]

    def flat_function(c, X):
        return bundles.project(poses.turns(c[:, :3]), c[:, 3:6], c[:, 6:], X) - bundle.pixels

    start = np.append(np.hstack([Rotation.from_matrix(R).as_rotvec(), t, lens]), X)
    result = solve(bundles.problem(bundle), bundle.start)
    assert result.converged
    assert_allclose(result.cost, fit(Terms(flat_function, flat_select), start).cost, rtol=1e-6)
    assert 0.5 < 2 * result.cost / (0.25 * (bundle.pixels.size - len(start) + 7)) < 1.5


def test_a_curve_fit_as_terms_that_share_one_block():
    terms = Terms(
        lambda b: b[:, 0] * np.exp(-b[:, 1] * TIMES) + b[:, 2] - DATA,
        lambda b: np.broadcast_to(b, (40, 3)),
    )
    assert_allclose(fit(terms, START).point, BEST, rtol=1e-6)


def test_terms_beside_a_plain_function_and_terms_that_are_empty(rng):
    gaps = rng.standard_normal(69)
    chain = Terms(lambda a, b: b - a - gaps, lambda x: (x[:-1], x[1:]))
    empty = Terms(lambda a: a, lambda x: x[:0])
    for anchor in (lambda x: x[0] - 1, Terms(lambda a: a - 1, lambda x: x[:1])):
        result = fit([chain, empty, anchor], np.zeros(70))
        assert_allclose(result.point, np.cumsum([1, *gaps]), atol=1e-9)


def test_matrix_completion_on_fixed_rank(rng):
    A = rng.standard_normal((9, 2)) @ rng.standard_normal((2, 8))
    i, j = np.nonzero(rng.random(A.shape) < 0.8)
    terms = Terms(
        lambda u, s, v: np.sum(u * s * v, axis=1) - A[i, j],
        lambda u, s, vt: (u[i], np.broadcast_to(s, (len(i), 2)), vt.T[j]),
    )
    left, values, right = np.linalg.svd(A + 0.1 * rng.standard_normal(A.shape))
    u, s, vt = fit(terms, (left[:, :2], values[:2], right[:2]), m.FixedRankEmbedded(9, 8, 2)).point
    assert_allclose(u * s @ vt, A, atol=1e-8)


def test_no_term_is_called_outside_the_bounds(rng):
    data = np.cumsum(rng.standard_normal(80)) / 3
    near, calls = counted(lambda x: x - data)
    terms = [Terms(near, lambda x: x), Terms(lambda a, b: 2 * (a - b), lambda x: (x[1:], x[:-1]))]
    result = fit(terms, np.zeros(80), Box(0, 0.5, 80))
    A = np.vstack([np.eye(80), 2 * np.diff(np.eye(80), axis=0)])
    expected = scipy.optimize.lsq_linear(A, np.append(data, np.zeros(79)), (0, 0.5), "bvls")
    assert_allclose(result.cost, expected.cost, rtol=1e-8)
    assert 0 <= np.min(calls) <= np.max(calls) <= 0.5


@pytest.mark.parametrize("trouble", [None, "huge", "no peak", "domain", "kink"])
def test_one_bad_fit_neither_stalls_nor_spoils_the_others(trouble, rng):
    data, starts = peaks.spectra(rng, 40, noise=0.03)
    if trouble == "huge":
        data[0] = 1e12 * rng.standard_normal(50)
    if trouble == "no peak":
        data[0] = peaks.CHANNELS**2

    def function(rows):
        residuals = peaks.peak(*rows.T[..., None]) - data
        if trouble == "domain":
            residuals[0] += 5 + np.sqrt(rows[0, 3] - starts[0, 3] + 0.1)
        if trouble == "kink":
            residuals[0] = 3 + abs(rows[0, 0] - 2 * rows[0, 1]) + abs(rows[0, 0] - 7) / 9
        return residuals

    problem = least_squares_problem(m.Euclidean(40, 4), Terms(function, lambda rows: rows))
    result = solve(problem, starts, max_iterations=25)
    assert result.converged or trouble
    for row, start, spectrum in zip(result.point[1:], starts[1:], data[1:], strict=True):
        expected = by_scipy(lambda p, y=spectrum: peaks.peak(*p) - y, start).cost
        assert np.sum((peaks.peak(*row) - spectrum) ** 2) / 2 <= expected * (1 + 1e-8)


@pytest.mark.parametrize("size", [8, 300])
def test_a_sparse_jacobian_whose_pattern_changes(route, size):
    """Broyden's tridiagonal function, and products whose derivatives are zero at the start."""

    def residuals(x):
        padded = np.pad(x, 1)
        return np.append((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1, 0.1 * x[2:] * x[:-2])

    def jacobian(x):
        top = scipy.sparse.diags([-1, 3 - 4 * x, -2], [-1, 0, 1], (size, size), dtype=float)
        bottom = scipy.sparse.diags([0.1 * x[2:], 0.1 * x[:-2]], [0, 2], (size - 2, size))
        matrix = scipy.sparse.vstack([top, bottom]).tocsr()
        matrix.eliminate_zeros()
        return matrix

    start = -1.0 * (np.arange(size) != 4)
    result = fit(residuals, start, jacobian=jacobian)
    expected = scipy.optimize.least_squares(residuals, start, lambda x: jacobian(x).toarray())
    assert_allclose(result.cost, expected.cost, rtol=1e-7)
    assert result.cost_evaluations < 50


def test_a_sparse_jacobian_on_unit_vectors_past_the_dense_limit(rng):
    target = rng.standard_normal((3, 2500))
    start = target / np.linalg.norm(target, axis=0)
    turned = poses.turns(np.array([[0.3, 0, 0.2]]))[0] @ start
    options = {"jacobian": lambda X: scipy.sparse.identity(7500)}
    assert_allclose(
        fit(lambda X: X - start, turned, m.Oblique(3, 2500), **options).point, start, atol=1e-9
    )


I = np.arange(9)  # noqa: E741


@pytest.mark.parametrize(
    ("function", "select", "message"),
    [
        (np.sin, lambda x: (x[I] - x[I + 1],), "must only index"),
        (np.sin, abs, "must only index"),
        (lambda b: b[:, 0] * np.exp(b[:, 1].mean()) - 1, lambda x: x, "mixes its terms"),
        (np.sin, lambda x: (2 * x[:3],), "must only index"),
        (np.sin, lambda x: (np.abs(x) ** 2,), "must only index"),
        (np.add, lambda x: (x, np.ones((10, 2))), "position 1 is computed"),
        (np.add, lambda x: (x[I], x[0]), r"one row for each term.*\(9, 2\), \(2,\)"),
        (np.sin, lambda x: x[0, 0], "one row for each term"),
        (np.sin, lambda x: None, "must return an array"),
        (np.ravel, lambda x: x, r"one row for each of the 10 terms.*\(20,\)"),
        (lambda a: a - a.mean(axis=0), lambda x: x, "mixes its terms"),
        (lambda a: a[::-1] - 1, lambda x: x, "mixes its terms"),
        (lambda a, b: a - b[0], lambda x: (x[I], np.broadcast_to(x[9], (9, 2))), "mixes its terms"),
    ],
)
def test_faulty_terms_are_found_at_the_start(function, select, message):
    problem = least_squares_problem(m.Euclidean(10, 2), Terms(function, select))
    with pytest.raises(ValueError, match=message):
        solve(problem, np.zeros((10, 2)), max_iterations=0)


def test_a_factor_that_does_not_fit_in_memory(monkeypatch, rng):
    def fail(*arguments, **options):
        raise SystemError("gstrf was called with invalid arguments")

    graph = poses.wander(rng, 200, 2, 10)
    start = poses.chordal_start(graph)
    monkeypatch.setattr(sparse, "CHOLMOD", None)
    monkeypatch.setattr(sparse, "splu", fail)
    with pytest.raises(MemoryError, match="factor does not fit in memory") as caught:
        solve(poses.pose_terms(graph), start)
    assert caught.value.partial_result.status is Status.INTERRUPTED
    assert_allclose(caught.value.partial_result.point[1], start[1])


@pytest.mark.parametrize(("degree", "middle", "reach"), [(3, 2005, 15), (2, 2021, 1), (2, 6e4, 15)])
def test_polynomials_in_the_year_whose_normal_equations_are_singular(degree, middle, reach, rng):
    u = np.linspace(-1, 1, 60)
    powers = np.vander(middle + reach * u, degree + 1)
    data = np.polyval([5] * (degree + 1), u) + 0.1 * rng.standard_normal((2, 60))
    result = fit(Terms(lambda b: b @ powers.T - data, lambda b: (b,)), 1 / powers[-2:])
    lowest = np.linalg.lstsq(np.vander(u, degree + 1), data.T, rcond=None)[1].sum() / 2
    assert result.cost == pytest.approx(lowest, rel=1e-4)


def test_independent_fits_whose_columns_shrink_by_many_decades(rng):
    temperatures = np.linspace(300, 350, 60)

    def rates(b):
        return b[:, :1] * np.exp(-b[:, 1:] / 8.314 / temperatures)

    true = np.array([[1e13, 8e4]] * 3)
    start = true * [[1, 0.6], [1, 0.65], [2, 0.7]]
    result = fit(Terms(lambda b: rates(b) - rates(true), lambda b: (b,)), start)
    assert_allclose(result.point, true, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_no_trial_runs_off_along_a_free_gauge(seed):
    """An old factor, or the pairs, would turn the whole graph by a large angle."""
    graph = poses.wander(np.random.default_rng(seed), 300, 2, 30)
    edges = poses.pose_terms(graph).tgp_residuals.sources[0]
    costs = []

    def between(*ends):
        errors = edges.function(*ends)
        costs.append(np.sum(errors**2))
        return errors

    manifold = m.Product([m.SpecialOrthogonalGroup(2, k=300), m.Euclidean(300, 2)])
    fit(Terms(between, edges.select), poses.chordal_start(graph), manifold)
    after_the_checks = costs[4:]
    assert max(after_the_checks) < 2 * costs[0]


@pytest.mark.parametrize("seed", range(3))
def test_one_factor_serves_a_graph_with_a_free_gauge(monkeypatch, seed):
    graph = poses.wander(np.random.default_rng(seed), 200, 3, 200, noise=0.01)
    factor, calls = NormalEquations.factor, []
    monkeypatch.setattr(NormalEquations, "factor", lambda *args: calls.append(1) or factor(*args))
    result = solve(poses.pose_terms(graph), poses.chordal_start(graph))
    assert result.iterations > len(calls) == 1
