"""Compiling a JAX cost changes neither its answer, nor its errors, nor the user's other data."""

import collections
import dataclasses
import threading

import numpy as np
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_A
from tests.evaluation.test_jit import (
    START,
    D,
    _compilations,
    assert_fresh,
    decorated,
    jax,
    jnp,
    lbfgs,
    newton,
)
from tests.helpers import over, quiet


class Model:
    """The squared distance to a target, on the host. All models print alike."""

    def __init__(self, target):
        self.target = target

    def __repr__(self):
        return "Model()"

    def __call__(self, x):
        return np.sum((np.asarray(x) - self.target) ** 2), 2 * (np.asarray(x) - self.target)


def through_a_callback(state):
    def both(x):
        shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(state["model"], shapes, x)

    cost = jax.custom_vjp(lambda x: both(x)[0])
    cost.defvjp(both, lambda gradient, seed: (seed * gradient,))
    return decorated(lambda x: cost(x), m.Euclidean(3))


@pytest.mark.parametrize("jit", [None, True])
def test_a_host_callback_that_is_replaced_between_runs(jit):
    state = {"model": Model(0.0)}
    problem = through_a_callback(state)
    first = lbfgs(jit=jit).run(problem, initial_point=np.full(3, 2.0))
    state["model"] = Model(1.0)
    second = lbfgs(jit=jit).run(problem, initial_point=first.point)
    np.testing.assert_allclose([first.point, second.point - 1], 0, atol=1e-6)
    compilations = len(_compilations)
    state["model"].target = 5.0
    np.testing.assert_allclose(lbfgs(jit=jit).run(problem).point, 5, atol=1e-6)
    assert len(_compilations) == compilations


@pytest.mark.parametrize("callback", [None, lambda state: None])
def test_a_cost_that_computes_something_else_when_it_is_traced(callback):
    def cost(x):
        is_traced = isinstance(jax.lax.stop_gradient(x), jax.core.Tracer)
        return jnp.sum((D if is_traced else D[::-1]) * x * x)

    problem = decorated(lambda x: cost(x) + 0.1 * x[-1])
    result = lbfgs(callback=callback).run(problem, initial_point=START)
    assert (result.converged, result.cost) == (True, pytest.approx(0.9))
    assert_fresh(result, problem)


def test_what_another_thread_writes_is_kept():
    namespace = {"__spec__": None, "jnp": jnp, "D": D, "last": None, "progress": 0}

    def write_once():
        if not namespace["progress"]:
            thread = threading.Thread(target=lambda: namespace.update(progress=1, created=2))
            thread.start()
            thread.join()

    source = "def cost(x):\n global last\n write()\n last = jnp.sum(D * x * x)\n return last"
    namespace["write"] = write_once
    exec(source, namespace)
    assert lbfgs().run(decorated(namespace["cost"])).cost == pytest.approx(1)
    assert (namespace["progress"], namespace["created"]) == (1, 2)


@over([lbfgs, newton, quiet(TGP_A)])
@pytest.mark.parametrize("period", [2, 3, 7])
def test_a_warm_start_that_is_stored_at_some_calls(make, period):
    state = {"calls": 0, "guess": np.zeros(10)}

    def cost(x):
        state["calls"] += 1
        image = D * x + 0 * state["guess"]
        if state["calls"] % period == 0:
            state["guess"] = jax.lax.stop_gradient(image)
        return x @ image

    problem = decorated(cost)
    for _ in range(2):
        result = make().run(problem, initial_point=START)
        assert (result.converged, result.cost) == (True, pytest.approx(1))
    assert_fresh(result, problem)


@pytest.mark.parametrize("kind", [list, collections.deque])
@pytest.mark.parametrize("place", [0, 10**6])
def test_a_history_keeps_its_other_entries(kind, place):
    history = kind(["first", "second"])

    def cost(x):
        history.insert(place, jax.lax.stop_gradient(x[0]))
        return jnp.sum(D * x * x)

    result = lbfgs().run(decorated(cost), initial_point=START)
    assert [entry for entry in history if isinstance(entry, str)] == ["first", "second"]
    assert not any(isinstance(entry, jax.core.Tracer) for entry in history)
    assert len(history) == 2 + result.cost_evaluations


