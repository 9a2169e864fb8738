"""Costs and gradients as users write them, and get them wrong."""

import itertools

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_F, Shift, Status, TGP_Newton, fused_problem
from tests.helpers import (
    EVERY,
    PROJECTING,
    SEARCHING,
    by_autograd,
    by_hand,
    flat_start,
    over,
    ray,
    ray_with,
    svd_polar,
    sym,
)
from tests.zoo import distance_problem, nearest_rotation

D = np.arange(1.0, 11)
PHASES = np.array([1j, 3 + 4j, 2 - 1j])
CONJUGATED = by_hand(
    m.ComplexCircle(3), lambda z: -np.vdot(PHASES, z).real, lambda z: -PHASES.conj()
)


def after(calls, replacement):
    """Passes a value through at first, and through `replacement` later."""
    counter = itertools.count()
    return lambda x, value: value if next(counter) < calls else replacement(value)


@over(EVERY)
class TestEveryOptimizer:
    def test_a_trial_outside_the_domain_is_rejected(self, make):
        problem = by_autograd(m.Sphere(2), lambda x: -anp.log(x[0]) - 9 * anp.log(x[1]))
        result = make().run(problem, initial_point=[0.6, 0.8])
        assert result.converged
        assert result.cost == pytest.approx(1.62541, abs=1e-5)

    @pytest.mark.parametrize("bad", [np.nan, np.inf])
    @pytest.mark.parametrize("which", ["cost", "gradient"])
    def test_values_that_turn_bad_leave_the_last_finite_point(self, make, bad, which):
        problem = ray_with(**{which: after(4, lambda value: value * bad)})
        result = make(log_verbosity=1).run(problem, initial_point=flat_start(10))
        assert (result.status, result.converged) == (Status.NON_FINITE, False)
        assert "not finite" in result.stopping_criterion
        assert result.cost == pytest.approx(result.point @ (D * result.point))
        assert result.cost < 5.5
        assert np.isfinite(result.log["iterations"]["gradient_norm"]).all()

    def test_a_gradient_of_the_wrong_shape(self, make):
        problem = by_hand(m.Oblique(3, 1), lambda X: X.sum(), lambda X: np.ones(3))
        with pytest.raises(ValueError, match=r"\(3,\).*\(3, 1\)"):
            make().run(problem)

    def test_a_gradient_that_returns_nothing(self, make):
        with pytest.raises(ValueError, match="NoneType"):
            make().run(ray_with(gradient=lambda x, g: None))

    def test_no_gradient_at_all(self, make):
        with pytest.raises(ValueError, match="no gradient"):
            make().run(by_hand(m.Sphere(3), lambda x: x[0]))

    @pytest.mark.parametrize(
        "dress", [lambda f: f * np.ones((1, 1)), lambda f: f + 0j, lambda f: f * (1 + 1e-17j)]
    )
    def test_a_scalar_in_disguise_is_a_float(self, make, dress):
        by_autodiff = by_autograd(m.Sphere(10), lambda x: dress(anp.sum(D * x * x)))
        for problem in (ray_with(cost=lambda x, f: dress(f)), by_autodiff):
            cost = make().run(problem).cost
            assert type(cost) is float
            assert cost == pytest.approx(1)

    @pytest.mark.parametrize(
        ("dress", "cause"),
        [
            (lambda f: f + 1j, "complex"),
            (lambda f: [f, f], r"shape \(2,\)"),
            (lambda f: None, "None"),
        ],
    )
    def test_a_cost_that_is_no_real_scalar(self, make, dress, cause):
        with pytest.raises(ValueError, match=cause):
            make().run(ray_with(cost=lambda x, f: dress(f)))

    def test_the_unitary_group(self, make):
        target = np.diag([1j, 1, np.exp(0.5j)])
        result = make().run(distance_problem(m.UnitaryGroup(3), target))
        assert result.cost == pytest.approx(0, abs=1e-10)

    def test_a_riemannian_gradient_alone_on_a_product_with_rotations(self, make, rng):
        B = rng.standard_normal((3, 3))

        def gradient(x, R):
            turn = -R.T @ B
            return 2 * (D * x - (x @ (D * x)) * x), turn - sym(turn)

        manifold = m.Product([m.Sphere(10), m.SpecialOrthogonalGroup(3)])
        problem = by_hand(
            manifold, lambda x, R: x @ (D * x) - np.sum(R * B), riemannian_gradient=gradient
        )
        x, R = make(max_iterations=3000).run(problem).point
        assert abs(x[0]) == pytest.approx(1)
        np.testing.assert_allclose(R, nearest_rotation(B), atol=1e-5)

    @pytest.mark.parametrize("kind", ["euclidean_gradient", "riemannian_gradient"])
    @pytest.mark.parametrize("used_before", [False, True])
    def test_a_users_gradient_wins_over_autodiff(self, make, kind, used_before):
        manifold, calls = m.Sphere(10), []

        @pymanopt.function.numpy(manifold)
        def gradient(x):
            calls.append(x)
            return manifold.projection(x, 2 * D * x)

        cost = pymanopt.function.autograd(manifold)(lambda x: anp.sum(D * x * x))
        problem = pymanopt.Problem(manifold, cost, **{kind: gradient})
        if used_before:
            assert callable(problem.euclidean_gradient)
            assert callable(problem.riemannian_gradient)
        result = make().run(problem)
        assert result.converged
        assert len(calls) == result.gradient_evaluations

    def test_a_gradient_buffer_may_be_refilled(self, make):
        buffer = np.empty(10)

        def gradient(x):
            return np.multiply(D, x - 1, out=buffer)

        def cost(x):
            return (x - 1) @ gradient(x) / 2

        start = np.zeros(10)
        fresh = by_hand(m.Euclidean(10), cost, lambda x: gradient(x).copy())
        expected = make().run(fresh, initial_point=start)
        for problem in (
            by_hand(m.Euclidean(10), cost, gradient),
            by_hand(m.Euclidean(10), cost, riemannian_gradient=gradient),
            fused_problem(m.Euclidean(10), lambda x: (cost(x), buffer)),
        ):
            result = make().run(problem, initial_point=start)
            np.testing.assert_array_equal(result.point, expected.point)

    def test_a_gradient_that_is_the_users_array_is_not_changed(self, make, rng):
        B = rng.standard_normal((4, 2))
        B.flags.writeable = False
        result = make().run(by_hand(m.Stiefel(4, 2), lambda X: np.sum(B * X), lambda X: B))
        np.testing.assert_allclose(result.point, -svd_polar(B), atol=1e-5)

    @pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, StopIteration])
    def test_an_exception_carries_the_last_iterate(self, make, error):
        def fail(value):
            raise error

        with pytest.raises(error) as caught:
            make().run(ray_with(cost=after(6, fail)), initial_point=flat_start(10))
        partial = caught.value.partial_result
        assert (partial.status, partial.converged) == (Status.INTERRUPTED, False)
        assert partial.iterations >= (2 if make.func is TGP_Newton else 3)
        assert partial.cost == pytest.approx(partial.point @ (D * partial.point))


