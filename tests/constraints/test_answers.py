"""The point and the multipliers, against closed forms and SLSQP."""

import autograd.numpy as anp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m
from scipy import optimize

from benchmarks.problems import qcqp
from pymanopt_tgp import TGP_LBFGS, GeneralizedStiefel, Shift, Status, TGP_Newton, fused_problem
from tests.constraints.cases import (
    BOUND_MULTIPLIERS,
    DIRECTION,
    NONNEGATIVE,
    A,
    constrained,
    direction_problem,
    linear,
    nearest_to,
)
from tests.helpers import SEARCHING, by_autograd, by_hand, over, sym, unit
from tests.zoo import ZOO, distance_problem


def assert_is_the_direction(result, cost_unit=1.0, units=1.0):
    assert result.status is Status.CONVERGED
    np.testing.assert_allclose(result.point, DIRECTION, atol=2e-6)
    multipliers = result.inequality_multipliers * units / cost_unit
    np.testing.assert_allclose(multipliers, BOUND_MULTIPLIERS, atol=1e-4)


@over(SEARCHING)
def test_the_nonnegative_direction(make):
    problem = direction_problem()
    result = constrained(make(), inequalities=NONNEGATIVE).run(problem, initial_point=unit(-A))
    assert_is_the_direction(result)
    x, multipliers = result.point, result.inequality_multipliers
    assert result.cost == problem.cost(x)
    assert result.constraint_violation == max(-x.min(), 0) <= 1e-8
    assert (multipliers[A > 0] == 0).all()
    assert result.equality_multipliers is None
    gradient = problem.manifold.projection(x, -A - multipliers)
    assert result.gradient_norm == pytest.approx(np.linalg.norm(gradient), abs=1e-13)
    assert result.gradient_norm < 1e-6


@pytest.mark.parametrize(
    "options",
    [
        {"explore": True},
        {"scaling": lambda x, v: v / 2},
        {"gradient": "euclidean", "normal": Shift(0.1)},
        {"memory": 2, "nonmonotonicity": 0.5},
        {"max_iterations": 3},
        {"max_cost_evaluations": 10},
        {"min_step_size": 1e-12},
    ],
    ids=lambda options: next(iter(options)),
)
def test_an_inner_optimizer_with_options_of_its_own(options):
    optimizer = constrained(TGP_LBFGS(**options), inequalities=NONNEGATIVE)
    assert_is_the_direction(optimizer.run(direction_problem()))


@pytest.mark.parametrize("n", [5, 11])
@pytest.mark.parametrize("inner", [TGP_LBFGS, TGP_Newton])
def test_the_lovasz_number_of_an_odd_cycle(n, inner):
    problem = by_autograd(m.Sphere(n, 4), lambda Y: -anp.sum(anp.sum(Y, axis=0) ** 2))
    optimizer = constrained(inner(), equalities=lambda Y: anp.sum(Y * anp.roll(Y, 1, 0), axis=1))
    result = optimizer.run(problem)
    assert result.converged
    assert -result.cost == pytest.approx(n / (1 + 1 / np.cos(np.pi / n)), abs=1e-6)


@given(st.integers(0, 10**6))
def test_the_multipliers_of_a_quadratic(seed):
    rng = np.random.default_rng(seed)
    root, B = rng.standard_normal((6, 6)), rng.standard_normal((3, 6))
    Q, c, b = root @ root.T + np.eye(6), rng.standard_normal(6), rng.standard_normal(3)
    exact = np.linalg.solve(np.block([[Q, B.T], [B, np.zeros((3, 3))]]), np.r_[-c, b])
    problem = by_hand(m.Euclidean(6), lambda x: x @ Q @ x / 2 + c @ x, lambda x: Q @ x + c)
    result = constrained(equalities=linear(B, b)).run(problem)
    assert result.converged
    np.testing.assert_allclose(np.r_[result.point, result.equality_multipliers], exact, atol=1e-4)


