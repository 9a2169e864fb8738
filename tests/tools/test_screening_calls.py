"""`multistart` with `keep`: vectorized calls, starts that fail, batches and limits."""

import itertools
import math
import pickle
import tracemalloc
import types

import joblib
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_A, TGP_LBFGS, fused_problem, multistart
from pymanopt_tgp.tools import many_starts
from pymanopt_tgp.tools.screening import batches, costs
from tests.helpers import unit
from tests.tools.test_screening import AXES, WEIGHTS, axes, by_hand, costs_of, screened, total_of

SPHERE = m.Sphere(4)


def assert_same_minima(found, starts=40, **tolerance):
    np.testing.assert_allclose(
        found.distinct_costs, screened(AXES, starts).distinct_costs, **tolerance
    )


def test_a_vectorized_gradient_by_hand_takes_few_calls():
    shapes = []

    def cost(x):
        shapes.append(x.shape)
        return axes(x)[0]

    problem = by_hand(SPHERE, cost, euclidean_gradient=lambda x: axes(x)[1])
    assert_same_minima(screened(problem, 300, vectorized=True), 300)
    assert shapes[0] == (300, 4)
    assert len(shapes) < 100


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: (-np.sum(WEIGHTS * x**4), axes(x)[1]), "has the shape"),
        (lambda x: (-WEIGHTS @ x**4, axes(x)[1]), "failed with ValueError"),
        (lambda x: (axes(x)[0] * np.linalg.norm(x), axes(x)[1]), "among others, and .* alone"),
        (lambda x: (axes(x)[0], axes(x)[1] / np.linalg.norm(x)), "another gradient"),
    ],
)
def test_a_false_promise_is_an_error(function, cause):
    with pytest.raises(ValueError, match=f"vectorized=True promises.*{cause}"):
        screened(fused_problem(SPHERE, function), vectorized=True)


def library_of(name):
    """Its namespace, and the weights in it."""
    module = {"autograd": "autograd.numpy", "jax": "jax.numpy", "pytorch": "torch"}[name]
    xp = pytest.importorskip(module)
    return xp, xp.tensor(WEIGHTS) if name == "pytorch" else WEIGHTS


@pytest.mark.parametrize(
    ("name", "vectorized"),
    [("autograd", True), ("jax", False), ("jax", True), ("pytorch", False), ("pytorch", True)],
)
def test_a_library_vectorizes_a_cost_on_a_complex_product(name, vectorized):
    xp, weights = library_of(name)
    manifold = m.Product([SPHERE, m.ComplexCircle(2)])
    calls = itertools.count()

    @getattr(pymanopt.function, name)(manifold)
    def cost(x, z):
        next(calls)
        return -(x**4) @ weights + xp.sum(xp.real(z * (3 + 4j)), -1)

    problem = pymanopt.Problem(manifold, cost)
    found = screened(problem, 100, TGP_LBFGS(max_iterations=0), vectorized=vectorized)
    assert costs_of(found) == pytest.approx(-WEIGHTS - 10)
    assert total_of(found) == 100
    assert next(calls) < 100


@pytest.mark.parametrize("name", ["jax", "pytorch"])
def test_a_cost_that_branches_on_the_point_is_called_in_a_loop(name):
    _, weights = library_of(name)
    decorate = getattr(pymanopt.function, name)(SPHERE)
    problem = pymanopt.Problem(SPHERE, decorate(lambda x: -(x**4) @ weights if x[0] < 2 else x[0]))
    assert_same_minima(screened(problem, 3), 3)


@pytest.mark.parametrize("jit", [None, False])
def test_a_jax_cost_that_stores_its_values_gets_none_of_vmaps_tracers(jit):
    jax = pytest.importorskip("jax")
    history = []

    @pymanopt.function.jax(SPHERE)
    def cost(x):
        history.append(jax.lax.stop_gradient(x))
        return -(x**4) @ WEIGHTS

    assert_same_minima(screened(pymanopt.Problem(SPHERE, cost), 2, TGP_LBFGS(jit=jit)), 2)
    assert not any(isinstance(each, jax.core.Tracer) for each in history)


def test_a_users_gradient_wins_over_that_of_the_library():
    _, weights = library_of("pytorch")
    cost = pymanopt.function.pytorch(SPHERE)(lambda x: -(x.detach() ** 4) @ weights + 0 * x[0])
    gradient = pymanopt.function.numpy(SPHERE)(lambda x: axes(x)[1])
    assert_same_minima(screened(pymanopt.Problem(SPHERE, cost, euclidean_gradient=gradient), 8), 8)


def with_trouble(trouble):
    """`axes`, but where the last entry is above 0.9, as it is at one of the minima."""

    def function(x):
        is_bad = x[..., 3] > 0.9
        cost, gradient = axes(x)
        if isinstance(trouble, type) and is_bad.any():
            raise trouble("no good")
        if trouble == "gradient":
            return cost, np.where(is_bad[..., None], np.nan, gradient)
        return np.where(is_bad, trouble if isinstance(trouble, float) else 0, cost)[()], gradient

    return fused_problem(SPHERE, function)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("trouble", [np.nan, -np.inf, "gradient", ZeroDivisionError, KeyError])
