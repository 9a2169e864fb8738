"""Noise is told from a wrong gradient, and a mini-batch from the cost."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_F, Status, fused_problem
from tests.helpers import (
    EVERY,
    PROJECTING,
    SEARCHING,
    by_autograd,
    by_hand,
    flat_start,
    over,
    ray,
    sym,
)
from tests.manifolds.test_manifolds import near_target
from tests.zoo import NAMES, ZOO

NO_BLAME = (Status.CONVERGED, Status.PRECISION_LIMIT)


def single(point):
    if isinstance(point, list):
        return list(map(single, point))
    return point.astype(np.complex64 if np.iscomplexobj(point) else np.float32)


def divergence(rng, n, dtype):
    """The Gaussian likelihood minus its minimum, which cancels to zero."""
    data = rng.standard_normal((3 * n, n))
    S = (data.T @ data / len(data)).astype(dtype)
    lowest = np.linalg.slogdet(S)[1] + dtype(n)

    def value_and_gradient(X):
        inverse = np.linalg.inv(X)
        value = np.linalg.slogdet(X)[1] + np.vdot(inverse, S) - lowest
        return value, inverse - inverse @ S @ inverse

    return fused_problem(m.SymmetricPositiveDefinite(n), value_and_gradient), S


@over(SEARCHING)
@given(st.sampled_from(NAMES), st.booleans(), st.booleans(), st.integers(0, 99))
def test_resuming_never_blames_a_right_gradient(make, name, is_single, cancels, seed):
    np.random.seed(seed)
    exact, start, lowest = near_target(*ZOO[name], np.random.default_rng(seed))
    narrow = single if is_single else lambda value: value

    def value_and_gradient(*arrays):
        point = list(arrays) if isinstance(start, list) else arrays[0]
        value = narrow(np.float64(exact.cost(point) + 100)) - narrow(np.float64(lowest + 100))
        return value if cancels else exact.cost(point), narrow(exact.euclidean_gradient(point))

    problem = fused_problem(exact.manifold, value_and_gradient)
    result = make(min_gradient_norm=1e-4).run(problem, initial_point=narrow(start))
    for tolerance in (None, 1e-10, 0):
        result = make(min_gradient_norm=tolerance).run(problem, initial_point=result.point)
        assert result.status in NO_BLAME
    assert exact.cost(result.point) == pytest.approx(lowest, abs=1e-4)


@over(SEARCHING)
@pytest.mark.parametrize("seed", range(3))
def test_a_cost_that_cancels_to_zero(make, seed):
    problem, S = divergence(np.random.default_rng(seed), 30, np.float32)
    result = make().run(problem, initial_point=np.eye(30, dtype=np.float32))
    assert result.status in NO_BLAME
    np.testing.assert_allclose(result.point, S, atol=1e-3)
    problem, S = divergence(np.random.default_rng(seed), 30, np.float64)
    rough = make(min_gradient_norm=1e-7).run(problem, initial_point=np.eye(30))
    assert make(min_gradient_norm=1e-10).run(problem, initial_point=rough.point).converged


@over(SEARCHING)
@pytest.mark.parametrize("seed", range(3))
def test_single_precision_inside_a_double_precision_cost(make, seed):
    A = sym(np.random.default_rng(seed).standard_normal((30, 30)))

    def value_and_gradient(X):
        image = single(A) @ single(X)
        return float(np.vdot(single(X), image)) + 1e-3 * np.sum(X**4), 2 * image + 4e-3 * X**3

    problem = fused_problem(m.Stiefel(30, 1), value_and_gradient)
    result = make(min_gradient_norm=1e-10, seed=seed).run(problem)
    # The rounded gradient may happen to vanish, and only then has the run converged.
    assert result.status is (
        Status.CONVERGED if result.gradient_norm < 1e-10 else Status.PRECISION_LIMIT
    )
    norm = np.linalg.norm(problem.riemannian_gradient(result.point))
    assert result.gradient_norm == pytest.approx(norm, abs=1e-13)
    assert result.iterations < 250
    assert result.cost == pytest.approx(np.linalg.eigvalsh(A)[0], abs=1e-3)
    assert result.gradient_norm < 1e-4


@over(SEARCHING)
def test_single_precision_inside_a_torch_cost(make, rng):
    torch = pytest.importorskip("torch")
    manifold, data = m.Stiefel(30, 3), rng.standard_normal((30, 30))
    S = torch.tensor(sym(data), dtype=torch.float32)
    target = torch.tensor(manifold.random_point())

    @pymanopt.function.pytorch(manifold)
    def cost(X):
        return torch.trace(X.float().T @ S @ X.float()) + 0.5 * torch.sum((X - target) ** 2)

    result = make().run(pymanopt.Problem(manifold, cost))
    assert result.status in NO_BLAME
    assert result.gradient_norm < (1e-4 if result.converged else 1e-3)


def classifier(loss, rng):
    """Separable data, and a new batch of four at each call."""
    data = 300 * rng.standard_normal((400, 10))
    data *= np.sign(data[:, :1])
    return by_autograd(m.Sphere(10), lambda x: anp.mean(loss(data[rng.integers(400, size=4)] @ x)))


LOSSES = [lambda z: anp.logaddexp(0, -z), lambda z: anp.maximum(0, 1 - z)]


@pytest.mark.parametrize("loss", LOSSES, ids=["logistic", "hinge"])
@pytest.mark.parametrize("tolerance", [None, 1e-6, 0])
def test_a_fixed_step_takes_no_batchs_word(loss, tolerance):
    for seed in range(6):
        optimizer = TGP_F(1e-3, max_iterations=120, min_gradient_norm=tolerance, verbosity=0)
        # From near the answer, most batches have no loss, the first included.
        start = np.eye(10)[0] * 0.96 + np.eye(10)[1] * 0.28 if seed % 2 else None
        result = optimizer.run(classifier(loss, np.random.default_rng(seed)), initial_point=start)
        assert (result.status, result.iterations) == (Status.MAX_ITERATIONS, 120)


@over(SEARCHING)
@pytest.mark.parametrize("loss", LOSSES, ids=["logistic", "hinge"])
def test_a_line_search_takes_no_batchs_word(make, loss):
    for seed in range(8):
        assert (
            not make(max_iterations=50).run(classifier(loss, np.random.default_rng(seed))).converged
        )


def test_batches_that_a_callback_swaps(rng):
    data = 300 * rng.standard_normal((400, 10))
    data *= np.sign(data[:, :1])
    rows = np.arange(16)
    problem = by_autograd(m.Sphere(10), lambda x: anp.mean(LOSSES[1](data[rows] @ x)))

    def swap(state):
        rows[:] = rng.integers(400, size=16)

    result = TGP_F(1e-3, max_iterations=300, callback=swap, verbosity=0).run(problem)
    assert (result.status, result.iterations) == (Status.MAX_ITERATIONS, 300)


@over(EVERY)
def test_a_cost_that_a_callback_anneals_converges(make):
    target = np.ones(3)
    problem = by_autograd(m.Euclidean(3), lambda x: anp.sum([3, 5, 8] * (x - target) ** 2))

    def anneal(state):
        target[:] += 0.01 * (state.iteration == 1)

    result = make(callback=anneal).run(problem, initial_point=np.zeros(3))
    assert result.converged
    np.testing.assert_allclose(result.point, 1.01, atol=1e-6)


def test_a_schedule_may_warm_up_in_single_precision():
    def schedule(iteration):
        return min(1e-9 * 1.1**iteration, 0.04)

    result = TGP_F(schedule, verbosity=0).run(
        ray(10, dtype=np.float32), initial_point=single(flat_start(10))
    )
    assert result.status in NO_BLAME
    assert result.cost == pytest.approx(1, abs=1e-5)


@over(EVERY)
def test_an_exact_minimum_with_no_loss_is_no_batch(make):
    problem = fused_problem(m.Euclidean(3), lambda x: (x @ x, 2 * x))
    result = make().run(problem, initial_point=np.zeros(3))
    assert (result.status, result.iterations) == (Status.CONVERGED, 0)
    assert result.cost_evaluations <= 7


@over(PROJECTING)
def test_a_gradient_call_follows_the_cost_call_at_its_point(make, rng):
    A, shared = sym(rng.standard_normal((8, 8))), {}

    def cost(X):
        shared.update(point=X.copy(), image=A @ X * [2, 1])
        return np.vdot(X, shared["image"])

    def gradient(X):
        np.testing.assert_array_equal(X, shared["point"])
        return 2 * shared["image"]

    result = make(explore=True, min_gradient_norm=0).run(by_hand(m.Stiefel(8, 2), cost, gradient))
    assert result.cost == pytest.approx(np.linalg.eigvalsh(A)[:2] @ [2, 1])