@given(st.integers(0, 10**6))
def test_both_kinds_at_once_against_slsqp(seed):
    """A linear cost on a cap of the sphere, which is geodesically convex."""
    rng = np.random.default_rng(seed)
    inside = unit(rng.random(6))
    a, normal = inside + rng.standard_normal(6) / 6, rng.standard_normal((1, 6))
    normal -= (normal @ inside) * inside
    reference = optimize.minimize(
        lambda x: -a @ x,
        inside,
        jac=lambda x: -a,
        method="SLSQP",
        bounds=[(0, None)] * 6,
        constraints={"type": "eq", "fun": lambda x: np.r_[x @ x - 1, normal @ x]},
        tol=1e-13,
    )
    problem = by_hand(m.Sphere(6), lambda x: -a @ x, lambda x: -a)
    result = constrained(equalities=linear(normal, 0), inequalities=NONNEGATIVE).run(problem)
    assert result.converged
    np.testing.assert_allclose(result.point, reference.x, atol=1e-5)


@given(st.integers(-12, 12), st.integers(-12, 12), st.booleans())
def test_the_units_of_cost_and_constraint_do_not_matter(cost_power, power, by_entry):
    units = 10.0 ** (power + by_entry * np.array([-6, 6, 0, -5, 3]))
    optimizer = constrained(inequalities=(lambda x: -units * x, lambda x, w: -units * w))
    result = optimizer.run(direction_problem(10.0**cost_power))
    assert_is_the_direction(result, 10.0**cost_power, units)


def test_each_of_many_entries_may_have_its_own_unit(rng):
    target, units = rng.standard_normal(300), 10.0 ** rng.uniform(-8, 8, 300)
    optimizer = constrained(inequalities=(lambda x: -units * x, lambda x, w: -units * w))
    result = optimizer.run(nearest_to(target))
    assert result.converged
    assert result.cost_evaluations < 2000
    np.testing.assert_allclose(result.point, np.maximum(target, 0), atol=1e-6)
    multipliers = result.inequality_multipliers * units
    np.testing.assert_allclose(multipliers, np.maximum(-target, 0), atol=1e-5)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_two_kinds_may_differ_in_units(size):
    """The projection onto the simplex."""
    optimizer = constrained(
        equalities=linear(size * np.ones((1, 3)), size), inequalities=linear(-np.eye(3) / size, 0)
    )
    result = optimizer.run(nearest_to([1.0, 0.5, -1.0]))
    assert result.converged
    np.testing.assert_allclose(result.point, [0.75, 0.25, 0], atol=1e-6)
    assert result.equality_multipliers * size == pytest.approx([0.25], abs=1e-5)
    assert result.inequality_multipliers / size == pytest.approx([0, 0, 1.25], abs=1e-5)


@pytest.mark.parametrize("size", [1e-6, 1e-3, 1e3, 1e6, 1e9])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_unknowns_of_any_size(size, start):
    optimizer = constrained(inequalities=linear(-np.ones((1, 2)), -4 * size))
    result = optimizer.run(nearest_to([size, -size]), initial_point=np.full(2, start * size))
    assert result.converged
    assert result.point / size == pytest.approx([3, 1], abs=max(1e-6, 1e-8 / size))


@pytest.mark.parametrize("power", [2, 3, 4])
@pytest.mark.parametrize("target", [0.0, 0.5])
def test_a_constraint_whose_gradient_vanishes_at_the_start(power, target):
    """With the target at 0, the start is stationary for cost and violation alike."""
    problem = by_autograd(m.Euclidean(1), lambda x: (x[0] - target) ** 2)
    result = constrained(equalities=lambda x: x**power - 1).run(problem, initial_point=np.zeros(1))
    assert result.converged
    assert result.cost == pytest.approx((1 - target) ** 2, abs=1e-6)


def test_a_constraint_whose_value_and_gradient_vanish_at_the_start():
    problem = by_autograd(m.Euclidean(2), lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2)
    result = constrained(equalities=lambda x: x[0] * x[1]).run(problem, initial_point=np.zeros(2))
    assert result.converged
    assert result.point == pytest.approx([2, 0], abs=1e-5)
    assert result.equality_multipliers.shape == ()
    assert result.equality_multipliers == pytest.approx(1, abs=1e-4)


def test_inactive_constraints_leave_the_minimum_alone():
    optimizer = constrained(inequalities=(lambda x: x - 2, lambda x, w: w))
    result = optimizer.run(direction_problem())
    assert result.converged
    np.testing.assert_allclose(result.point, unit(A), atol=1e-6)
    assert result.constraint_violation == 0
    assert not result.inequality_multipliers.any()


def test_redundant_constraints_share_a_multiplier():
    twice = linear(np.vstack([-np.eye(5), -3 * np.eye(5), np.zeros((1, 5))]), 0)
    result = constrained(inequalities=twice).run(direction_problem())
    assert result.converged
    first, second = result.inequality_multipliers[:10].reshape(2, 5)
    np.testing.assert_allclose(first + 3 * second, BOUND_MULTIPLIERS, atol=1e-5)


