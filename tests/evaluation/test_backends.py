"""Costs decorated for each backend, and fused ones."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from autograd.extend import defvjp, primitive
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient

from pymanopt_tgp import TGP_A, TGP_LBFGS, Status, compare, fused_problem
from tests.helpers import EVERY, by_autograd, flat_start, gaussian_like, over, svd_polar

D = np.arange(1.0, 11)


@pytest.fixture(params=["autograd", "jax", "pytorch"])
def backend(request):
    """The decorator, and the function that turns data into the backend's arrays."""
    if request.param == "autograd":
        return pymanopt.function.autograd, anp, np.asarray
    module = pytest.importorskip("jax.numpy" if request.param == "jax" else "torch")
    return getattr(pymanopt.function, request.param), module, module.asarray


@over(EVERY)
@pytest.mark.parametrize(
    "manifold",
    [m.Stiefel(4, 2), m.UnitaryGroup(2), m.Product([m.Stiefel(3, 2), m.UnitaryGroup(2)])],
    ids=str,
)
def test_real_and_complex_costs(make, manifold, backend, rng):
    decorate, xp, convert = backend
    sample = manifold.random_point()
    targets = gaussian_like(rng, sample if isinstance(sample, list) else [sample])
    data = list(map(convert, targets))

    @decorate(manifold)
    def cost(*point):
        return -3 * sum(xp.real(xp.sum(xp.conj(B) * X)) for B, X in zip(data, point, strict=True))

    result = make().run(pymanopt.Problem(manifold, cost))
    assert result.converged
    assert type(result.cost) is float
    found = result.point if isinstance(sample, list) else [result.point]
    for X, B in zip(found, targets, strict=True):
        assert type(X) is np.ndarray
        np.testing.assert_allclose(X, svd_polar(B), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("dress", [lambda f: f, lambda f: f.reshape(1, 1), lambda f: f + 0j])
def test_one_forward_pass_for_each_point(backend, dtype, dress):
    decorate, xp, convert = backend
    manifold, d, calls = m.Product([m.Sphere(10), m.Euclidean(2)]), convert(D.astype(dtype)), []

    @decorate(manifold)
    def cost(x, unused):
        calls.append(None)
        return dress(xp.sum(d * x * x))

    start = [flat_start(10).astype(dtype), np.ones(2, dtype)]
    result = TGP_LBFGS(verbosity=0).run(pymanopt.Problem(manifold, cost), initial_point=start)
    assert result.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert result.cost == pytest.approx(1, abs=1e-6)
    assert result.point[0].dtype == dtype
    # A compiled run ends with one more trace, and an uncompiled call.
    assert len(calls) == result.cost_evaluations + (2 if xp.__name__ == "jax.numpy" else 0)


def test_a_users_gradient_in_the_backends_arrays(backend):
    decorate, xp, convert = backend
    manifold, d = m.Sphere(10), convert(D)
    problem = pymanopt.Problem(
        manifold,
        decorate(manifold)(lambda x: xp.sum(d * x * x)),
        euclidean_gradient=decorate(manifold)(lambda x: 2 * d * x),
    )
    table = compare([TGP_A(explore=True), ConjugateGradient()], problem, verbose=False)
    assert [runs[0].cost for runs in table.runs.values()] == pytest.approx([1, 1])


@pytest.mark.parametrize("used_before", [False, True])
def test_the_backward_pass_runs_for_accepted_points_only(used_before):
    forward, backward = [], []

    @primitive
    def quadratic(x):
        forward.append(x)
        return x @ (D * x)

    defvjp(quadratic, lambda value, x: lambda seed: (backward.append(x), seed * 2 * D * x)[1])
    problem = by_autograd(m.Sphere(10), lambda x: quadratic(x))
    if used_before:
        problem.riemannian_gradient(flat_start(10))
        forward.clear(), backward.clear()
    result = TGP_A(trial_step=1.0, max_iterations=10, verbosity=0).run(problem)
    assert len(forward) == result.cost_evaluations > 20
    assert len(backward) == result.gradient_evaluations == 11


class TestFusedProblem:
    @pytest.fixture
    def counted(self):
        calls = []

        def value_and_gradient(x):
            calls.append(x.tobytes())
            return x @ (D * x), 2 * D * x

        return fused_problem(m.Sphere(10), value_and_gradient), calls

    @over(EVERY)
    def test_one_call_for_each_point(self, make, counted):
        problem, calls = counted
        result = make().run(problem)
        assert result.converged
        assert len(calls) == len(set(calls)) == result.cost_evaluations

    def test_it_is_an_ordinary_problem(self, counted):
        problem, calls = counted
        assert type(problem) is pymanopt.Problem
        assert ConjugateGradient(verbosity=0, max_iterations=20).run(problem).cost < 1.001
        assert len(calls) == len(set(calls))

    def test_a_point_edited_in_place_is_a_new_point(self, counted):
        problem, x = counted[0], np.eye(10)[0]
        assert problem.cost(x) == 1
        x[:2] = 0, 1
        assert problem.cost(x) == 2

    def test_a_function_that_returns_no_pair(self):
        with pytest.raises(ValueError, match=r"pair \(cost, gradient\)"):
            TGP_A().run(fused_problem(m.Sphere(2), lambda x: x @ x))

    def test_a_product_short_of_a_gradient(self):
        problem = fused_problem(m.Product([m.Sphere(2), m.Sphere(2)]), lambda x, y: (x @ y, [y]))
        with pytest.raises(ValueError, match="list of 2 arrays"):
            TGP_A().run(problem)
