"""Like factors of a product run as one stack, and the user still sees a list of factors."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m

from pymanopt_tgp import (
    TGP_A,
    TGP_F,
    TGP_LBFGS,
    AugmentedLagrangian,
    ComplexStiefel,
    Shift,
    TGP_Newton,
    compare,
    fused_problem,
)
from pymanopt_tgp.manifolds.stacking import Stacking, has_like_factors
from tests.helpers import SEARCHING, by_autograd, by_hand, gaussian_like, over, svd_polar, unit

FACTORS = [
    *(m.Stiefel(4, 2), m.Stiefel(3, 2, k=2), m.Grassmann(4, 2), m.ComplexGrassmann(3, 1)),
    *(ComplexStiefel(3, 2), m.SpecialOrthogonalGroup(3), m.UnitaryGroup(2)),
    *(m.Sphere(3), m.Sphere(2, 2), m.Sphere(12)),
    *(m.ComplexCircle(2), m.Euclidean(2), m.ComplexEuclidean(2, 2)),
    *(m.Symmetric(2), m.SkewSymmetric(3), m.SymmetricPositiveDefinite(2), m.PoincareBall(2)),
    m.HermitianPositiveDefinite(2),
]
MIXED = [m.Sphere(3), m.Stiefel(3, 2), m.Euclidean(2)] * 4 + [m.Stiefel(4, 3)]


def nearest_problem(rng, factors=MIXED, **functions):
    """The squared distance to a target, and the closed form of its minimum."""
    manifold = m.Product(factors)
    targets = gaussian_like(rng, manifold.random_point())
    maps = {m.Sphere: unit, m.Stiefel: svd_polar, m.Euclidean: np.array}
    problem = by_hand(
        manifold,
        lambda *X: sum(np.sum((x - t) ** 2) for x, t in zip(X, targets, strict=True)),
        lambda *X: [2 * (x - t) for x, t in zip(X, targets, strict=True)],
        **functions,
    )
    return problem, [maps[type(f)](t) for f, t in zip(factors, targets, strict=True)]


def shapes(point):
    assert isinstance(point, list)
    return [part.shape for part in point]


def assert_close(point, expected, atol=1e-5):
    for found, wanted in zip(point, expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=atol)


@given(st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3), st.randoms())
def test_stacking_in_any_order_can_be_undone(kinds, random):
    factors = [*kinds * 4, m.Oblique(2, 3)]
    random.shuffle(factors)
    product = m.Product(factors)
    point = product.random_point()
    stacking = Stacking(product, point)
    assert len(stacking.manifold.manifolds) == len({*kinds}) + 1
    assert stacking.manifold.dim == product.dim
    assert_close(stacking.unstack(stacking.stack(point, "point")), point, atol=0)


@pytest.mark.parametrize("factor", FACTORS, ids=str)
def test_fixed_steps_are_those_of_each_factor_alone(factor):
    start, targets = (m.Product([factor] * 5).random_point() for _ in range(2))

    def distance(x, target):
        return anp.sum(anp.real((x - target) * anp.conj(x - target)))

    optimizer = TGP_F(0.02, max_iterations=3, verbosity=0)
    whole = by_autograd(m.Product([factor] * 5), lambda *X: sum(map(distance, X, targets)))
    assert has_like_factors(whole.manifold)
    result = optimizer.run(whole, initial_point=start)
    alone = [
        optimizer.run(by_autograd(factor, lambda x, t=t: distance(x, t)), initial_point=x)
        for x, t in zip(start, targets, strict=True)
    ]
    assert_close(result.point, [each.point for each in alone], atol=1e-10)
    norm = np.linalg.norm([each.gradient_norm for each in alone])
    assert result.gradient_norm == pytest.approx(norm)


@over(SEARCHING)
@pytest.mark.parametrize("sphere", [m.Sphere(9), m.Sphere(64), m.Sphere(3, 5)], ids=str)
def test_few_spheres_with_many_entries(make, sphere, rng):
    problem, expected = nearest_problem(rng, [sphere] * 4)
    assert has_like_factors(problem.manifold)
    assert_close(make(seed=0).run(problem).point, expected)


@over(SEARCHING)
def test_the_minimum_of_a_mixed_product(make, rng):
    problem, expected = nearest_problem(rng)
    result = make(seed=0).run(problem)
    assert result.converged
    assert_close(result.point, expected)


def test_hooks_log_and_result_hold_the_users_factors(rng):
    problem, expected = nearest_problem(rng)
    seen = []

    def scaling(point, tangent):
        seen.extend([point, tangent])
        return 0.5 * tangent

    options = {"callback": lambda state: seen.append(state.point), "log_verbosity": 1}
    result = TGP_LBFGS(scaling=scaling, verbosity=0, **options).run(problem)
    assert len(seen) > result.iterations > 0
    for point in [*seen, *result.log["iterations"]["point"], result.point]:
        assert shapes(point) == shapes(expected)
    assert result.log["optimizer_parameters"]["scaling"] is scaling
    assert_close(result.point, expected)
    assert_close(TGP_A(normal=Shift(0.1), verbosity=0).run(problem).point, expected)


def test_an_interrupted_run_holds_the_users_factors(rng):
    problem, expected = nearest_problem(rng)

    def interrupt(state):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as raised:
        TGP_A(callback=interrupt, verbosity=0).run(problem)
    partial = raised.value.partial_result
    assert shapes(partial.point) == shapes(expected)
    assert partial.cost == pytest.approx(problem.cost(partial.point))


@pytest.mark.parametrize("others", [[], [m.Sphere(2)]], ids=["one stack", "two"])
@pytest.mark.parametrize("source", ["given", "autograd"])
def test_a_euclidean_hessian_on_rotations_gets_ambient_vectors(others, source, rng):
    """A wrong product would be found by the check against differences, which warns."""
    manifold = m.Product([m.SpecialOrthogonalGroup(3)] * 4 + others)
    targets, count = manifold.random_point(), len(manifold.manifolds)
    weights = rng.uniform(1, 3, count)

    def cost(*X):
        return sum(w * anp.sum((x - t) ** 2) for w, x, t in zip(weights, X, targets, strict=True))

    problem = by_autograd(manifold, cost)
    if source == "given":
        problem = by_hand(
            manifold,
            cost,
            lambda *X: [2 * w * (x - t) for w, x, t in zip(weights, X, targets, strict=True)],
            euclidean_hessian=lambda *a: [
                2 * w * v for w, v in zip(weights, a[count:], strict=True)
            ],
        )
    result = TGP_Newton(seed=0, verbosity=0).run(problem)
    assert result.hessian_evaluations >= result.iterations
    assert_close(result.point, targets)


def test_a_riemannian_gradient_and_a_preconditioner(rng):
    reference, expected = nearest_problem(rng)
    wrap = pymanopt.function.numpy(reference.manifold)
    problem = pymanopt.Problem(
        reference.manifold,
        wrap(lambda *X: reference.cost(X)),
        riemannian_gradient=wrap(lambda *X: reference.riemannian_gradient(X)),
        preconditioner=lambda point, tangent: [0.5 * part for part in tangent],
    )
    assert_close(TGP_Newton(seed=0, verbosity=0).run(problem).point, expected)


def test_a_refilled_buffer_with_exploration(rng):
    reference, expected = nearest_problem(rng)
    buffers = [np.empty_like(part) for part in expected]

    def both(*X):
        for buffer, part in zip(buffers, reference.euclidean_gradient(X), strict=True):
            buffer[...] = part
        return reference.cost(X), buffers

    problem = fused_problem(reference.manifold, both)
    assert_close(TGP_LBFGS(explore=True, seed=0, verbosity=0).run(problem).point, expected)


def test_constraints_and_compare():
    manifold = m.Product([m.Sphere(2)] * 4)
    problem = by_autograd(manifold, lambda *X: sum(x[0] - x[1] for x in X))
    optimizer = AugmentedLagrangian(inequalities=lambda *X: -anp.array(X), seed=0, verbosity=0)
    assert_close(optimizer.run(problem).point, [[0, 1]] * 4)
    [[run]] = compare([TGP_LBFGS()], problem, starts=1, seed=0, verbose=False).runs.values()
    assert run.cost == pytest.approx(-4 * np.sqrt(2))


def test_errors_name_the_users_factor_and_shape(rng):
    problem, point = nearest_problem(rng)
    with pytest.raises(ValueError, match=r"initial_point \(factor 3\) is zero"):
        TGP_A(verbosity=0).run(problem, initial_point=[*point[:3], np.zeros(3), *point[4:]])
    manifold = m.Product([m.Sphere(3)] * 4)
    ragged = by_hand(manifold, lambda *X: X[0][0], lambda *X: [*X[:3], np.zeros(2)])
    with pytest.raises(ValueError, match=r"gradient has shape \(2,\), but \(3,\) is needed"):
        TGP_A(verbosity=0).run(ragged)


def test_factors_that_are_not_alike_stay_apart():
    class Own(m.Sphere):
        def retraction(self, point, tangent_vector):
            return self.exp(point, tangent_vector)

    assert not has_like_factors(m.Product([Own(3)] * 5))
    assert not has_like_factors(m.Product([m.Sphere(n) for n in range(2, 8)]))
    assert not has_like_factors(m.Product([m.Sphere(1000)] * 4))
    product = m.Product([m.Sphere(3)] * 8)
    point = [x.astype(np.float32 if i % 2 else float) for i, x in enumerate(product.random_point())]
    stacks = Stacking(product, point).stack(point, "point")
    assert [stack.dtype for stack in stacks] == [np.float64, np.float32]


def as_mixed_types(parts):
    torch = pytest.importorskip("torch")
    return [parts[0], parts[1].tolist(), *(torch.tensor(v, requires_grad=True) for v in parts[2:])]


@pytest.mark.parametrize("form", [tuple, as_mixed_types])
@pytest.mark.parametrize("source", ["preconditioner", "riemannian_gradient", "riemannian_hessian"])
def test_any_sequence_of_factors_is_accepted(form, source, rng):
    reference, expected = nearest_problem(rng, [m.Euclidean(3)] * 4)
    wrap = pymanopt.function.numpy(reference.manifold)
    gradient = reference.euclidean_gradient
    functions = {
        "preconditioner": lambda point, tangent: form(0.5 * tangent),
        "riemannian_gradient": wrap(lambda *X: form(gradient(X))),
        "riemannian_hessian": wrap(lambda *a: form([2 * v for v in a[4:]])),
    }
    given = {"riemannian_gradient": wrap(lambda *X: gradient(X)), source: functions[source]}
    problem = pymanopt.Problem(reference.manifold, wrap(lambda *X: reference.cost(X)), **given)
    result = TGP_Newton(verbosity=0).run(problem, initial_point=np.zeros((4, 3)))
    assert_close(result.point, expected)


def test_one_array_from_the_preconditioner_on_spheres(rng):
    problem, expected = nearest_problem(rng, [m.Sphere(3)] * 4)
    optimizer = TGP_LBFGS(scaling=lambda point, tangent: np.array(tangent), verbosity=0)
    assert_close(optimizer.run(problem).point, expected)


@pytest.mark.filterwarnings("ignore:initial_point is not on the manifold")
@pytest.mark.parametrize("factor", FACTORS, ids=str)
def test_a_start_whose_factors_differ_in_scale(factor):
    product = m.Product([factor] * 4)
    start = [x * s for x, s in zip(product.random_point(), [1, 1e-30, 1e-9, 0.5], strict=True)]
    optimizer = TGP_A(max_iterations=0, verbosity=0)
    first = by_autograd(product, lambda *X: anp.real(X[0]).sum())
    whole = optimizer.run(first, initial_point=start)
    problem = by_autograd(factor, lambda x: anp.real(x).sum())
    assert_close(whole.point, [optimizer.run(problem, initial_point=x).point for x in start])