@over(SEARCHING)
class TestLineSearches:
    @pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e6)])
    def test_a_gradient_of_the_wrong_sign(self, make, scale, offset):
        problem = ray_with(cost=lambda x, f: scale * f + offset, gradient=lambda x, g: -scale * g)
        result = make(min_gradient_norm=1e-6 * scale).run(problem, initial_point=flat_start(10))
        assert (result.status, result.iterations) == (Status.LINE_SEARCH_FAILED, 0)
        assert result.cost_evaluations < 60
        assert "gradient may be wrong" in result.stopping_criterion
        assert "nonsmooth" in result.stopping_criterion

    def test_a_conjugated_gradient(self, make):
        for seed in range(100):
            result = make(seed=seed).run(CONJUGATED)
            assert result.status in (Status.LINE_SEARCH_FAILED, Status.WRONG_GRADIENT)
            assert "gradient may be wrong" in result.stopping_criterion
            assert result.iterations < 200

    @pytest.mark.parametrize("seed", range(4))
    def test_a_nonsmooth_cost_is_not_called_converged(self, make, seed):
        problem = by_autograd(m.Sphere(6), lambda x: anp.sum(anp.abs(x)))
        result = make(seed=seed, max_iterations=200).run(problem)
        assert result.status in (Status.LINE_SEARCH_FAILED, Status.MAX_ITERATIONS)

    @pytest.mark.parametrize("backtracks", [0, 2])
    def test_running_out_of_backtracks_never_returns_a_worse_point(self, make, backtracks):
        start = np.eye(10)[0] * np.cos(0.01) + np.eye(10)[9] * np.sin(0.01)
        result = make(trial_step=50.0, max_backtracks=backtracks, contraction_factor=0.9).run(
            ray(10), initial_point=start
        )
        assert result.status is Status.LINE_SEARCH_FAILED
        np.testing.assert_array_equal(result.point, start)

    def test_a_cost_that_differs_at_each_call_is_not_called_converged(self, make, rng):
        result = make().run(ray_with(cost=lambda x, f: f + 0.1 * rng.standard_normal()))
        assert not result.converged


