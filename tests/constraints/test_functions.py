"""Constraints in each backend, beside each kind of cost, and the errors that name them."""

import contextlib
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import ComplexEuclidean, Euclidean, Product, Sphere

from pymanopt_tgp import TGP_LBFGS, TGP_Newton, fused_problem
from tests.constraints.cases import (
    BOUND_MULTIPLIERS,
    DIRECTION,
    NONNEGATIVE,
    A,
    constrained,
    direction_problem,
    library,
    nearest_to,
    over_libraries,
)
from tests.helpers import by_autograd, by_hand, flat_start

over_kinds = pytest.mark.parametrize("kind", ["equalities", "inequalities"])
over_inner = pytest.mark.parametrize("inner", [TGP_LBFGS, TGP_Newton])


def direction_in(name):
    _, constant, make = library(name)
    return make(Sphere(5), lambda x: -(constant(A) * x).sum())


@over_libraries
@over_inner
def test_both_kinds_in_the_library_of_the_cost(name, inner):
    """The projection of a matrix onto the simplex."""
    _, constant, make = library(name)
    target = constant(np.array([[1.0, 0.5], [-1.0, 0.0]]))
    problem = make(Euclidean(2, 2), lambda X: ((X - target) ** 2).sum() / 2)
    optimizer = constrained(inner(), equalities=lambda X: X.sum() - 1, inequalities=lambda X: -X)
    result = optimizer.run(problem)
    assert result.converged
    np.testing.assert_allclose(result.point, [[0.75, 0.25], [0, 0]], atol=1e-6)
    np.testing.assert_allclose(result.inequality_multipliers, [[0, 0], [1.25, 0.25]], atol=1e-5)
    assert result.equality_multipliers == pytest.approx(0.25, abs=1e-5)
    assert result.hessian_evaluations > 0 or inner is not TGP_Newton


@over_libraries
def test_a_complex_unknown_on_a_product(name):
    module, _, make = library(name)
    manifold = Product([ComplexEuclidean(1), Euclidean(1)])
    problem = make(manifold, lambda z, t: (t + module.real(z * (3 - 4j))).sum())
    optimizer = constrained(inequalities=lambda z, t: module.real(z * module.conj(z)) - t)
    z, t = optimizer.run(problem).point
    assert (z[0], t[0]) == pytest.approx((-1.5 - 2j, 6.25), abs=1e-5)


@over_libraries
@pytest.mark.parametrize("form", ["pair", "decorated"])
def test_other_forms_of_a_constraint_beside_an_autodiff_cost(name, form):
    problem = direction_in(name)
    decorated = getattr(pymanopt.function, name)(problem.manifold)(lambda x: -x)
    optimizer = constrained(inequalities=list(NONNEGATIVE) if form == "pair" else decorated)
    np.testing.assert_allclose(optimizer.run(problem).point, DIRECTION, atol=1e-6)


def costs():
    sphere = Sphere(5)
    riemannian = {"riemannian_gradient": lambda x: (A @ x) * x - A}
    wrap, traced = pymanopt.function.numpy(sphere), pymanopt.function.autograd(sphere)
    return {
        "fused": fused_problem(sphere, lambda x: (-A @ x, -A)),
        "Riemannian gradient": by_hand(sphere, lambda x: -A @ x, **riemannian),
        "Riemannian Hessian": by_hand(
            sphere, lambda x: -A @ x, riemannian_hessian=lambda x, v: (A @ x) * v, **riemannian
        ),
        "Euclidean Hessian": by_hand(
            sphere, lambda x: -A @ x, lambda x: -A, euclidean_hessian=lambda x, v: 0 * v
        ),
        "preconditioner": by_hand(
            sphere, lambda x: -A @ x, lambda x: -A, preconditioner=lambda x, v: v / 4
        ),
        "autograd and Riemannian": pymanopt.Problem(
            sphere, traced(lambda x: -A @ x), riemannian_gradient=wrap(*riemannian.values())
        ),
        "autograd and Euclidean": pymanopt.Problem(
            sphere, traced(lambda x: -A @ x), euclidean_gradient=wrap(lambda x: -A)
        ),
    }


