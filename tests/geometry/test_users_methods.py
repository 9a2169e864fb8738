"""Methods that a user replaces on a manifold, and costs on the factors of a fixed-rank point."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_LBFGS, RiemannianLBFGS, TGP_Newton
from pymanopt_tgp.geometry.registry import geometry_of
from tests.geometry.own_metrics import Simplex
from tests.helpers import EVERY, SEARCHING, by_autograd, over, unit

D = np.arange(1.0, 6)


@over(EVERY)
@pytest.mark.parametrize("in_product", [False, True])
def test_a_projection_replaced_on_one_object(make, in_product):
    """It keeps the first entry at zero, so the minimum is the second eigenvalue."""
    sphere, start = m.Sphere(5), unit([0, 1, 1, 1, 1])
    sphere.projection = lambda x, v: (v - (x @ v) * x) * (D > 1)
    manifold = m.Product([sphere, m.Euclidean(1)]) if in_product else sphere
    problem = by_autograd(manifold, lambda *x: anp.sum(D * x[0] ** 2) + 1e-3 * x[0][0])
    result = make().run(problem, initial_point=[start, [0.0]] if in_product else start)
    assert (result.converged, result.cost) == (True, pytest.approx(2))


@over(EVERY)
def test_a_retraction_replaced_on_one_object(make):
    sphere, calls = m.Sphere(5), []
    sphere.retraction = lambda x, v: calls.append(None) or unit(x + v)
    result = make().run(by_autograd(sphere, lambda x: anp.sum(D * x * x)))
    assert result.cost == pytest.approx(1)
    assert len(calls) >= result.iterations > 0


def faulty(parent, method, error):
    def fail(self, *arguments):
        raise error

    return type("Mine", (parent,), {method: fail})(5)


def nearest(manifold):
    return by_autograd(manifold, lambda x: anp.sum((x - D / 15) ** 2))


@pytest.mark.parametrize("error", [NameError, AttributeError, TypeError, ValueError])
@pytest.mark.parametrize(
    ("optimizer", "parent", "method"),
    [
        (TGP_LBFGS, Simplex, "transport"),
        (TGP_LBFGS, Simplex, "inner_product"),
        (TGP_LBFGS, Simplex, "zero_vector"),
        (RiemannianLBFGS, m.Sphere, "transport"),
        (RiemannianLBFGS, m.PoincareBall, "transport"),
    ],
)
def test_a_typo_in_a_method_is_raised(optimizer, parent, method, error):
    with pytest.raises(error, match="typo"):
        optimizer(verbosity=0).run(nearest(faulty(parent, method, error("typo"))))


@pytest.mark.parametrize("method", ["transport", "zero_vector"])
def test_a_method_that_is_not_implemented_is_done_without(method):
    result = TGP_LBFGS(verbosity=0).run(nearest(faulty(Simplex, method, NotImplementedError)))
    np.testing.assert_allclose(result.point, D / 15, atol=1e-5)


def tied(rng, sides):
    """A cost whose minimum X has the singular values 2, 2, 2, and its gradient as a matrix."""
    U, V = (np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in (8, 6))
    L, R = (0.3 * rng.standard_normal((n, n)) * (side in sides) for n, side in ((8, "u"), (6, "v")))
    X = 2 * U @ V.T
    A = X + L.T @ L @ X + X @ R @ R.T

    def cost(u, s, vt):
        left, right = anp.dot(L, u * s), anp.dot(s[:, None] * vt, R)
        return anp.sum((anp.dot(u * s, vt) - A) ** 2) + anp.sum(left**2) + anp.sum(right**2)

    problem = by_autograd(m.FixedRankEmbedded(8, 6, 3), cost)
    return problem, X, lambda Y: 2 * (Y - A + L.T @ L @ Y + Y @ R @ R.T)


@over(SEARCHING)
@pytest.mark.parametrize("sides", ["", "u", "v", "uv"])
def test_a_minimum_with_equal_singular_values(make, sides, rng):
    problem, X, _ = tied(rng, sides)
    result = make().run(problem)
    u, s, vt = result.point
    assert result.converged
    np.testing.assert_allclose(u * s @ vt, X, atol=1e-5)


@pytest.mark.parametrize("gap", [0, 1e-15, 1e-11, 1e-7, 1e-5, 1e-2])
@pytest.mark.parametrize("sides", ["", "u", "v", "uv"])
def test_the_gradient_near_equal_singular_values(sides, gap, rng):
    problem, _, exact = tied(rng, sides)
    geometry = geometry_of(problem.manifold)
    u, _, vt = problem.manifold.random_point()
    point = geometry.read((u, 2 + gap * np.arange(3.0)[::-1], vt), "point")
    found = geometry.to_native(point, geometry.gradient(point, problem.euclidean_gradient(point)))
    error = np.abs(found.M - u.T @ exact(u * point[1] @ vt) @ vt.T).max()
    # With terms on both sides, only the chain rule holds, and it divides rounding by the gap.
    assert error * (gap if sides == "uv" else 1e-5) < 1e-13


def test_a_replaced_hessian_conversion_is_used_along_with_a_defining_method():
    sphere, plain, calls = m.Sphere(5), m.Sphere(5), []
    convert = plain.euclidean_to_riemannian_hessian
    sphere.euclidean_to_riemannian_hessian = lambda *a: calls.append(None) or convert(*a)
    sphere.retraction = plain.retraction
    result = TGP_Newton(verbosity=0).run(by_autograd(sphere, lambda x: anp.sum(D * x * x)))
    assert result.cost == pytest.approx(1)
    assert len(calls) >= result.hessian_evaluations > 0
