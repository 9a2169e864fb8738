"""The measured scaling: what it finds, what it declines, and that it does no harm."""

import itertools
import time
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m

from benchmarks.problems import families, hard, poses, unfactorable
from pymanopt_tgp import TGP_LBFGS, GeneralizedStiefel, Status, TGP_Newton, fused_problem
from pymanopt_tgp.curvature.measured import graphs, pattern
from pymanopt_tgp.support.sparse import definite_factor, fill_reducing_order, permuted
from tests.helpers import by_hand, orthonormality_error, over, quiet

ADAPTING = [quiet(TGP_LBFGS, log_verbosity=1), quiet(TGP_Newton, log_verbosity=1)]
lbfgs = ADAPTING[0]
CHAIN = hard.chain(600)
LOWEST = 2 - 2 * np.cos(np.pi * np.arange(1, 5) / 601)


def methods(result):
    return [name for name, _ in itertools.groupby(result.log["iterations"]["method"][1:])]


def was_measured(result):
    return any("measured" in name for name in methods(result))


def couplings(i, j, n):
    edges = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), shape=(n, n))
    return scipy.sparse.csr_array((edges + edges.T + scipy.sparse.identity(n)) > 0)


def chain_modes(watch=lambda X: None, **options):
    def cost(X):
        watch(X)
        return np.vdot(X, CHAIN @ X)

    return by_hand(m.Grassmann(600, 3), cost, lambda X: 2 * CHAIN @ X, **options)


@given(st.integers(100, 3000), st.integers(2, 8), st.integers(0, 99))
def test_group_testing_finds_the_graph(n, degree, seed):
    rng = np.random.default_rng(seed)
    truth, calls = couplings(*families.random_edges(rng, n, degree), n), []

    def test(is_moved):
        calls.append(None)
        return truth @ is_moved

    seen = pattern.sample(test, n, rng)._replace(stencil=None)
    assert (pattern.find_pattern(test, n, seen, rng) != truth).nnz == 0
    assert len(calls) < 60 * (degree + 1)
    colours = graphs.colour(truth)
    assert (truth @ np.eye(colours.max() + 1)[colours]).max() == 1


@pytest.mark.parametrize("shortcuts", [0, 5])
def test_a_stencil_is_believed_only_if_it_holds(shortcuts, rng):
    extra = couplings(*rng.integers(2000, size=(2, shortcuts)), 2000)
    truth = scipy.sparse.csr_array((hard.grid(40, 50) != 0) + extra)
    found = pattern.find_pattern(truth.dot, 2000, pattern.sample(truth.dot, 2000, rng), rng)
    assert found is None if shortcuts else (truth > found).nnz == 0