@over(PROJECTING)
def test_hooks_that_need_the_missing_euclidean_gradient_say_so(make):
    problem = by_hand(
        m.Sphere(10),
        lambda x: x @ (D * x),
        riemannian_gradient=lambda x: 2 * (D * x - (x @ (D * x)) * x),
    )
    for hooks in ({"gradient": "euclidean"}, {"normal": lambda x, G: 2 * G}):
        with pytest.raises(ValueError, match="needs the Euclidean gradient"):
            make(**hooks).run(problem)
    for hooks in ({"normal": Shift(0.5)}, {"normal": lambda x, G: x / 2}, {"explore": True}):
        assert make(**hooks).run(problem).cost == pytest.approx(1)


def test_a_fixed_step_halves_a_step_that_leaves_the_domain():
    problem = by_autograd(m.Sphere(2), lambda x: -anp.log(x[0]) - 9 * anp.log(x[1]))
    result = TGP_F(1.0, max_iterations=1, log_verbosity=1, verbosity=0).run(
        problem, initial_point=[0.6, 0.8]
    )
    assert result.log["iterations"]["tau"] == [0, 0.125]


def test_a_fixed_step_takes_all_its_steps_on_mini_batches(rng):
    data = rng.standard_normal((500, 5)) * [3, 1, 1, 1, 1]

    def cost(x):
        return -anp.mean((data[rng.integers(500, size=20)] @ x) ** 2)

    asked = []

    def schedule(iteration):
        asked.append(iteration)
        return 0.2 / (iteration + 4)

    result = TGP_F(schedule, max_iterations=1200, verbosity=0).run(by_autograd(m.Sphere(5), cost))
    assert (result.status, asked) == (Status.MAX_ITERATIONS, list(range(1200)))
    assert abs(result.point @ np.linalg.eigh(data.T @ data)[1][:, -1]) > 0.999


@pytest.mark.parametrize("problem", [CONJUGATED, ray_with(gradient=lambda x, g: -g)])
def test_a_fixed_step_does_not_vouch_for_the_zero_of_a_wrong_gradient(problem):
    result = TGP_F(0.04, verbosity=0).run(problem)
    assert (result.status, result.converged) == (Status.WRONG_GRADIENT, False)


@over(SEARCHING)
def test_a_cost_without_a_lower_bound_ends_at_a_finite_point(make):
    problem = by_hand(m.Euclidean(3), lambda x: -x @ x, lambda x: -2 * x)
    result = make().run(problem)
    assert not result.converged
    assert -np.inf < result.cost < -1e100


def test_autodiff_adds_only_the_normal_part_to_a_riemannian_gradient():
    manifold, x, given = m.Sphere(10), flat_start(10), (np.eye(10)[0] - np.eye(10)[1])
    problem = pymanopt.Problem(
        manifold,
        pymanopt.function.autograd(manifold)(lambda x: anp.sum(D * x * x)),
        riemannian_gradient=pymanopt.function.numpy(manifold)(lambda x: given),
    )
    optimizer = TGP_F(0.01, gradient="euclidean", max_iterations=1, verbosity=0)
    y = x - 0.01 * (given + 2 * (x @ (D * x)) * x)
    np.testing.assert_allclose(optimizer.run(problem, initial_point=x).point, y / np.linalg.norm(y))
