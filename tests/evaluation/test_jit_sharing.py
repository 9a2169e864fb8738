"""Problems with equal code share one compilation, and each gets the answer for its own data."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import AugmentedLagrangian
from pymanopt_tgp.evaluation.backends import backend_of
from tests.evaluation.test_jit import START, D, _compilations, decorated, jax, jnp, lbfgs, newton
from tests.evaluation.test_jit_guards import Model, through_a_callback
from tests.helpers import over

jax_executables = pytest.importorskip("pymanopt_tgp.evaluation.backends.jax_executables")
SPACE = m.Euclidean(3)


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(jax_executables, "_shared", jax_executables._SharedStore())
    return jax_executables._shared._executables


def ridge(seed):
    """A regression whose arrays, weight and mean depend on the seed, and its solution."""
    rng = np.random.default_rng(seed)
    A, y, weight = rng.standard_normal((8, 3)), rng.standard_normal(8), rng.random()
    problem = decorated(lambda x: jnp.sum((A @ x + y.mean() - y) ** 2) + weight * x @ x, SPACE)
    return problem, np.linalg.solve(A.T @ A + weight * np.eye(3), A.T @ (y - y.mean()))


def compiled_derivatives(cost, x=(1.0, 2.0, 3.0)):
    """The value, the gradient and the Hessian times ones, with no check that could mend them."""
    backend = backend_of(decorated(cost, SPACE))
    backend.begin(jit=True)
    evaluation = backend(np.array(x))
    return evaluation.value, evaluation.gradient(), backend.hessian(np.array(x))(np.ones(3))


@over([lbfgs, newton])
@pytest.mark.parametrize("jit", [None, True])
def test_a_loop_over_data_sets_compiles_once(make, jit):
    for seed in range(4):
        problem, solution = ridge(seed)
        before = len(_compilations)
        np.testing.assert_allclose(make(jit=jit).run(problem).point, solution, atol=1e-5)
        assert seed == 0 or len(_compilations) == before


def test_constraints_are_compiled_once_too():
    for level in (1.5, 2.5, 3.5):
        before = len(_compilations)
        optimizer = AugmentedLagrangian(equalities=lambda x, b=level: x.sum() - b, verbosity=0)
        result = optimizer.run(decorated(lambda x: x @ x, SPACE), initial_point=np.ones(3))
        np.testing.assert_allclose(result.point, level / 3, atol=1e-5)
        assert level == 1.5 or len(_compilations) == before


def with_a_rule(c):
    """The value is the same for each c. Only the rule differs."""
    cost = jax.custom_jvp(lambda x: x @ x)
    cost.defjvp(lambda x, v: (x[0] @ x[0], 2 * c * x[0] @ v[0]))
    return lambda x: cost(x)


def with_a_root(c):
    def cost(x):
        root = jax.lax.custom_root(
            lambda y: y - c * (x @ x), 0.0, lambda f, y: x @ x, lambda g, y: y / g(1.0)
        )
        return root + 0.0

    return cost


def in_a_branch(c):
    return lambda x: jax.lax.cond(x[0] > 0, lambda: c, lambda: 0.0) * (x @ x)


# Each has the gradient 2 c x.
WAYS_TO_HOLD_A_NUMBER = {
    "scalar": lambda c: lambda x: c * (x @ x),
    "array": lambda c: lambda x: x @ (np.full(3, c) * x),
    "nested jit": lambda c: jax.jit(lambda x: c * (x @ x)),
    "array in a nested jit": lambda c: jax.jit(lambda x: x @ (np.full(3, c) * x)),
    "loop": lambda c: lambda x: x @ jax.lax.fori_loop(0, 1, lambda _, v: c * v, x),
    "branch": in_a_branch,
    "rule": with_a_rule,
    "root": with_a_root,
}


@pytest.mark.parametrize("way", WAYS_TO_HOLD_A_NUMBER)
def test_a_number_that_differs_in_a_late_digit(way):
    for c in (1.5, 1.5 + 1e-12):
        _, gradient, product = compiled_derivatives(WAYS_TO_HOLD_A_NUMBER[way](c))
        np.testing.assert_allclose(gradient, 2 * c * np.arange(1, 4), rtol=1e-14)
        np.testing.assert_allclose(product, 2 * c, rtol=1e-14)


def test_numbers_that_are_equal_in_only_some_problems():
    for weights in [(2.0, 2.0, 3.0), (2.0, 3.0, 3.0), (2.0, 3.0, 2.0), (4.0, 5.0, 6.0)]:
        _, gradient, _ = compiled_derivatives(lambda x, w=weights: sum(map(jnp.dot, w, x)))
        np.testing.assert_allclose(gradient, weights)


def test_equal_numbers_are_one_argument():
    """With an argument for each layer, a deep network takes several times as long to compile."""
    from pymanopt_tgp.evaluation.backends.jax_traces import Trace

    trace = Trace(lambda x: 0.5 * jnp.sin(3.0 + 0.5 * jnp.sin(0.5 * x)), [np.ones(3)])
    assert trace.program.scalars["float64"].tolist() == [0.5, 3.0]


@pytest.mark.parametrize("exponents", [(2, 3), (2.0, 2.5)])
def test_other_exponents(exponents):
    for p in exponents:
        value, _, _ = compiled_derivatives(lambda x, p=p: jnp.sum(x**p))
        assert value == pytest.approx(1 + 2**p + 3**p)


def test_other_shapes_types_and_precision():
    def value_with(weights):
        return compiled_derivatives(lambda x: jnp.sum(weights * x))[0]

    third = np.full((1, 3), 1 / 3)
    assert value_with(third) == pytest.approx(2, abs=1e-15)
    assert value_with(np.ones((2, 3))) == 12
    assert value_with(np.full((1, 3), 2)) == 12
    with backend_of(decorated(jnp.sum)).using(False):
        assert value_with(third).dtype == np.float32
    assert value_with(third).dtype == np.float64


def test_other_settings_compile_again(store):
    compiled_derivatives(lambda x: x @ x)
    count = len(store)
    with jax.debug_nans(True):
        compiled_derivatives(lambda x: x @ x)
    assert len(store) == 2 * count > 0


def test_a_host_callback_is_not_shared_and_not_kept():
    for target in (1.0, 2.0):
        model = Model(target)
        result = lbfgs(jit=True).run(through_a_callback({"model": model}))
        np.testing.assert_allclose(result.point, target, atol=1e-6)
        reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


@over([lbfgs, newton])
@pytest.mark.parametrize("send", [np.array, jnp.array])
def test_no_data_outlives_its_problem(make, send, store):
    data = send(np.outer(np.ones(7), D))
    reference = weakref.ref(data)
    problem = decorated(lambda x, data=data: jnp.mean(data @ (x * x)))
    assert make().run(problem, initial_point=START).cost == pytest.approx(1)
    del data, problem
    gc.collect()
    assert store and reference() is None
    assert not [array for array in jax.live_arrays() if array.shape == (7, 10)]


def test_code_that_holds_data_is_not_shared(store):
    data = np.ones((100, 3))
    assert compiled_derivatives(jax.jit(lambda x: jnp.sum(data @ x)))[0] == 600
    assert not any(data.tobytes() in key[0][1] for key in store)


def test_the_store_keeps_what_was_used_last(store, monkeypatch):
    monkeypatch.setattr(jax_executables, "_MOST_SHARED", 4)  # Two costs.
    for power, compiles in [(2, True), (3, True), (2, False), (4, True), (2, False), (3, True)]:
        before = len(_compilations)
        assert compiled_derivatives(lambda x, p=power: x[1] ** p)[0] == 2**power
        assert (len(_compilations) > before) == compiles
        assert len(store) <= 4


def test_threads(store):
    problems, solutions = zip(*map(ridge, range(6)), strict=True)
    with ThreadPoolExecutor(3) as pool:
        results = pool.map(newton(jit=True, seed=0).run, problems)
    np.testing.assert_allclose([result.point for result in results], solutions, atol=1e-5)


def test_only_code_that_has_passed_its_checks_is_traced_less(store):
    def calls_of_a_run(last_call_with_first_data):
        calls = []

        def cost(x):
            calls.append(None)
            return jnp.sum((D if len(calls) <= last_call_with_first_data else D + 1) * x * x)

        result = lbfgs().run(decorated(cost), initial_point=START)
        assert result.cost == pytest.approx(1 if last_call_with_first_data == np.inf else 2)
        return len(calls)

    assert calls_of_a_run(np.inf) > 10
    assert calls_of_a_run(np.inf) == 4
    calls_of_a_run(2)
    assert calls_of_a_run(np.inf) > 10
