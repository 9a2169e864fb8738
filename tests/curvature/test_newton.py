"""`TGP_Newton`, and the Hessian products under it."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from autograd.extend import defvjp, primitive
from pymanopt import manifolds as m
from pymanopt.optimizers import TrustRegions

from benchmarks.problems import families, poses
from pymanopt_tgp import GeneralizedStiefel, MatrixScaling, TGP_Newton, compare, fused_problem
from pymanopt_tgp.evaluation.equilibration import Equilibration
from pymanopt_tgp.evaluation.hessians import exact_hessian
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.registry import geometry_of
from tests.geometry.test_other_manifolds import C
from tests.helpers import (
    by_autograd,
    by_hand,
    flat_start,
    gaussian_like,
    quiet,
    ray,
    ray_with,
    unit,
)
from tests.zoo import ZOO

newton = quiet(TGP_Newton, log_verbosity=1)
D = np.arange(1.0, 11)
MANIFOLDS = {name: manifold for name, (manifold, _) in ZOO.items()} | {
    "SPD": m.SymmetricPositiveDefinite(3, k=2),
    "HPD": m.HermitianPositiveDefinite(3),
    "Special HPD": m.SpecialHermitianPositiveDefinite(3),
    "Positive": m.Positive(2, 3),
    "Ball": m.PoincareBall(3),
    "PSD": m.PSDFixedRank(4, 2),
    "Generalized": GeneralizedStiefel(3, 2, C),
    "Mixed": m.Product([m.SymmetricPositiveDefinite(2), m.SpecialOrthogonalGroup(3)]),
}


@pytest.mark.parametrize("manifold", MANIFOLDS.values(), ids=MANIFOLDS.keys())
def test_products_give_the_second_derivative_along_the_curve(manifold, rng):
    """Our steps are second-order retractions, so that derivative is the Hessian's."""
    start = manifold.random_point()
    targets = gaussian_like(rng, start if isinstance(start, list) else [start])

    def squared(X, B):
        if isinstance(manifold, m.Grassmann | m.ComplexGrassmann):
            X, B = (anp.matmul(A, anp.conj(anp.swapaxes(A, -1, -2))) for A in (X, B))
        return anp.sum(anp.real((X - B) * anp.conj(X - B)) ** 2)

    problem = by_autograd(manifold, lambda *point: sum(map(squared, point, targets)))
    geometry = geometry_of(manifold)
    objective = Objective(problem, geometry, np.inf, np.inf)
    objective.keep_euclidean_gradient()
    at = objective.first_iterate(start)
    X, V = at.point, geometry.gradient(at.point, gaussian_like(rng, at.point))
    h = 1e-3 / geometry.norm(X, V)
    ends = [geometry.move(X, V, tau) for tau in (h, -h)]
    if isinstance(manifold, m.PoincareBall):  # There our steps are straight, and of first order.
        ends = [manifold.exp(X, geometry.to_native(X, V) * tau) for tau in (h, -h)]
    ahead, behind = map(problem.cost, ends)
    differences = Equilibration(objective).differences
    products = [exact_hessian(objective, at), differences(at, at.euclidean_gradient)]
    for product in products + [differences(at)] * geometry.has_nearest_point:
        found = geometry.inner(X, V, product(V))
        assert found == pytest.approx((ahead - 2 * at.cost + behind) / h**2, rel=1e-3)


@pytest.mark.parametrize("kind", ["euclidean_hessian", "riemannian_hessian"])
def test_the_users_hessian_wins_over_autodiff_and_is_counted(kind):
    manifold, calls = m.Sphere(10), []

    @pymanopt.function.numpy(manifold)
    def product(x, v):
        calls.append(None)
        bent = manifold.projection(x, 2 * D * v - 2 * (x @ (D * x)) * v)
        return bent if kind == "riemannian_hessian" else 2 * D * v

    cost = pymanopt.function.autograd(manifold)(lambda x: anp.sum(D * x * x))
    problem = pymanopt.Problem(manifold, cost, **{kind: product})
    result = newton(min_gradient_norm=1e-13).run(problem, initial_point=flat_start(10))
    assert result.converged and result.iterations < 10
    assert result.hessian_evaluations == len(calls) > 0


def test_a_users_hessian_on_a_product_with_rotations_gets_ambient_vectors(rng):
    instance = poses.pose_graph(poses.wander(rng, 12, 3, 3))
    ours = newton(min_gradient_norm=1e-8).run(instance.problem(), initial_point=instance.start)
    theirs = TrustRegions(verbosity=0).run(instance.problem("qr"), initial_point=instance.start)
    assert ours.converged and ours.iterations < 15
    assert ours.cost == pytest.approx(theirs.cost)


def test_an_error_in_the_users_hessian_is_raised():
    with pytest.raises(ValueError, match=r"Hessian has shape \(3,\)"):
        newton().run(ray_with(euclidean_hessian=lambda x, v: v[:3]))