def test_only_the_end_of_a_long_list_is_read():
    reads = []

    class Data(list):
        def __iter__(self):
            return (reads.append(None) or entry for entry in super().__iter__())

        def __reversed__(self):
            return (reads.append(None) or entry for entry in super().__reversed__())

    data = Data([0.0] * 1_000_000)

    def cost(x):
        data.append(jax.lax.stop_gradient(x[0]) + 0 * data[-1])
        return jnp.sum(D * x * x)

    assert lbfgs().run(decorated(cost)).cost == pytest.approx(1)
    assert 0 < len(reads) < 50_000


def test_a_value_stored_on_a_class_or_in_an_unset_slot():
    @dataclasses.dataclass(slots=True, init=False)
    class Cache:
        own: object

    cache = Cache()

    def cost(x):
        image = D * x + 0 * getattr(cache, "own", 0) + 0 * getattr(cache, "shared", 0)
        cache.own = type(cache).shared = jax.lax.stop_gradient(image)
        return x @ image

    assert lbfgs().run(decorated(cost)).cost == pytest.approx(1)


@pytest.mark.parametrize("kind", [TimeoutError, RuntimeError, ValueError, TypeError])
def test_an_error_in_one_traced_call_is_raised(kind):
    calls = []

    def cost(x):
        calls.append(None)
        if len(calls) == 4:
            raise kind("once")
        return jnp.sum(D * x * x)

    with pytest.raises(kind, match="once") as raised:
        lbfgs().run(decorated(cost), initial_point=START)
    assert raised.value.partial_result.cost < START @ (D * START)


def test_a_timeout_in_compiled_code_is_raised():
    problem, calls = decorated(lambda x: jnp.sum(D * x * x)), []
    lbfgs(jit=True).run(problem)
    [(key, (code, executable))] = problem._tgp_executables.compiled.items()

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 4:
            raise TimeoutError
        return executable(*arguments)

    problem._tgp_executables.compiled[key] = code, interrupted
    with pytest.raises(TimeoutError) as raised:
        lbfgs().run(problem, initial_point=START)
    assert raised.value.partial_result.iterations > 0


@pytest.mark.parametrize(
    "use",
    [
        lambda v: len(f"{v[0]:.3f}"),
        lambda v: v[0].item(),
        lambda v: np.zeros(2).__setitem__(0, v[0]) or 0,
        lambda v: jnp.sin(v).block_until_ready()[0],
        lambda v: len(v.tolist()),
        lambda v: v[: jnp.argmax(v)].sum(),
        lambda v: jnp.zeros(jnp.argmax(v)).sum(),
        lambda v: jnp.unique(v).sum(),
        lambda v: len(range(jnp.argmax(v))),
    ],
)
def test_each_way_to_need_a_value_runs_uncompiled(use):
    problem = decorated(lambda x: jnp.sum(D * x * x) + 0 * use(jax.lax.stop_gradient(x)))
    assert lbfgs().run(problem, initial_point=START).cost == pytest.approx(1)


def test_a_loop_whose_length_depends_on_the_point_runs_uncompiled():
    def cost(x):
        count = 1 + 0 * jnp.argmax(jax.lax.stop_gradient(x))
        return x @ jax.lax.fori_loop(0, count, lambda _, v: D * v, x)

    result = lbfgs(max_iterations=2).run(decorated(cost), initial_point=START)
    assert result.cost == pytest.approx(result.point @ (D * result.point))


def test_a_loop_is_not_compiled_again_for_the_check_of_a_later_run():
    problem = decorated(lambda x: x @ jax.lax.fori_loop(0, 1, lambda _, v: D * v, x))
    lbfgs().run(problem)
    compilations = len(_compilations)
    assert lbfgs().run(problem).cost == pytest.approx(1)
    assert len(_compilations) == compilations


@over([lbfgs, newton])
def test_a_run_under_disable_jit_is_uncompiled(make):
    calls = []
    problem = decorated(lambda x: calls.append(None) or jnp.sum(D * x * x))
    with jax.disable_jit():
        result = make().run(problem, initial_point=START)
    assert result.cost == pytest.approx(1)
    assert len(calls) >= result.cost_evaluations


@over([lbfgs, newton])
def test_a_cost_with_a_check_runs_uncompiled_and_keeps_the_check(make):
    checkify = pytest.importorskip("jax.experimental.checkify")

    def cost(x):
        checkify.check(jnp.abs(x[1]) < 0.9, "x[1] is too large")
        return jnp.sum(D * x * x)

    assert make().run(decorated(cost), initial_point=START).cost == pytest.approx(1)
    with pytest.raises(ValueError, match="too large"):
        make().run(decorated(cost), initial_point=np.eye(10)[1])
