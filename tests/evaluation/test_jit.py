"""What a run on a JAX cost returns is true of the function, whatever it reads or stores."""

import collections
import dataclasses
import gc
import pickle
import weakref

import joblib
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_A, TGP_F, TGP_LBFGS, Status, TGP_Newton, compare, multistart
from tests.helpers import flat_start, over, quiet

jax = pytest.importorskip("jax")
jnp = jax.numpy
SPHERE, START = m.Sphere(10), flat_start(10)
D = np.arange(1.0, 11)
lbfgs, newton = quiet(TGP_LBFGS), quiet(TGP_Newton)
_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: name.endswith("backend_compile_duration") and _compilations.append(name)
)


def decorated(cost, manifold=SPHERE):
    return pymanopt.Problem(manifold, pymanopt.function.jax(manifold)(cost))


def assert_fresh(result, problem):
    gradient = problem.riemannian_gradient(result.point)
    assert result.cost == pytest.approx(float(problem.cost(result.point)), rel=1e-12)
    assert result.gradient_norm == pytest.approx(np.linalg.norm(gradient), rel=1e-6, abs=1e-12)


def masked(kind, state):
    """The identity, whose derivative is multiplied by `state["mask"]`."""
    if kind == "vjp":
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), lambda _, seed: (state["mask"] * seed,))
    elif kind == "jvp":
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvp(lambda x, v: (x[0], state["mask"] * v[0]))
    else:
        identity = jax.custom_jvp(jnp.positive)
        identity.defjvps(lambda v, value, x: state["mask"] * v)
    return decorated(lambda x: jnp.sum(D * (identity(x) - 1) ** 2), m.Euclidean(10))


@pytest.mark.parametrize("kind", ["vjp", "jvp", "jvps"])
class TestADerivativeRuleThatReadsData:
    @pytest.mark.parametrize("jit", [None, True])
    def test_between_runs(self, kind, jit):
        state = {"mask": 1.0 * (D < 6)}
        problem = masked(kind, state)
        half = newton(jit=jit).run(problem, initial_point=np.zeros(10))
        np.testing.assert_allclose(half.point, D < 6, atol=1e-6)
        state["mask"] = np.ones(10)
        whole = newton(jit=jit).run(problem, initial_point=half.point)
        assert whole.converged
        np.testing.assert_allclose(whole.point, 1, atol=1e-6)

    def test_in_a_callback(self, kind):
        def run(jit):
            state = {"mask": 1.0 * (D < 6)}

            def release(now):
                state["mask"][:] = 1.0 * (6 + now.iteration > D)

            optimizer = TGP_F(0.01, callback=release, max_iterations=6, jit=jit, verbosity=0)
            return optimizer.run(masked(kind, state), initial_point=np.zeros(10)).point

        np.testing.assert_allclose(run(None), run(False), rtol=1e-12)