@pytest.mark.parametrize("start", [None, np.eye(4, 2)], ids=["random", "identity"])
def test_a_constraint_that_the_manifold_already_enforces(start, rng):
    B = rng.standard_normal((4, 2))
    problem = by_autograd(m.Stiefel(4, 2), lambda X: -anp.sum(B * X))
    optimizer = constrained(equalities=lambda X: X.T @ X - np.eye(2))
    result = optimizer.run(problem, initial_point=start)
    assert result.converged
    assert -result.cost == pytest.approx(np.linalg.norm(B, "nuc"))
    assert result.equality_multipliers.shape == (2, 2)


def test_a_constant_cost_finds_a_feasible_point():
    problem = by_hand(m.Sphere(5), lambda x: 0.0, lambda x: 0 * x)
    result = constrained(inequalities=linear(-np.eye(5), -0.4)).run(problem)
    assert result.converged
    assert result.point.min() >= 0.4 - 1e-8


def test_a_minimum_without_multipliers():
    problem = by_autograd(m.Euclidean(2), lambda x: x[0] + (x[1] - 1) ** 2)
    result = constrained(equalities=lambda x: x[0] ** 2).run(problem)
    assert result.point == pytest.approx([0, 1], abs=2e-4)


OTHERS = {
    "SPD": m.SymmetricPositiveDefinite(3),
    "Positive": m.Positive(2, 2),
    "Ball": m.PoincareBall(3),
    "PSD": m.PSDFixedRank(4, 2),
    "GeneralizedStiefel": GeneralizedStiefel(4, 2, np.diag([1.0, 2, 3, 4])),
}
MANIFOLDS = {name: entry[0] for name, entry in ZOO.items() if name != "Product of one"} | OTHERS


@pytest.mark.parametrize("name", [n for n in MANIFOLDS if not n.endswith(("=70", "=65"))])
def test_the_conditions_of_karush_kuhn_and_tucker_on_every_manifold(name):
    """Approach one point, but keep half of the squared distance from it that the start has."""
    manifold = MANIFOLDS[name]
    target, start = manifold.random_point(), manifold.random_point()
    if name.startswith(("SO", "Stiefel p=n")):  # Stay in one component.
        start = manifold.retraction(target, manifold.random_tangent_vector(target))
    problem = distance_problem(manifold, target)
    radius = problem.cost(start) / 2
    optimizer = constrained(inequalities=lambda *x: radius - problem._original_cost(*x))
    result = optimizer.run(problem, initial_point=start)
    assert result.converged
    assert result.cost == pytest.approx(radius, abs=1e-7)
    assert result.inequality_multipliers == pytest.approx(1, abs=1e-4)


def test_a_complex_unknown_with_bounded_moduli(rng):
    target = 2 * rng.standard_normal(4) + 2j * rng.standard_normal(4)
    problem = distance_problem(m.ComplexEuclidean(4), target)
    expected = target / np.maximum(abs(target), 1)
    pair = (lambda z: abs(z) ** 2 - 1, lambda z, w: 2 * w * z)
    for bound in (lambda z: anp.real(z * anp.conj(z)) - 1, pair):
        result = constrained(inequalities=bound).run(problem)
        np.testing.assert_allclose(result.point, expected, atol=1e-6)


@pytest.mark.parametrize("as_pair", [False, True])
def test_the_arguments_of_a_product(as_pair):
    """With y = x, the cost is 1 - 2 A'x + |A|^2."""
    manifold = m.Product([m.Sphere(5), m.Euclidean(5)])
    problem = by_autograd(manifold, lambda x, y: anp.sum((y - A) ** 2))
    h, g = (lambda x, y: x - y), (lambda x, y: -x)
    if as_pair:
        h, g = (h, lambda x, y, w: [w, -w]), (g, lambda x, y, w: (-w, 0 * y))
    result = constrained(equalities=h, inequalities=g).run(problem)
    assert result.converged
    np.testing.assert_allclose(result.point, [DIRECTION, DIRECTION], atol=1e-6)