@pytest.mark.parametrize("graph", ["grid", "random", "tree"])
def test_the_estimate_of_fill(graph, rng):
    nodes = np.arange(1, 2000)
    found = {
        "grid": scipy.sparse.csr_array(hard.grid(40, 50) != 0),
        "random": couplings(*families.random_edges(rng, 2000, 4), 2000),
        "tree": couplings(nodes, nodes // 2, 2000),
    }[graph]
    matrix = scipy.sparse.diags(found.sum(axis=1) + 1.0) - found
    entries = definite_factor(permuted(matrix, fill_reducing_order(matrix))).triangle().lower.nnz
    assert 0.5 < graphs.estimate_fill(found, np.inf).entries / entries < 2
    assert graphs.estimate_fill(found, entries / 3) is None


@over(ADAPTING)
class TestHardProblems:
    @pytest.mark.parametrize("d", [2, 3])
    def test_a_pose_graph_without_noise_is_recovered(self, make, d, rng):
        graph = poses.wander(rng, 300, d, 10, noise=1e-12)
        instance = poses.pose_graph(
            graph._replace(kappa=graph.kappa * 1e-22, tau=graph.tau * 1e-22)
        )
        R, t = instance.start
        bent = poses.turns(np.linspace(0, 0.3, 300)[:, None] * np.ones(2 * d - 3))
        result = make().run(instance.problem(), initial_point=[bent @ R, 1.1 * t])
        assert result.converged and was_measured(result)
        assert result.iterations < 200
        found_R, found_t = result.point
        np.testing.assert_allclose((found_t - found_t[0]) @ found_R[0], t, atol=1e-3)

    @pytest.mark.parametrize("shift", [0, -3, 50])
    @pytest.mark.parametrize("kind", ["Grassmann", "Stiefel", "Sphere", "ComplexGrassmann"])
    def test_low_modes(self, make, kind, shift):
        A = CHAIN + shift * scipy.sparse.identity(600)
        weights = {"Stiefel": np.array([3.0, 2, 1]), "Sphere": np.ones(1)}.get(kind, np.ones(3))
        problem = fused_problem(
            getattr(m, kind)(600, len(weights)),
            lambda X: (np.vdot(X, A @ X * weights).real, 2 * A @ X * weights),
        )
        result = make(min_gradient_norm=1e-9).run(problem)
        assert result.converged and was_measured(result)
        assert result.cost_evaluations < 500
        assert result.cost == pytest.approx((LOWEST[: len(weights)] + shift) @ weights, abs=1e-11)

    def test_modes_with_a_mass_matrix(self, make):
        B = scipy.sparse.diags([1.0, np.linspace(4, 9, 600), 1.0], [-1, 0, 1], (600, 600))
        problem = fused_problem(
            GeneralizedStiefel(600, 3, B), lambda X: (np.vdot(X, CHAIN @ X), 2 * CHAIN @ X)
        )
        result = make(min_gradient_norm=1e-10).run(problem)
        assert result.converged and was_measured(result)
        expected = scipy.linalg.eigh(CHAIN.toarray(), B.toarray(), subset_by_index=[0, 2])[0]
        assert result.cost == pytest.approx(expected.sum(), rel=1e-8)

    @pytest.mark.parametrize("kind", ["Oblique", "Elliptope", "ComplexCircle", "Riemannian"])
    def test_a_chain_of_spins_turns_evenly_between_its_pinned_ends(self, make, kind):
        ends, angles = np.zeros((600, 3)), np.arange(1, 601) / 601
        ends[0], ends[-1] = [1, 0, 0], [np.cos(1), np.sin(1), 0]
        expected = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
        manifold, dress, as_rows = {
            "Elliptope": (m.Elliptope(600, 3), np.array, np.array),
            "ComplexCircle": (m.ComplexCircle(600), lambda X: X @ [1, 1j, 0], np.array),
        }.get(kind, (m.Oblique(3, 600), np.transpose, np.transpose))

        def gradient(X):
            return as_rows(CHAIN @ as_rows(X)) - dress(ends)

        functions = {"euclidean_gradient": gradient}
        if kind == "Riemannian":
            functions = {"riemannian_gradient": lambda X: manifold.projection(X, gradient(X))}
        problem = by_hand(
            manifold, lambda X: np.vdot(X, gradient(X) - dress(ends)).real / 2, **functions
        )
        result = make(min_gradient_norm=1e-10).run(
            problem, initial_point=dress(np.eye(3)[[0] * 600])
        )
        assert result.converged and was_measured(result)
        np.testing.assert_allclose(result.point, dress(expected), atol=1e-5)

    def test_a_small_dense_problem(self, make, rng):
        Q = families.rotation(rng, 150)
        A = Q * np.logspace(-7, 0, 150) @ Q.T
        problem = fused_problem(
            m.Euclidean(150), lambda x: ((x - 1) @ A @ (x - 1), 2 * A @ (x - 1))
        )
        result = make(min_gradient_norm=1e-12).run(problem)
        assert result.converged and result.gradient_evaluations < 1000
        assert was_measured(result) or make.func is TGP_Newton
        np.testing.assert_allclose(result.point, 1, atol=1e-4)


@pytest.mark.parametrize("shift", [-2, 2])
@pytest.mark.parametrize("seed", range(2))
def test_the_sparse_estimate_includes_the_curvature_of_the_manifold(shift, seed):
    """A chain of spins. The shift adds only a constant, since the curvature term cancels it.

    Without that term, the run is unfinished at the limit on evaluations.
    """
    A = CHAIN + shift * scipy.sparse.identity(600)
    angles = np.arange(602) / 601
    spins = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    ends = np.zeros((600, 3))
    ends[[0, -1]] = spins[[0, -1]]
    problem = fused_problem(
        m.Elliptope(600, 3), lambda X: (np.vdot(X, A @ X - 2 * ends) / 2, A @ X - ends)
    )
    start = spins[0] + 0.1 * np.random.default_rng(seed).standard_normal((600, 3))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    result = lbfgs(max_cost_evaluations=250).run(problem, initial_point=start)
    assert result.converged
    np.testing.assert_allclose(result.point, spins[1:-1], atol=1e-3)


def test_clusters_of_curvature_are_left_to_newton_steps(rng, capsys):
    result = lbfgs(verbosity=2).run(families.ill_conditioned(rng, 300, 2).problem())
    assert (result.converged, result.cost) == (True, pytest.approx(2 / 3))
    assert methods(result)[:2] == ["L-BFGS", "Newton"]
    printed = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Method")]
    assert printed == [f"Method: {name}" for name in methods(result)[1:]]


def test_a_hessian_that_raises_does_not_end_a_run_that_never_asked_for_one(rng):
    instance = families.ill_conditioned(rng, 300, 2)
    problem = by_hand(
        instance.manifold("qr"),
        instance.cost,
        instance.gradient,
        euclidean_hessian=lambda X, V: 1 / 0,
    )
    assert lbfgs().run(problem).cost == pytest.approx(2 / 3)


def test_the_digits_covariances_are_diagonalized():
    assert lbfgs().run(hard.digits(slice(16, 48)).problem()).converged


@over(ADAPTING)
def test_a_users_scaling_is_never_replaced(make):
    def identity(X, V):
        return V

    for result in (
        make(scaling=identity, max_iterations=200).run(chain_modes()),
        make(max_iterations=200).run(chain_modes(preconditioner=identity)),
    ):
        assert len(methods(result)) == 1


def test_probes_are_counted_and_stay_near_the_manifold():
    errors = []
    result = lbfgs().run(chain_modes(lambda X: errors.append(orthonormality_error(X))))
    assert len(errors) == result.cost_evaluations > result.iterations + 20
    assert 1e-12 < max(errors) < 1e-5


def test_probes_obey_the_limits(monkeypatch):
    errors = []
    lbfgs(seed=0).run(chain_modes(lambda X: errors.append(orthonormality_error(X))))
    among_probes = np.argmax(np.array(errors) > 1e-12) + 3
    result = lbfgs(seed=0, max_cost_evaluations=among_probes).run(chain_modes())
    assert (result.status, result.cost_evaluations) == (Status.MAX_COST_EVALUATIONS, among_probes)
    delays = [0]
    monkeypatch.setattr(time, "perf_counter", lambda: sum(delays))
    slow = chain_modes(lambda X: delays.append(orthonormality_error(X) > 1e-12))
    result = lbfgs(seed=0, max_time=1).run(slow)
    assert result.status is Status.MAX_TIME
    assert result.cost_evaluations < among_probes


def test_no_estimate_is_begun_that_would_outlast_the_time_limit(monkeypatch):
    errors = []  # Each evaluation takes a second.
    monkeypatch.setattr(time, "perf_counter", lambda: len(errors))
    problem = chain_modes(lambda X: errors.append(orthonormality_error(X)))
    lbfgs(seed=0).run(problem)
    first_probe = np.argmax(np.array(errors) > 1e-12)
    errors.clear()
    result = lbfgs(seed=0, max_time=first_probe + 10).run(problem)
    assert result.status is Status.MAX_TIME
    assert max(errors) < 1e-12


@pytest.mark.parametrize("refusal", ["raises", "nan"])
def test_a_cost_that_refuses_points_off_the_manifold(refusal):
    def value_and_gradient(X):
        if orthonormality_error(X) < 1e-12:
            return np.vdot(X, CHAIN @ X), 2 * CHAIN @ X
        assert refusal == "nan"
        return np.nan, X

    result = lbfgs(max_iterations=5000).run(fused_problem(m.Grassmann(600, 3), value_and_gradient))
    assert (result.converged, result.cost) == (True, pytest.approx(LOWEST[:3].sum(), abs=1e-7))


def test_noise_in_the_last_bits_hides_no_pattern(rng):
    def gradient(X):
        return 2 * CHAIN @ X + 1e-17 * rng.standard_normal(X.shape)

    result = lbfgs().run(by_hand(m.Grassmann(600, 3), lambda X: np.vdot(X, CHAIN @ X), gradient))
    assert result.converged and was_measured(result)


@pytest.mark.parametrize(
    ("build", "size"),
    [
        (unfactorable.random_graph, 30_000),
        (unfactorable.hub, 10_000),
        (unfactorable.low_rank_coupling, 100),
    ],
    ids=["random graph", "hub", "dense coupling"],
)
def test_what_would_fill_in_is_declined(build, size, rng):
    problem = build(rng, size).problem()
    tracemalloc.start()
    result = quiet(TGP_LBFGS)(max_cost_evaluations=350).run(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.cost_evaluations > 300
    assert peak < 60 * result.point.nbytes


def test_a_run_that_wanders_between_basins_measures_nothing():
    for seed in range(4):
        problem = families.sphere_packing(np.random.default_rng(seed), 4, 40)
        assert methods(lbfgs(seed=seed).run(problem)) == ["L-BFGS"]


class TestProbesWithoutTheCost:
    """A chain of springs in the plane, with the first node held at the origin."""

    count = 400
    steps = np.random.default_rng(0).standard_normal((count, 2))

    def residual(self, X):
        return np.diff(X, axis=0, prepend=0) - self.steps

    def solve(self, cost, residual_for_gradient):
        def gradient(X):
            return -2 * np.diff(residual_for_gradient(X), axis=0, append=0)

        result = lbfgs(seed=0).run(by_hand(m.Euclidean(self.count, 2), cost, gradient))
        assert "L-BFGS, measured scaling" in methods(result)
        np.testing.assert_allclose(result.point, self.steps.cumsum(axis=0), atol=1e-4)
        return result

    def test_a_gradient_that_stands_alone(self):
        calls = []
        result = self.solve(
            lambda X: calls.append(1) or np.sum(self.residual(X) ** 2), self.residual
        )
        assert len(calls) == result.cost_evaluations < result.gradient_evaluations - 10

    @pytest.mark.parametrize(
        "key", [lambda X: "latest", np.ndarray.tobytes], ids=["stale", "raises"]
    )
    def test_a_gradient_that_rests_on_the_cost(self, key):
        stored = {}

        def cost(X):
            stored[key(X)] = self.residual(X)
            return np.sum(stored[key(X)] ** 2)

        assert self.solve(cost, lambda X: stored[key(X)]).gradient_evaluations < 400