@pytest.mark.parametrize("kind", costs())
@over_inner
def test_every_kind_of_cost(kind, inner):
    bound = (lambda x: -x) if "autograd" in kind else NONNEGATIVE
    result = constrained(inner(), inequalities=bound).run(costs()[kind])
    assert result.converged
    np.testing.assert_allclose(result.point, DIRECTION, atol=1e-6)
    np.testing.assert_allclose(result.inequality_multipliers, BOUND_MULTIPLIERS, atol=1e-5)


@over_inner
@pytest.mark.parametrize("name", ["numpy", "jax", "pytorch"])
def test_single_precision(name, inner):
    a, start = A.astype(np.float32), flat_start(5).astype(np.float32)
    if name == "numpy":
        problem, bound = direction_problem(dtype=np.float32), NONNEGATIVE
    else:
        _, constant, make = library(name)
        problem, bound = make(Sphere(5), lambda x: -constant(a) @ x), lambda x: -x
    result = constrained(inner(), inequalities=bound).run(problem, initial_point=start)
    assert result.converged
    assert result.point.dtype == np.float32
    np.testing.assert_allclose(result.point, DIRECTION, atol=1e-3)
    np.testing.assert_allclose(result.inequality_multipliers, BOUND_MULTIPLIERS, atol=1e-2)


def test_jax_in_single_precision_from_a_start_in_double():
    optimizer = constrained(equalities=lambda x: x.sum() - 1, inequalities=lambda x: -x)
    target = np.array([1.0, 0.5, -1.0])
    result = optimizer.run(library("jax")[2](Euclidean(3), lambda x: ((x - target) ** 2).sum()))
    assert result.converged
    np.testing.assert_allclose(result.point, [0.75, 0.25, 0], atol=1e-3)


@contextlib.contextmanager
def compilations(monkeypatch):
    from jax._src import compiler

    calls, original = [], compiler.compile_or_get_cached
    with monkeypatch.context() as patch:
        patch.setattr(
            compiler, "compile_or_get_cached", lambda *a, **k: calls.append(1) or original(*a, **k)
        )
        yield calls


def test_jax_compiles_in_the_first_round_only_and_not_for_a_second_run(monkeypatch):
    jax, problem, counts = pytest.importorskip("jax"), direction_in("jax"), []

    def bound(x):  # Run eagerly, a loop is compiled at every call.
        return jax.lax.fori_loop(0, 3, lambda _, y: -y, x)

    with compilations(monkeypatch) as calls:
        optimizer = constrained(inequalities=bound, callback=lambda _: counts.append(len(calls)))
        assert optimizer.run(problem).converged
        rounds = len(counts)
        assert optimizer.run(problem, initial_point=flat_start(5)).converged
    assert rounds > 3
    assert counts[0] > 0
    assert len(set(counts[: rounds - 1])) == 1  # The last round checks the curvature.
    assert counts[-1] == counts[rounds - 1]


@pytest.mark.parametrize("jit", [None, True, False])
def test_jax_sees_data_that_changes_between_runs(jit):
    lower = np.zeros(2)
    problem = library("jax")[2](Euclidean(2), lambda x: x @ x)
    optimizer = constrained(TGP_LBFGS(jit=jit), inequalities=lambda x: lower - x)
    for lower[:] in ([1, -1], [-1, 2]):
        assert optimizer.run(problem).point == pytest.approx(np.maximum(lower, 0), abs=1e-6)


def test_many_bounds_need_no_jacobian(rng):
    target = rng.standard_normal(50_000)
    tracemalloc.start()
    result = constrained(inequalities=NONNEGATIVE).run(nearest_to(target))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged
    np.testing.assert_allclose(result.point, np.maximum(target, 0), atol=1e-6)
    assert peak < 400 * target.nbytes


def test_the_users_arrays_are_left_alone_and_buffers_may_be_refilled():
    values, gradient, start = np.empty(5), np.empty(5), flat_start(5)

    def backward(x, weights):
        gradient[:] = -weights
        weights[:] = np.nan
        return gradient

    optimizer = constrained(inequalities=(lambda x: np.negative(x, out=values), backward))
    result = optimizer.run(direction_problem(), initial_point=start)
    np.testing.assert_allclose(result.inequality_multipliers, BOUND_MULTIPLIERS, atol=1e-5)
    np.testing.assert_array_equal(start, flat_start(5))


