"""The defaults need no tuning: scale, offset, rounding and negative curvature."""

import numpy as np
import pytest
from pymanopt import manifolds as m

from benchmarks.problems import families
from pymanopt_tgp import TGP_A, TGP_LBFGS, Shift, Status, TGP_Newton, fused_problem
from tests.helpers import (
    EVERY,
    PROJECTING,
    SEARCHING,
    flat_start,
    orthonormality_error,
    over,
    over_families,
    ray,
    ray_with,
    recorder,
)


def affine(problem, scale=1.0, offset=0.0):
    return fused_problem(
        problem.manifold,
        lambda X: (scale * problem.cost(X) + offset, scale * problem.euclidean_gradient(X)),
    )


def solve(make, problem, start, reduction, **options):
    initial = make(max_iterations=0).run(problem, initial_point=start).gradient_norm
    optimizer = make(min_gradient_norm=reduction * initial, max_iterations=3000, **options)
    return optimizer.run(problem, initial_point=start)


@over(EVERY)
def test_a_tolerance_below_the_rounding_of_the_cost(make):
    result = make(min_gradient_norm=1e-12).run(ray(10), initial_point=flat_start(10))
    assert result.converged
    assert np.linalg.norm(result.point[1:]) < 1e-12


@over(SEARCHING)
@pytest.mark.parametrize(
    ("scale", "offset"),
    [(1e8, 0), (1e-8, 0), (1e100, 0), (1e-100, 0), (1, 1e8), (1, -1), (1, 1e12)],
)
def test_scale_and_offset_leave_the_iteration_count(make, scale, offset):
    plain = make().run(ray(10), initial_point=flat_start(10))
    problem = ray(10, scale, offset)
    result = make(min_gradient_norm=1e-6 * scale).run(problem, initial_point=flat_start(10))
    assert result.converged
    assert abs(result.iterations - plain.iterations) <= 3


@over_families
@over(PROJECTING)
def test_scale_and_offset_on_the_benchmark_families(build, size, make, rng):
    problem = build(rng, *size).problem()
    start = problem.manifold.random_point()
    plain = solve(make, problem, start, 1e-6)
    for scale, offset in [(1e9, 0), (1e-9, 0), (1, 1e7)]:
        result = solve(make, affine(problem, scale, offset), start, 1e-6)
        assert result.converged
        assert result.iterations == pytest.approx(plain.iterations, rel=0.3)


@over_families
@over(PROJECTING)
def test_twelve_digits_of_the_gradient(build, size, make, rng):
    problem = build(rng, *size).problem()
    manifold, start = problem.manifold, problem.manifold.random_point()
    result = solve(make, problem, start, 1e-12, log_verbosity=1)
    before, after = (
        manifold.norm(X, problem.riemannian_gradient(X)) for X in (start, result.point)
    )
    assert result.converged
    assert after < 1.01e-12 * before
    if isinstance(manifold, m.Stiefel | m.Grassmann | m.SpecialOrthogonalGroup):
        assert orthonormality_error(np.array(result.log["iterations"]["point"])) < 1e-14


@over_families
@over(PROJECTING)
def test_a_tolerance_of_zero_stops_at_the_precision_limit(build, size, make, rng):
    problem, seen = build(rng, *size).problem(), []
    record = recorder(seen)
    watched = fused_problem(
        problem.manifold, lambda X: (record(X, problem.cost(X)), problem.euclidean_gradient(X))
    )
    result = make(min_gradient_norm=0, max_iterations=3000).run(watched)
    # Rounding may make the gradient exactly zero, which meets even this tolerance.
    assert result.status is (Status.PRECISION_LIMIT if result.gradient_norm else Status.CONVERGED)
    assert result.converged == (result.gradient_norm == 0)
    assert result.gradient_norm < 1e-12 * np.linalg.norm(problem.euclidean_gradient(result.point))
    # A Newton step that is tried afresh takes its differences again.
    assert len(set(seen)) == len(seen) or make.func is TGP_Newton


@over(SEARCHING)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "blur",
    [
        lambda x, f: (f + 1e7) - 1e7,
        lambda x, f: (1e6 * x @ x + f) - 1e6,
        lambda x, f: float(np.float32(f)),
    ],
    ids=["absorbed", "cancelled", "rounded"],
)
def test_noise_that_the_size_of_the_cost_does_not_show(make, blur, seed):
    result = make(min_gradient_norm=1e-11, seed=seed).run(ray_with(30, cost=blur))
    assert result.converged
    assert result.iterations < 200


@over(PROJECTING)
@pytest.mark.parametrize("hooks", [{"normal": Shift(3.0)}, {"gradient": "euclidean"}])
@pytest.mark.parametrize("seed", range(3))
def test_full_accuracy_with_a_normal_component(make, hooks, seed):
    assert make(min_gradient_norm=1e-12, seed=seed, **hooks).run(ray(10)).converged


@pytest.mark.parametrize("family", ["Joint diagonalization", "Synchronization"])
def test_barzilai_borwein_copes_with_negative_curvature(family):
    build, size, _ = families.FAMILIES[family]
    totals = {TGP_A: 0, TGP_LBFGS: 0}
    for seed in range(5):
        problem = build(np.random.default_rng(seed), *size).problem()
        for optimizer in totals:
            totals[optimizer] += optimizer(verbosity=0, seed=seed).run(problem).iterations
    assert totals[TGP_A] < 2 * totals[TGP_LBFGS]


@over(SEARCHING)
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_an_answer_far_from_unit_size(make, size):
    weights = np.arange(1.0, 6)
    problem = fused_problem(
        m.Euclidean(5), lambda x: (weights @ (x - size) ** 2, 2 * weights * (x - size))
    )
    result = solve(make, problem, np.zeros(5), 1e-9)
    np.testing.assert_allclose(result.point, size, rtol=1e-7)
    assert result.iterations < 80