@pytest.mark.parametrize("send", [jax.device_put, jnp.asarray, np.asarray])
def test_batches_in_one_buffer_that_jax_shares(send):
    data, memory = np.random.default_rng(0).standard_normal((40, 10)), np.empty(48)
    buffer = memory[-memory.ctypes.data % 64 // 8 :][:40].reshape(4, 10)

    def run(jit):
        random = np.random.default_rng(1)

        def cost(x):
            buffer[:] = data[random.integers(40, size=4)]
            return jnp.mean((send(buffer) @ x) ** 2)

        optimizer = TGP_F(0.1, max_iterations=55, jit=jit, verbosity=0)
        return optimizer.run(decorated(cost), initial_point=START)

    ours, plain = run(None), run(False)
    assert (ours.status, ours.iterations) == (Status.MAX_ITERATIONS, 55)
    np.testing.assert_allclose(ours.point, plain.point, rtol=1e-9)


def annealed(last_call):
    calls, d = [], np.geomspace(1, 300, 10)

    def cost(x):
        calls.append(None)
        return jnp.sum(d * x * x) + (3 * x[0] ** 2 if len(calls) < last_call else 0)

    return decorated(cost), calls


@pytest.mark.parametrize(("jit", "last_call"), [(False, 60), (None, 20), (None, 49)])
def test_a_penalty_that_is_dropped_at_some_call(jit, last_call):
    problem, calls = annealed(last_call)
    optimizer = TGP_F(2e-3, jit=jit, max_iterations=last_call + 3, verbosity=0)
    result = optimizer.run(problem, initial_point=START)
    assert len(calls) >= last_call
    assert_fresh(result, problem)


def test_a_cost_that_has_turned_infinite_unseen():
    shift, calls = np.zeros(10), []
    problem = decorated(lambda x: jnp.sum(D * x * x + shift))
    lbfgs(max_iterations=1).run(problem)

    def scaling(x, v):
        calls.append(None)
        shift[0] = np.inf if len(calls) > 5 else 0
        return v

    result = TGP_A(scaling=scaling, verbosity=0).run(problem, initial_point=START)
    assert (result.status, result.cost) == (Status.NON_FINITE, np.inf)


def test_without_compiling_the_minimum_is_that_of_the_last_stage():
    result = TGP_A(jit=False, verbosity=0).run(annealed(60)[0], initial_point=START)
    assert (result.converged, result.cost) == (True, pytest.approx(1))


@pytest.mark.parametrize("change", ["array", "number"])
class TestAChangeThatNoTraceHasSeen:
    @pytest.fixture
    def case(self, change):
        """The hook `scaling` changes the cost after the first traces of a later run."""
        state, calls = {"array": np.zeros(10), "number": 0.0}, []
        problem = decorated(
            lambda x: jnp.sum(D * x * x) + state["array"] @ x * x[0] + state["number"] * x[0] * x[1]
        )
        lbfgs(max_iterations=1).run(problem)

        def scaling(x, v):
            calls.append(None)
            if len(calls) == 8:
                state[change] = 2.0 * (D == 2) if change == "array" else 2.0
            return v

        return problem, scaling

    @pytest.mark.parametrize("tolerance", [None, 0])
    @over([lbfgs, newton, quiet(TGP_A)])
    def test_the_run_goes_on_to_the_new_minimum(self, make, case, tolerance):
        problem, scaling = case
        optimizer = make(scaling=scaling, min_gradient_norm=tolerance)
        result = optimizer.run(problem, initial_point=START)
        assert result.converged or (tolerance == 0 and result.status is Status.PRECISION_LIMIT)
        assert result.cost == pytest.approx((3 - 5**0.5) / 2)
        assert_fresh(result, problem)

    @pytest.mark.parametrize("limit", ["max_iterations", "max_cost_evaluations"])
    def test_a_run_at_its_limit_reports_the_new_cost(self, case, limit):
        problem, scaling = case
        result = TGP_A(scaling=scaling, verbosity=0, **{limit: 12}).run(
            problem, initial_point=START
        )
        assert result.status.value == limit
        assert getattr(result, limit.removeprefix("max_")) == 12
        assert_fresh(result, problem)


def numpy_in_the_backward_rule():
    quadratic = jax.custom_vjp(lambda x: jnp.sum(D * x * x))
    quadratic.defvjp(lambda x: (quadratic(x), x), lambda x, seed: (2 * D * np.asarray(x * seed),))
    return lambda x: quadratic(x)


def a_branch_in_the_rule():
    quadratic = jax.custom_jvp(lambda x: jnp.sum(D * x * x))

    @quadratic.defjvp
    def rule(x, v):
        return quadratic(*x), (2 * D * x[0] if x[0][0] > 0 else D * x[0] * 2) @ v[0]

    return lambda x: quadratic(x)


def refined(x, guess):
    """D x, by a step of an iteration that would start from a guess."""
    return D * x + (0 if guess is None else 0 * guess)


def warm_start_in_a_dict():
    state = {}

    def cost(x):
        image = refined(x, state.get("guess"))
        state["guess"] = jax.lax.stop_gradient(image)
        return x @ image

    return cost


def warm_start_in_a_closure():
    guess = None

    def cost(x):
        nonlocal guess
        image = refined(x, guess)
        guess = jax.lax.stop_gradient(image)
        return x @ image

    return cost


def warm_start_in_a_queue():
    guesses = collections.deque([(0, None)], 2)

    def cost(x):
        image = refined(x, guesses[-1][1])
        guesses.append((0, jax.lax.stop_gradient(image)))
        return x @ image

    return cost


def warm_start_in_an_object():
    @dataclasses.dataclass(slots=True)
    class Solver:
        guess: object = None

        def __call__(self, x):
            image = refined(x, self.guess)
            self.guess = jax.lax.stop_gradient(image)
            return image

    class Model:
        def cost(self, x):
            return x @ self.solver(x)

    model = Model()
    model.solver = Solver()
    return lambda x: model.cost(x)


def _solve_globally(x):
    global _guess
    image = refined(x, _guess)
    _guess = jax.lax.stop_gradient(image)
    return image


def warm_start_in_a_global():
    global _guess
    _guess = None
    return lambda x: x @ _solve_globally(x)


def warm_start_in_the_backward_rule():
    state, quadratic = [None], jax.custom_vjp(lambda x: jnp.sum(D * x * x))

    def backward(x, seed):
        state[0] = refined(x, state[0])
        return (2 * seed * state[0],)

    quadratic.defvjp(lambda x: (quadratic(x), x), backward)
    return lambda x: quadratic(x)


@over([lbfgs, newton])
@pytest.mark.parametrize(
    "build",
    [
        numpy_in_the_backward_rule,
        a_branch_in_the_rule,
        warm_start_in_a_dict,
        warm_start_in_a_closure,
        warm_start_in_a_queue,
        warm_start_in_an_object,
        warm_start_in_a_global,
        warm_start_in_the_backward_rule,
    ],
)
def test_a_cost_that_only_runs_uncompiled(make, build):
    problem = decorated(build())
    for _ in range(2):
        result = make().run(problem, initial_point=np.eye(10)[0] * 0.8 + np.eye(10)[3] * 0.6)
        assert (result.converged, result.cost) == (True, pytest.approx(1))
    assert_fresh(result, problem)


@pytest.mark.parametrize("jit", [None, True, False])
def test_a_typo_is_raised(jit):
    with pytest.raises(AttributeError, match="summ"):
        lbfgs(jit=jit).run(decorated(lambda x: jnp.summ(x)))


def test_nothing_outlives_the_problem():
    class Model:
        def __init__(self):
            self.weights = D.copy()
            scaled = jax.custom_jvp(lambda x: self.weights * x)
            scaled.defjvp(lambda x, v: (scaled(*x), self.weights * v[0]))
            self.problem = decorated(lambda x: x @ scaled(x))

    references = []
    for make in (lbfgs, newton):
        model = Model()
        assert make().run(model.problem).cost == pytest.approx(1)
        references.append(weakref.ref(model))
    del model
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def counted(weights):
    calls = []

    def cost(x):
        calls.append(None)
        return jnp.sum(jnp.where(np.isnan(weights), 20, weights) * x * x)

    return decorated(cost), calls


@over([lbfgs, newton])
def test_later_runs_compile_nothing_even_on_new_data_with_nan(make):
    weights = np.where(D == 5, np.nan, D)
    problem, calls = counted(weights)
    make().run(problem)
    compilations, before = len(_compilations), len(calls)
    weights *= 2
    assert make().run(problem).cost == pytest.approx(2)
    assert multistart(make(), problem, 2, progress=False).best.cost == pytest.approx(2)
    # Each run traces its first two evaluations, and ends with one trace and one uncompiled call.
    assert len(calls) - before == 3 * 4
    assert len(_compilations) == compilations > 0


def test_compare_compiles_once_and_heeds_jit():
    problem, calls = counted(D)
    compare([lbfgs()], problem, verbose=False)
    compilations, before = len(_compilations), len(calls)
    table = compare([lbfgs(jit=True)], problem, starts=3, verbose=False)
    assert len(_compilations) == compilations
    # One trace for each run, and the cost and gradient that `compare` computes for itself.
    assert len(calls) - before == 3 * 3
    assert [run.cost for run in table.runs["TGP_LBFGS"]] == pytest.approx([1] * 3)


@over([lbfgs, newton])
def test_jit_true_traces_once_and_jit_false_never(make):
    problem, calls = counted(D)
    assert make(jit=True, callback=lambda state: None).run(problem).cost == pytest.approx(1)
    assert len(calls) == 1
    values = []
    problem = decorated(lambda x: values.append(bool(x[0] > 0)) or jnp.sum(D * x * x))
    assert make(jit=False).run(problem).cost_evaluations == len(values)


def test_a_long_cost_is_traced_a_few_times():
    calls = []

    def cost(x):
        calls.append(None)
        return sum(jnp.sum(jax.nn.relu(D * x * x)) for _ in range(30))

    result = lbfgs().run(decorated(cost), initial_point=START)
    assert result.cost == pytest.approx(30)
    assert len(calls) <= 5 < result.cost_evaluations / 3


def test_a_problem_that_has_run_can_go_to_a_worker():
    problem = decorated(lambda x: jnp.sum(D * x * x))
    lbfgs().run(problem)
    copy = pickle.loads(pickle.dumps(joblib.wrap_non_picklable_objects(problem, False)))
    assert lbfgs().run(copy).cost == pytest.approx(1)


def test_an_optimizer_pickled_before_the_keyword_existed():
    old = TGP_LBFGS(verbosity=0)
    del old._settings["jit"]
    restored = pickle.loads(pickle.dumps(old))
    assert repr(restored) == "TGP_LBFGS(verbosity=0)"
    assert restored.run(counted(D)[0]).cost == pytest.approx(1)


def test_the_keyword_is_checked_and_shown():
    assert repr(TGP_F(0.1, jit=False)) == "TGP_F(step_size=0.1, jit=False)"
    with pytest.raises(TypeError, match="jit must be True or False"):
        TGP_LBFGS(jit="yes")
