"""The answer and its status depend neither on the units nor on the origin."""

import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_F, Status, fused_problem
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.registry import geometry_of
from tests.helpers import (
    EVERY,
    SEARCHING,
    as_vector,
    by_autograd,
    distance,
    flat_start,
    over,
    ray,
    unit,
)
from tests.manifolds.test_manifolds import near_target
from tests.zoo import NAMES, ZOO

TIMES = np.linspace(-5, 5, 50)


def scaled(problem, scale):
    def value_and_gradient(*arrays):
        point = list(arrays) if isinstance(problem.manifold, m.Product) else arrays[0]
        gradient = problem.euclidean_gradient(point)
        parts = [scale * g for g in gradient] if isinstance(point, list) else scale * gradient
        return scale * problem.cost(point), parts

    return fused_problem(problem.manifold, value_and_gradient)


def peak(center, width=1.0):
    """Least squares for the centre and width of a bell curve."""
    times, samples = center + width * TIMES, np.exp(-(TIMES**2) / 2)
    return by_autograd(
        m.Euclidean(2),
        lambda x: anp.sum((anp.exp(-(((times - x[0]) / x[1]) ** 2) / 2) - samples) ** 2),
    )


@over(SEARCHING)
@given(st.sampled_from(NAMES), st.integers(-12, 12), st.integers(0, 99))
def test_scaling_the_cost_leaves_minimizer_and_status(make, name, exponent, seed):
    np.random.seed(seed)
    problem, start, _ = near_target(*ZOO[name], np.random.default_rng(seed))
    plain = make().run(problem, initial_point=start)
    result = make().run(scaled(problem, 10.0**exponent), initial_point=start)
    assert result.converged
    assert problem.cost(result.point) == pytest.approx(plain.cost, abs=1e-8)
    if "Grassmann" not in name:  # A subspace has many bases.
        assert distance(result.point, plain.point) < 1e-4


@over(SEARCHING)
@given(st.sampled_from(NAMES), st.floats(-1e5, 1e5), st.integers(0, 99))
def test_translating_a_linear_factor_translates_the_run(make, name, shift, seed):
    manifold = m.Sphere(3) if name.startswith("Product") else ZOO[name][0]
    np.random.seed(seed)
    target, start = manifold.random_point(), manifold.random_point()

    def solve(origin):
        def cost(X, y):
            error = anp.sum(anp.real((X - target) * anp.conj(X - target)))
            return error + anp.sum(anp.log(anp.cosh(y - origin - [1, -2])))

        problem = by_autograd(m.Product([manifold, m.Euclidean(2)]), cost)
        optimizer = make(max_iterations=4)
        X, y = optimizer.run(problem, initial_point=[start, np.full(2, origin)]).point
        return as_vector([X, y - origin])

    np.testing.assert_allclose(solve(shift), solve(0.0), atol=1e-6)


@over(SEARCHING)
def test_a_radio_channel_in_physical_units(make, rng):
    h = 1e-6 * (rng.standard_normal(64) + 1j * rng.standard_normal(64))
    result = make().run(by_autograd(m.ComplexCircle(64), lambda x: -(anp.abs(anp.sum(h * x)) ** 2)))
    assert result.converged
    assert result.cost / np.abs(h).sum() ** 2 == pytest.approx(-1, abs=1e-8)
    assert "relative to the problem's scale" in result.stopping_criterion


def test_a_fixed_step_in_small_units():
    result = TGP_F(0.04e12, verbosity=0).run(ray(10, scale=1e-12), initial_point=flat_start(10))
    assert result.converged
    assert abs(result.point[0]) == pytest.approx(1, abs=1e-9)


@over(EVERY)
def test_a_given_tolerance_is_absolute(make):
    result = make(min_gradient_norm=1e-6).run(ray(10, scale=1e-12))
    assert (result.status, result.iterations) == (Status.CONVERGED, 0)
    assert "absolute" in result.stopping_criterion


@over(SEARCHING)
@pytest.mark.parametrize("scale", [1e-12, 1, 100])
def test_a_start_at_the_solution_converges_at_once(make, scale):
    weights = np.arange(1.0, 6)
    bowl = by_autograd(m.Euclidean(5), lambda x: scale * anp.sum(weights * (x - 3) ** 2))
    for problem in (ray(10, scale), bowl):
        first = make().run(problem)
        again = make().run(problem, initial_point=first.point)
        assert (again.status, again.iterations) == (Status.CONVERGED, 0)
        assert again.cost_evaluations <= 10 + problem.manifold.dim  # With one Newton equation.


@over(SEARCHING)
@pytest.mark.parametrize("scale", [0.1, 1, 1e3])
def test_an_ordinary_problem_takes_the_steps_of_an_absolute_tolerance(make, scale):
    problem = ray(10, scale)
    for start in (flat_start(10), unit(np.eye(10)[0] + 1e-4)):
        absolute = make(min_gradient_norm=1e-6).run(problem, initial_point=start)
        assert make().run(problem, initial_point=start).iterations <= absolute.iterations + 2


@over(SEARCHING)
def test_a_large_constant_part_does_not_pass_for_the_scale(make):
    d = 1 + 1e-8 * np.arange(10)
    result = make().run(fused_problem(m.Sphere(10), lambda x: (x @ (d * x), 2 * d * x)))
    assert abs(result.point[0]) == pytest.approx(1, abs=1e-6)


@over(SEARCHING)
def test_unknowns_in_small_units(make):
    weights = np.arange(1.0, 6)
    problem = by_autograd(m.Euclidean(5), lambda x: anp.sum(weights * (x - 1e-9) ** 2))
    result = make().run(problem, initial_point=np.zeros(5))
    np.testing.assert_allclose(result.point, 1e-9, rtol=1e-5)


@given(st.integers(-12, 12), st.booleans())
def test_the_bound_on_rounding_ignores_the_units_of_the_unknowns(exponent, is_product):
    def bound(unit):
        if is_product:
            manifold, start = m.Product([m.Euclidean(1)] * 2), [np.ones(1), np.full(1, unit)]
        else:
            manifold, start = m.Euclidean(2), np.array([1, unit])
        problem = by_autograd(
            manifold, lambda *x: anp.sum((anp.hstack(x) / anp.array([1, unit])) ** 2)
        )
        return Objective(problem, geometry_of(manifold)).first_iterate(start).cost_noise

    assert bound(10.0**exponent) == pytest.approx(bound(1.0), rel=1e-6, abs=0)


@over(SEARCHING)
@pytest.mark.parametrize(("center", "width"), [(0, 1), (500, 1), (1e6, 30), (5e-7, 1e-9)])
def test_the_first_step_stays_in_its_basin(make, center, width):
    for offset in (-2, -1, 0.5, 1.5, 2):
        start = [center + offset * width, width]
        found = make().run(peak(center, width), initial_point=start).point
        np.testing.assert_allclose(
            [found[0] - center, abs(found[1])], [0, width], atol=1e-3 * width
        )


@over(SEARCHING)
def test_a_distant_solution_takes_few_steps(make):
    problem = by_autograd(m.Euclidean(3), lambda x: anp.sum(anp.sqrt(1 + (x - 1e6) ** 2)))
    result = make().run(problem, initial_point=np.zeros(3))
    assert result.converged
    assert result.iterations < 100
    np.testing.assert_allclose(result.point, 1e6, atol=1e-4)