def test_a_start_in_trouble_spoils_no_other(trouble, vectorized):
    # The first begins in the trouble, and the second runs into it.
    starts = [*map(unit, ([0, 0.1, 0, 1], [0.2, 0.2, 0.2, 0.5], *(np.eye(4)[:3] + 0.1)))]
    with pytest.warns(UserWarning, match="of 5 starts failed; start 0"):
        found = screened(with_trouble(trouble), starts, keep=3, vectorized=vectorized)
    assert found.distinct_costs == [(pytest.approx(cost), 1) for cost in -WEIGHTS[:3]]
    assert [failure.index for failure in found.failures] == [0, 1][: 1 + (trouble is KeyError)]


def test_a_given_start_that_is_no_point_is_a_failure():
    with pytest.warns(UserWarning, match="2 of 3 starts failed; start 0 with ValueError"):
        found = screened(AXES, [np.zeros(4), np.eye(4)[1], np.ones(3)])
    assert (found.distinct_costs, found.best.cost) == ([(-3, 1)], -3)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: (x[..., 0] * np.nan, x), "not finite"),
        (lambda x: {}["typo"], "KeyError: 'typo'"),
        (lambda x: (x[..., 0], x[..., :2]), "has shape"),
    ],
)
def test_if_every_start_fails_the_cause_is_raised(function, cause, vectorized):
    with pytest.raises(RuntimeError, match=f"40 of 40 starts failed.*{cause}"):
        screened(fused_problem(SPHERE, function), vectorized=vectorized)


def test_a_start_that_crawls_holds_nobody_up(rng):
    """Where the first entry is positive, the cost is high and ill conditioned."""
    curvatures = np.geomspace(1e-8, 1, 60)
    calls = itertools.count()

    def function(x):
        next(calls)
        weights = np.where(x[..., :1] > 0, curvatures, 1.0)
        shifted = x - np.sign(x[..., :1]) * 100
        cost = np.sum(weights * shifted**2, -1) + 1e3 * (x[..., 0] > 0)
        return cost, 2 * weights * shifted

    starts = rng.standard_normal((20, 60)) + np.repeat([100, -100], [2, 18])[:, None]
    found = screened(fused_problem(m.Euclidean(60), function), starts, keep=1, vectorized=True)
    assert "20 starts screened, 18 came to rest" in repr(found)
    assert next(calls) < 250


def test_if_no_start_comes_to_rest_the_lowest_still_get_their_runs():
    found = screened(fused_problem(SPHERE, lambda x: (axes(x)[0], -axes(x)[1])), 10, keep=3)
    assert found.distinct_costs == []
    assert len(found.results) == 3
    assert not any(run.converged for run in found.results)


def outcome(found):
    return found.distinct_costs, [run.point.tolist() for run in found.results]


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_seed_gives_the_same_answer_for_any_n_jobs(backend):
    problem = fused_problem(
        SPHERE, lambda x: (-(x**4) @ np.arange(1, 5), -4 * np.arange(1, 5) * x**3)
    )
    serial, reseeded = (outcome(screened(problem, 200, seed=seed)) for seed in (0, 1))
    with joblib.parallel_config(backend=backend):
        assert outcome(screened(problem, 200, n_jobs=2, max_time=1e6)) == serial != reseeded


def test_without_a_seed_the_global_generator_governs():
    found = []
    for seed in (1, 1, 2):
        np.random.seed(seed)
        found.append(outcome(screened(AXES, seed=None)))
    assert found[0] == found[1] != found[2]


def test_the_bar_counts_starts_and_the_result_pickles(capsys):
    found = screened(AXES, 100, progress=True)
    assert "100/100" in capsys.readouterr().err
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_ctrl_c_gives_the_best_so_far():
    calls = itertools.count()

    def interrupted(x):
        if next(calls) == 2000:
            raise KeyboardInterrupt
        return axes(x)

    with pytest.raises(KeyboardInterrupt) as caught:
        screened(fused_problem(SPHERE, interrupted), 400)
    found = caught.value.partial_result
    assert 0 < total_of(found) < 400
    assert found.best.converged
    assert found.best.cost == pytest.approx(-4)


def test_memory_does_not_grow_with_the_points():
    target = np.ones(2000)
    problem = fused_problem(m.Sphere(2000), lambda x: (-x @ target, -np.ones_like(x)))
    peaks = []
    for starts in (64, 320):
        tracemalloc.start()
        screened(problem, starts, vectorized=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.2 * 256 * target.nbytes


@pytest.mark.parametrize("keep", [None, 2])
@pytest.mark.parametrize("calls_allowed", [0, 400, 8000])
def test_no_start_begins_after_max_time(keep, calls_allowed, monkeypatch):
    """The clock counts the calls of the cost."""
    calls = 0

    def counted(x):
        nonlocal calls
        calls += 1
        return axes(x)

    clock = types.SimpleNamespace(time=lambda: calls, perf_counter=lambda: calls)
    for module in (many_starts, batches, costs):
        monkeypatch.setattr(module, "time", clock)
    limit = calls_allowed if keep else min(calls_allowed, 1000)
    found = screened(fused_problem(SPHERE, counted), 10**9, keep=keep, max_time=limit)
    assert limit < calls < 1.2 * limit + 100
    assert total_of(found) >= math.ceil((limit + 1) / 30)
    assert found.best.converged


def test_without_keep_a_seed_gives_the_starts_of_earlier_releases():
    seeds = np.random.SeedSequence(7).generate_state(2 * 50)[::2]
    found = multistart(TGP_A(max_iterations=0), AXES, 50, seed=7, max_time=1e6, progress=False)
    for seed, run in zip(seeds.tolist(), found.results, strict=True):
        np.random.seed(np.random.SeedSequence(seed).generate_state(4))
        np.testing.assert_allclose(run.point, SPHERE.random_point(), rtol=1e-14)
