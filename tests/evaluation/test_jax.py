"""A JAX cost runs compiled, and gives what it gives uncompiled."""

import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_A, TGP_F, TGP_LBFGS, Status, TGP_Newton, fused_problem, multistart
from tests.helpers import flat_start

jax = pytest.importorskip("jax")
jnp = jax.numpy
SPHERE, START = m.Sphere(10), flat_start(10)
D = np.arange(1.0, 11)


def decorated(cost):
    return pymanopt.Problem(SPHERE, pymanopt.function.jax(SPHERE)(cost))


def uncompiled(cost):
    return fused_problem(SPHERE, jax.value_and_grad(cost))


def crawl(problem, steps=70, **options):
    optimizer = TGP_F(1e-3, max_iterations=steps, log_verbosity=1, verbosity=0, **options)
    return optimizer.run(problem, initial_point=START)


def assert_same_run(ours, plain):
    for column in ("cost", "gradient_norm"):
        found, expected = (run.log["iterations"][column] for run in (ours, plain))
        np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize(
    "finish",
    [
        jnp.sum,
        jax.jit(jnp.sum),
        lambda v: jnp.sum(jax.nn.relu(v)),
        lambda v: jax.lax.map(jnp.abs, v).sum(),
    ],
    ids=["plain", "jitted", "custom rule", "loop"],
)
def test_a_long_run_seldom_calls_the_function(finish):
    calls = []
    result = crawl(decorated(lambda x: calls.append(None) or finish(D * x * x)), 500)
    assert len(calls) < 60
    assert result.cost == pytest.approx(result.point @ (D * result.point), rel=1e-13)


def test_the_starts_of_a_multistart_share_the_work():
    calls = []
    problem = decorated(lambda x: calls.append(None) or jnp.sum(D * x * x))
    found = multistart(TGP_Newton(), problem, 20, seed=0, progress=False)
    assert [run.cost for run in found.results] == pytest.approx([1] * 20)
    assert len(calls) < 100 < sum(run.hessian_evaluations for run in found.results) / 3


def test_a_cost_that_needs_values_is_called_at_each_evaluation():
    signs = []
    result = crawl(decorated(lambda x: signs.append(bool(x[0] > 0)) or jnp.sum(D * x * x)), 3)
    assert signs == [True] * result.cost_evaluations


@pytest.mark.parametrize("make", [TGP_LBFGS, TGP_Newton])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: jnp.sum(D * x * x) if x[0] > 0 else jnp.sum(x * D * x),
        lambda x: jnp.sum((D * x * x)[x != 0]),
        lambda x: jnp.sum(D * x * x) + 0 * np.sum(np.asarray(jax.lax.stop_gradient(x))),
    ],
    ids=["branch", "mask", "numpy"],
)
def test_a_cost_that_cannot_be_traced(make, cost):
    result = make(verbosity=0).run(decorated(cost), initial_point=START)
    assert (result.converged, result.cost) == (True, pytest.approx(1))


@pytest.mark.parametrize("change", ["in place", "rebound", "number"])
@pytest.mark.parametrize("when", ["between runs", "in a callback"])
def test_data_that_changes(change, when):
    def runs(make_problem):
        data = {"weights": D.copy(), "number": 1.0}
        problem = make_problem(lambda x: data["number"] * jnp.sum(data["weights"] * x * x))

        def alter():
            if change == "in place":
                data["weights"][0] += 5
            else:
                data["weights" if change == "rebound" else "number"] = (
                    D[::-1] if change == "rebound" else 2.0
                )

        if when == "in a callback":
            return [crawl(problem, callback=lambda state: state.iteration == 60 and alter())]
        return [crawl(problem), alter() or crawl(problem)]

    for ours, plain in zip(runs(decorated), runs(uncompiled), strict=True):
        assert_same_run(ours, plain)


@pytest.mark.parametrize("source", ["numpy", "key", "every tenth call"])
def test_mini_batches(source):
    data = np.random.default_rng(0).standard_normal((40, 10))

    def run(make_problem):
        state = {"rng": np.random.default_rng(1), "key": jax.random.key(1), "calls": 0}

        def cost(x):
            state["calls"] += 1
            if source == "key":
                state["key"], key = jax.random.split(state["key"])
                rows = jax.random.randint(key, (4,), 0, 40)
            elif source == "numpy":
                rows = state["rng"].integers(40, size=4)
            else:
                rows = np.arange(4) + state["calls"] // 10
            return jnp.mean((jnp.asarray(data)[rows] @ x) ** 2)

        return crawl(make_problem(cost), 30)

    assert_same_run(run(decorated), run(uncompiled))


def test_jitted_costs_that_differ_only_in_their_data_are_kept_apart():
    for weights in (D, 2 * D[::-1]):
        cost = jax.jit(lambda x, weights=weights: jnp.sum(weights * x * x))
        result = TGP_A(verbosity=0).run(decorated(lambda x, cost=cost: cost(x)))
        assert result.cost == pytest.approx(weights.min())


def test_the_conjugate_that_jax_returns_is_named():
    b = np.array([1j, 3 + 4j, 2 - 1j])
    problem = fused_problem(m.ComplexCircle(3), jax.value_and_grad(lambda z: -jnp.vdot(b, z).real))
    result = TGP_LBFGS(verbosity=0).run(problem, initial_point=np.ones(3))
    assert result.status in (Status.LINE_SEARCH_FAILED, Status.WRONG_GRADIENT)
    assert "conjugate" in result.stopping_criterion