def test_a_pair_may_return_a_python_number_or_nothing():
    optimizer = constrained(
        equalities=(lambda x: float(x[0]), lambda x, w: w * np.eye(2)[0]),
        inequalities=(lambda x: [], lambda x, w: np.zeros(2)),
    )
    result = optimizer.run(nearest_to([1, 2]))
    assert result.point == pytest.approx([0, 2], abs=1e-6)
    assert result.inequality_multipliers.shape == (0,)


@pytest.mark.parametrize("raises", [False, True])
def test_a_constraint_with_a_domain(raises):
    def bound(x):
        with np.errstate(invalid="raise" if raises else "ignore"):
            return -np.log(x)

    optimizer = constrained(inequalities=(bound, lambda x, w: -w / x))
    result = optimizer.run(nearest_to([-5, 3]), initial_point=np.array([1e-6, 9.0]))
    assert result.converged
    assert result.point == pytest.approx([1, 3], abs=1e-6)


@over_libraries
@over_kinds
@pytest.mark.parametrize(
    ("function", "error", "words"),
    [
        (lambda x: x * np.inf, ValueError, "is not finite at the initial point"),
        (lambda x: x * 1j, ValueError, "must be real"),
        (lambda x: x[x > 0] + 1, ValueError, "changed its shape"),
        (lambda x: [x[0], x[1]], TypeError, "must return one array"),
        (lambda x: None, TypeError, "must return one array"),
        (lambda x: x > 0, TypeError, "must return one array"),
        (lambda x: np.array(x, float) - 1, ValueError, "cannot be differentiated"),
        (lambda x: (x - x[0]) ** 0.5, ValueError, "is not finite at the initial point"),
    ],
    ids=["infinite", "complex", "shape", "list", "None", "bool", "numpy", "gradient"],
)
@pytest.mark.filterwarnings("ignore:Output seems independent", "ignore:__array__")
def test_a_faulty_constraint_is_named(name, kind, function, error, words):
    with pytest.raises(error, match=rf"\b{kind} {words}"):
        constrained(**{kind: function}).run(direction_in(name), initial_point=flat_start(5))


@over_libraries
@pytest.mark.filterwarnings("ignore:Output seems independent")
def test_a_constraint_that_is_cut_off_from_autodiff(name):
    problem = direction_in(name)

    def cut(x):
        if name == "jax":
            return pytest.importorskip("jax").lax.stop_gradient(x)
        return x.detach() if name == "pytorch" else getattr(x, "_value", x)

    with pytest.raises(ValueError, match="inequalities cannot be differentiated"):
        constrained(inequalities=cut).run(problem)


@over_libraries
def test_a_typo_is_raised_as_it_is(name):
    with pytest.raises(AttributeError, match="summ"):
        constrained(equalities=lambda x: x.summ()).run(direction_in(name))


@over_kinds
@pytest.mark.parametrize(
    ("given", "words"),
    [
        (np.negative, "cannot be differentiated, since the cost is written for numpy"),
        ((lambda x: x * np.nan, lambda x, w: w), "is not finite"),
        ((lambda x: x + 0j, lambda x, w: w), "must be real"),
        ((lambda x: x[x > 0] + 1, lambda x, w: np.resize(w, 5)), "changed its shape"),
        ((np.negative, lambda x, w: w[:2]), "has shape"),
        ((np.negative, lambda x, w: None), "must be an array"),
        ((np.negative, lambda x, w: 0 * w), "cannot be differentiated"),
    ],
)
def test_a_faulty_numpy_constraint_is_named(kind, given, words):
    with pytest.raises(ValueError, match=rf"\b{kind} {words}"):
        constrained(**{kind: given}).run(direction_problem(), initial_point=flat_start(5))


def test_the_gradient_of_a_pair_on_a_product_must_be_a_list():
    problem = by_autograd(Product([Sphere(2), Sphere(2)]), lambda x, y: anp.sum(x * y))
    with pytest.raises(ValueError, match="gradient of equalities must be a list of 2"):
        constrained(equalities=(lambda x, y: x, lambda x, y, w: w)).run(problem)