@pytest.mark.parametrize("as_pair", [False, True])
@pytest.mark.parametrize("inner", [TGP_LBFGS, TGP_Newton])
def test_the_arguments_of_a_matrix_of_fixed_rank(as_pair, inner, rng):
    B = rng.standard_normal((6, 5))
    U, S, Vt = np.linalg.svd(B)
    problem = by_autograd(
        m.FixedRankEmbedded(6, 5, 2), lambda u, s, vt: anp.sum((u * s @ vt - B) ** 2)
    )
    bound = lambda u, s, vt: anp.sum(s**2) - 1  # noqa: E731
    pair = (bound, lambda u, s, vt, w: [0 * u, 2 * w * s, 0 * vt])
    result = constrained(inner(), inequalities=pair if as_pair else bound).run(problem)
    assert result.converged
    u, s, vt = result.point
    np.testing.assert_allclose(u * s @ vt, U[:, :2] * unit(S[:2]) @ Vt[:2], atol=1e-5)


def test_a_covariance_with_a_given_diagonal():
    """The largest determinant belongs to the diagonal matrix, by Hadamard's inequality."""
    diagonal = np.array([1e-2, 1.0, 1e2])
    problem = by_autograd(m.SymmetricPositiveDefinite(3), lambda X: -anp.linalg.slogdet(X)[1])
    result = constrained(equalities=lambda X: anp.diag(X) - diagonal).run(problem)
    assert result.converged
    np.testing.assert_allclose(sym(result.point), np.diag(diagonal), atol=1e-4)
    np.testing.assert_allclose(result.equality_multipliers, 1 / diagonal, rtol=1e-4)


@pytest.mark.parametrize(
    ("build", "size"),
    [
        (qcqp.nonnegative_pca, (12,)),
        (qcqp.balanced_bisection, (8, 3)),
        (qcqp.k_means, (9, 3)),
        (qcqp.lovasz_number, (5, 3)),
    ],
)
def test_the_derivatives_in_the_benchmark(build, size, rng):
    problem = build(rng, *size)
    X = problem.manifold.random_point()
    V = rng.standard_normal(X.shape)
    gradient = problem.fused(X)[1]
    assert problem.fused(X + V)[0] - problem.fused(X - V)[0] == pytest.approx(
        2 * np.vdot(gradient, V)
    )
    np.testing.assert_allclose(problem.membership.function(X), 0, atol=1e-12)
    for h in filter(None, [problem.membership, problem.equalities]):
        change = (h.function(X + V) - h.function(X - V)) / 2
        np.testing.assert_allclose(h.jacobian(X) @ V.ravel(), change, atol=1e-10)
        weights = rng.standard_normal(change.size)
        assert np.vdot(h.gradient(X, weights), V) == pytest.approx(weights @ change)


@pytest.mark.parametrize("seed", [2, 3])
def test_bounds_on_unknowns_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    A, b, units = rng.normal(size=(80, 40)), rng.normal(size=80), 10 ** rng.uniform(-4, 4, 40)

    def misfit(x):
        residual = A @ (units * x) - b
        return residual @ residual, 2 * units * (residual @ A)

    problem = fused_problem(m.Euclidean(40), misfit)
    result = constrained(inequalities=NONNEGATIVE).run(problem, initial_point=np.zeros(40))
    assert result.cost == pytest.approx(optimize.nnls(A, b)[1] ** 2)


@pytest.mark.parametrize(("radius", "centre"), [(1e-6, 0), (1e-9, 0), (1, 1e8)])
def test_a_disc_that_is_tiny_or_far_away(radius, centre):
    slope = np.array([3.0, 4])
    problem = fused_problem(m.Euclidean(2), lambda x: (slope @ (x - centre), slope))
    disc = (lambda x: np.sum((x - centre) ** 2) - radius**2, lambda x, w: 2 * w * (x - centre))
    start = centre + np.array([radius / 2, 0])
    result = constrained(inequalities=disc).run(problem, initial_point=start)
    np.testing.assert_allclose((result.point - centre) / radius, -slope / 5, atol=1e-4)


@pytest.mark.parametrize("size", [1e6, 1e9])
def test_a_linear_cost_on_a_huge_box(size, rng):
    slope = rng.standard_normal(20)
    box = (lambda x: np.array([x, -x]) - size, lambda x, w: w[0] - w[1])
    problem = fused_problem(m.Euclidean(20), lambda x: (slope @ x, slope))
    result = constrained(inequalities=box).run(problem, initial_point=np.zeros(20))
    assert result.converged
    np.testing.assert_allclose(result.point, -size * np.sign(slope))
