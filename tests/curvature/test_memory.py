"""`max_memory`, and an estimated Hessian that costs more than it gains."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m

from benchmarks.problems import families, hard, poses
from pymanopt_tgp import TGP_A, TGP_LBFGS, RiemannianLBFGS, TGP_Newton, fused_problem
from pymanopt_tgp.curvature.measured import graphs
from pymanopt_tgp.curvature.measured.assembly import assembled, decoupled
from pymanopt_tgp.curvature.measured.nodes import Nodes, factors_of
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.support import memory
from tests.curvature.test_measured import ADAPTING, chain_modes, couplings, methods, was_measured
from tests.helpers import orthonormality_error, over

lbfgs = ADAPTING[0]


def orbitals(potential, count, repulsion):
    """A chain of sites, whose orbitals are coupled by the density at each site."""
    laplacian = hard.chain(len(potential))

    def value_and_gradient(X):
        image, density = laplacian @ X, np.einsum("ij,ij->i", X, X)
        value = np.vdot(X, image) + (potential + repulsion * density) @ density
        return value, 2 * image + (2 * potential + 4 * repulsion * density)[:, None] * X

    return fused_problem(m.Stiefel(len(potential), count), value_and_gradient)


def dense_quadratic(rng):
    Q = families.rotation(rng, 100)
    A = Q * np.logspace(-5, 0, 100) @ Q.T
    return fused_problem(m.Euclidean(100), lambda x: (x @ A @ x, 2 * A @ x)), None


def pose_graph(rng):
    instance = poses.pose_graph(poses.wander(rng, 300, 3, 30))
    return instance.problem(), instance.start


def wide_chain(rng):
    return orbitals(rng.random(300), 12, 50), None


def traced_run(optimizer, problem, start):
    tracemalloc.start()
    try:
        return optimizer.run(problem, initial_point=start), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("build", [dense_quadratic, pose_graph, wide_chain])
def test_an_estimate_stays_within_max_memory(build, rng):
    """Only numpy's memory is traced, which leaves out the sparse factor itself."""
    problem, start = build(rng)

    def run(max_memory):
        optimizer = TGP_LBFGS(5, max_memory=max_memory, max_iterations=130, seed=0, verbosity=0)
        return traced_run(optimizer, problem, start)[1]

    without = run(0)
    needed = run(np.inf) - without
    assert needed > without / 2
    assert run(0.9 * needed) - without < 0.5 * needed
    assert run(20 * needed) - without > 0.9 * needed


def test_the_peak_on_a_chain_with_wide_blocks(rng):
    """The blocks of the Hessian have 60 entries a row, of which 22 are not zero."""
    result, peak = traced_run(
        lbfgs(max_iterations=80, memory=5), orbitals(rng.random(500), 20, 50), None
    )
    logged = 80 * result.point.nbytes
    assert was_measured(result)
    assert peak - logged < 250 * result.point.nbytes


@over(ADAPTING)
def test_zero_turns_off_the_estimate_and_its_probes(make):
    errors = []
    problem = chain_modes(lambda X: errors.append(orthonormality_error(X)))
    assert not was_measured(
        make(max_memory=0, max_iterations=30 if make.func is TGP_Newton else 200).run(problem)
    )
    assert max(errors) < 1e-12


def test_zero_leaves_the_newton_steps(rng):
    result = lbfgs(max_memory=0).run(families.ill_conditioned(rng, 300, 2).problem())
    assert result.converged and methods(result)[:2] == ["L-BFGS", "Newton"]


@pytest.mark.parametrize(("usable", "is_estimated"), [(1e6, False), (1e8, True)])
def test_the_default_follows_the_memory_of_the_process(monkeypatch, usable, is_estimated):
    monkeypatch.setattr(memory, "usable_bytes", lambda: usable)
    assert was_measured(lbfgs(max_iterations=100).run(chain_modes())) == is_estimated


@pytest.mark.parametrize("kind", [TGP_LBFGS, TGP_Newton])
def test_the_keyword(kind):
    assert "max_memory=1000000.0" in repr(kind(max_memory=10**6))
    with pytest.raises(ValueError, match="max_memory"):
        kind(max_memory=-1)
    with pytest.raises(TypeError, match="max_memory"):
        kind(max_memory="1 GB")
    old = kind(verbosity=0, log_verbosity=1)
    del old._settings["max_memory"]  # As in the pickle of an earlier release.
    assert was_measured(old.run(chain_modes()))


@pytest.mark.parametrize("kind", [TGP_A, RiemannianLBFGS])
def test_optimizers_without_an_estimate_refuse_the_keyword(kind):
    with pytest.raises(TypeError, match="max_memory"):
        kind(max_memory=0)


@pytest.mark.parametrize("seed", range(3))
def test_an_estimate_that_gains_little_is_dropped(seed):
    problem = orbitals(np.random.default_rng(seed).standard_normal(400), 24, 50)
    result = lbfgs(seed=seed, max_iterations=300).run(problem)
    steps = result.log["iterations"]["method"][1:]
    assert 0 < sum("measured" in name for name in steps) < 150
    assert result.cost_evaluations < 500


@pytest.mark.parametrize("seed", range(2))
def test_an_estimate_that_gains_much_is_kept(seed):
    result = lbfgs(seed=seed).run(orbitals(np.linspace(-1, 1, 3000) ** 2, 20, 1))
    assert result.converged and result.cost_evaluations < 500
    assert methods(result) == ["L-BFGS", "L-BFGS, measured scaling"]


@given(st.integers(15, 40), st.integers(1, 4), st.booleans(), st.integers(0, 99))
def test_assembly_gives_the_matrix(count, width, is_separable, seed):
    rng = np.random.default_rng(seed)
    graph = couplings(*rng.integers(count, size=(2, count)), count)
    block = np.eye(width) if is_separable else np.ones((width, width))
    A = np.kron(graph.toarray(), block) * rng.integers(-2, 3, (count * width,) * 2)
    A += A.T
    parts = [np.zeros((count, width))]
    nodes = Nodes(factors_of([geometry_of(m.Euclidean(count, width))], parts), parts)
    probe = graphs.colour(graph)[nodes.of_move]
    if not is_separable:
        probe = probe * width + nodes.slot
    found = assembled(A.dot, probe, graph, nodes, is_separable)
    np.testing.assert_array_equal(found.toarray(), A)
    assert found.nnz == np.count_nonzero(A)
    is_held = rng.random(len(A)) < 0.3
    is_kept = np.outer(~is_held, ~is_held) | np.eye(len(A), dtype=bool)
    np.testing.assert_array_equal(
        decoupled(scipy.sparse.csr_array(A), is_held).toarray(), A * is_kept
    )