@pytest.mark.parametrize("backend", ["autograd", "jax", "pytorch"])
def test_autodiff_gives_the_products(backend, rng):
    xp = (
        anp
        if backend == "autograd"
        else pytest.importorskip({"jax": "jax.numpy"}.get(backend, "torch"))
    )
    manifold = m.Product([m.ComplexGrassmann(5, 2), m.Euclidean(2)])
    root = gaussian_like(rng, np.empty((5, 5), complex))
    A = root @ root.conj().T
    data = A if xp is anp else xp.asarray(A)

    @getattr(pymanopt.function, backend)(manifold)
    def cost(X, y):
        return xp.real(xp.sum(xp.conj(X) * (data @ X))) + xp.sum((y - 1) ** 2)

    [[run]] = compare([newton()], pymanopt.Problem(manifold, cost), verbose=False).runs.values()
    assert run.cost == pytest.approx(np.linalg.eigvalsh(A)[:2].sum())
    assert run.result.iterations < 20
    assert run.hessian_evaluations == run.result.hessian_evaluations > run.result.iterations
    assert run.cost_evaluations == run.result.cost_evaluations


def test_differences_stand_in_for_a_missing_second_derivative():
    doubled = primitive(lambda x: 2 * D * x)
    quadratic = primitive(lambda x: x @ (D * x))
    defvjp(quadratic, lambda value, x: lambda seed: seed * doubled(x))
    for problem in (by_autograd(m.Sphere(10), lambda x: quadratic(x)), ray(10)):
        result = newton(min_gradient_norm=1e-12).run(problem)
        assert (result.converged, result.hessian_evaluations) == (True, 0)
        assert result.iterations < 12


def test_negative_curvature_is_followed():
    result = newton().run(ray(10), initial_point=unit(np.eye(10)[-1] + 1e-5))
    assert result.cost == pytest.approx(1)
    assert result.log["iterations"]["step_size"][1] > 0.1


def test_the_null_space_of_a_symmetry(rng):
    instance = poses.rotation_averaging(poses.wander(rng, 60, 3, 40))
    optimizer = newton(min_gradient_norm=1e-9, scaling=lambda R, v: v)
    result = optimizer.run(instance.problem(), initial_point=instance.start)
    assert result.converged and result.iterations < 12


def test_a_preconditioner_saves_products():
    d = np.logspace(0, 4, 200)

    def jacobi(x, v):
        return v / d

    def solve(problem_options, **options):
        manifold = m.Euclidean(200)
        problem = by_hand(
            manifold,
            lambda x: x @ (d * x),
            lambda x: 2 * d * x,
            euclidean_hessian=lambda x, v: 2 * d * v,
            **problem_options,
        )
        return newton(seed=0, **options).run(problem).hessian_evaluations

    counts = solve({"preconditioner": jacobi}), solve({}, scaling=MatrixScaling(np.diag(1 / d)))
    assert max(counts) < 15 < solve({}, scaling=lambda x, v: v) / 10


def test_the_keywords_of_trust_regions():
    problem = ray_with(30, euclidean_hessian=lambda x, v: 2 * np.arange(1, 31) * v)
    near = unit(np.eye(30)[0] + 1e-2)

    def first_step(options, **run_options):
        return newton(max_iterations=1, **options).run(problem, initial_point=near, **run_options)

    assert first_step({}, maxinner=1).hessian_evaluations == 1
    assert first_step({}, mininner=12).hessian_evaluations == 12
    assert first_step({"kappa": 1e-4}).hessian_evaluations > 2 * first_step({}).hessian_evaluations
    assert first_step({}, Delta0=1e-3).step_size == pytest.approx(1e-3)
    lengths = newton().run(problem, Delta_bar=0.1).log["iterations"]["step_size"]
    assert max(lengths) == pytest.approx(0.1)
    slow, fast = (
        newton(theta=t, min_gradient_norm=1e-13).run(problem, initial_point=near) for t in (0, 1)
    )
    assert fast.iterations < slow.iterations / 1.5
    for name in ("kappa", "theta"):
        with pytest.raises(ValueError, match=name):
            TGP_Newton(**{name: -1})
    with pytest.raises(ValueError, match="Delta0"):
        newton().run(problem, Delta0=0)


def test_a_linear_cost():
    result = newton().run(fused_problem(m.Sphere(3), lambda x: (x[0], np.eye(3)[0])))
    assert (result.converged, result.cost) == (True, pytest.approx(-1))


def test_differences_on_a_nearly_dependent_basis(rng):
    """A quartic in X X', as in Hartree-Fock. Its rounding errors grow with the condition of B."""
    L = families.rotation(rng, 20) * np.geomspace(1, 1e-4, 20) @ families.rotation(rng, 20)
    terms = L @ np.array([families.gaussian_symmetric(rng, 20) for _ in range(5)]) @ L.T
    manifold = GeneralizedStiefel(20, 3, L @ L.T)
    problem = by_autograd(manifold, lambda X: anp.sum(anp.tensordot(terms, X @ X.T) ** 2))
    objective = Objective(problem, geometry_of(manifold), np.inf, np.inf)
    objective.keep_euclidean_gradient()
    at = objective.first_iterate(manifold.random_point())
    exact = exact_hessian(objective, at)(at.gradient)
    found = Equilibration(objective).differences(at)(at.gradient)
    assert np.linalg.norm(found - exact) < 1e-4 * np.linalg.norm(exact)
