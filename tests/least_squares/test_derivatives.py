"""Jacobians from autodiff and from the user, and the problem in the hands of other optimizers."""

import importlib

import numpy as np
import pymanopt
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient, NelderMead, SteepestDescent, TrustRegions

from pymanopt_tgp import (
    TGP_LBFGS,
    AugmentedLagrangian,
    Box,
    RiemannianLBFGS,
    Status,
    Terms,
    TGP_Newton,
    diagnose,
    least_squares_problem,
)
from tests.least_squares.cases import (
    BEST,
    DATA,
    LOSSES,
    OUTLYING,
    START,
    TIMES,
    by_scipy,
    counted,
    decay,
    fit,
    misfit,
    ring,
    solve,
)
from tests.zoo import nearest_rotation

MODULES = {"autograd": "autograd.numpy", "jax": "jax.numpy", "pytorch": "torch"}


@pytest.fixture(params=MODULES)
def library(request):
    """The array functions, the decorator, and the conversion of data."""
    pytest.importorskip(MODULES[request.param])
    xp = importlib.import_module(MODULES[request.param])
    convert = xp.from_numpy if request.param == "pytorch" else np.asarray
    return xp, getattr(pymanopt.function, request.param), convert


@pytest.mark.parametrize("loss", LOSSES)
def test_autodiff_serves_tgp_lm_and_the_problems_gradient(library, loss):
    xp, decorator, convert = library
    times, data, manifold = convert(TIMES), convert(OUTLYING), m.Euclidean(3)
    residuals = decorator(manifold)(lambda b: b[0] * xp.exp(-b[1] * times) + b[2] - data)
    options = {"loss": loss, "f_scale": 0.3}
    result = fit(residuals, START, **options)
    assert_allclose(result.point, by_scipy(lambda b: decay(b) - OUTLYING, START, **options).x, 1e-6)
    assert result.cost_evaluations < 3.5 * result.gradient_evaluations
    plain = least_squares_problem(manifold, lambda b: decay(b) - OUTLYING, **options)
    traced = least_squares_problem(manifold, residuals, **options)
    assert_allclose(traced.cost(START), plain.cost(START))
    assert_allclose(traced.euclidean_gradient(START), plain.euclidean_gradient(START), rtol=1e-7)


def test_autodiff_of_complex_terms_on_a_product(library, rng):
    _, decorator, convert = library
    i, j = ring(rng, 60)
    phases = np.exp(2j * np.pi * rng.random(60))
    seen = 2 * phases[i] * phases[j].conj() + 0.1 * rng.standard_normal(len(i))
    manifold, start = m.Product([m.ComplexCircle(60), m.Euclidean(1)]), [phases, np.ones(1)]

    def problem(data, decorate):
        function = decorate(lambda a, b, gain: gain * a / b - data)
        terms = Terms(function, lambda z, gain: (z[i], z[j], np.broadcast_to(gain, len(i))))
        return least_squares_problem(manifold, terms, loss="soft_l1", f_scale=0.1)

    traced, plain = problem(convert(seen), decorator(manifold)), problem(seen, lambda f: f)
    assert_allclose(solve(traced, start).cost, solve(plain, start).cost, rtol=1e-8)
    pairs = zip(traced.riemannian_gradient(start), plain.riemannian_gradient(start), strict=True)
    for found, expected in pairs:
        assert_allclose(found, expected, atol=1e-7)


def test_autodiff_beside_numpy_and_a_list_of_numbers(library):
    _, decorator, _ = library
    manifold = m.Product([m.Sphere(2), m.Euclidean(1)])
    parts = [decorator(manifold)(lambda x, y: [x[0] - 3, x[1] - 4]), lambda x, y: y - x[0]]
    result = solve(
        least_squares_problem(manifold, parts), [np.array([1.0, 0]), np.ones(1)], jit=True
    )
    assert_allclose(np.concatenate(result.point), [0.6, 0.8, 0.6], rtol=1e-6)


def jacobian_of_decay(b):
    falling = np.exp(-b[1] * TIMES)
    return np.column_stack([falling, -b[0] * TIMES * falling, np.ones(40)])


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csc_matrix, np.ndarray.tolist])
def test_a_given_jacobian_is_used_within_the_bounds(kind):
    residuals, calls = counted(misfit)
    result = fit(residuals, START, Box(0, np.inf, 3), jacobian=lambda b: kind(jacobian_of_decay(b)))
    assert_allclose(result.point, BEST, rtol=1e-6)
    assert len(calls) < 2 * result.iterations + 6
    assert np.min(calls) >= 0


def test_a_given_jacobian_on_like_factors_with_complex_residuals(rng):
    manifold = m.Product([m.Sphere(2), m.Euclidean(1)] * 4)
    truth = manifold.random_point()
    A = rng.standard_normal((20, 12)) + 1j * rng.standard_normal((20, 12))
    start = [x if len(x) == 2 else x + 1 for x in truth]
    residuals, calls = counted(lambda *x: A @ (np.concatenate(x) - np.concatenate(truth)))
    result = fit(residuals, start, manifold, jacobian=lambda *x: A)
    assert_allclose(np.concatenate(result.point), np.concatenate(truth), atol=1e-10)
    assert len(calls) < 24


@pytest.mark.parametrize("factors", [[1, -1, 1], [1, 1, 0], [1.01, 1, 1]])
@pytest.mark.parametrize("start", [START, np.array([0.0, 1, 0])])
def test_a_wrong_jacobian_gets_a_warning_and_no_wrong_answer(factors, start):
    with pytest.warns(UserWarning, match="jacobian disagrees with differences"):
        result = fit(misfit, start, jacobian=lambda b: jacobian_of_decay(b) * factors)
    assert_allclose(result.point, BEST, rtol=1e-6)


def test_a_wrong_sparse_jacobian_is_not_called_converged(rng):
    A = scipy.sparse.vstack([scipy.sparse.identity(100)] * 2).tocsr()
    b, weights = rng.standard_normal(200), scipy.sparse.diags(np.linspace(1, 1.2, 200))
    problem = least_squares_problem(
        m.Euclidean(100), lambda x: A @ x - b, jacobian=lambda x: weights @ A
    )
    with pytest.warns(UserWarning, match="jacobian disagrees"):
        assert solve(problem, np.zeros(100)).status is Status.WRONG_GRADIENT


def test_autodiff_that_misses_a_dependence_gets_a_warning():
    torch = pytest.importorskip("torch")
    residuals = pymanopt.function.pytorch(m.Euclidean(2))(
        lambda x: x + x.detach() ** 3 - torch.ones(2) * 10
    )
    with pytest.warns(UserWarning, match="from autodiff disagrees"):
        assert_allclose(fit(residuals, np.ones(2)).point, [2, 2])


OPTIMIZERS = [
    TGP_LBFGS,
    TGP_Newton,
    RiemannianLBFGS,
    SteepestDescent,
    ConjugateGradient,
    TrustRegions,
]


@pytest.mark.parametrize("make", OPTIMIZERS)
def test_other_optimizers_take_the_problem_on_a_product(make, rng):
    target = np.eye(3) + 0.2 * rng.standard_normal((3, 3))
    manifold = m.Product([m.SpecialOrthogonalGroup(3), m.Euclidean(2)])
    problem = least_squares_problem(manifold, [lambda R, t: R - target, lambda R, t: t - R[0, :2]])
    R, t = make(verbosity=0).run(problem, initial_point=[np.eye(3), np.zeros(2)]).point
    assert_allclose(R, nearest_rotation(target), atol=1e-4)
    assert_allclose(t, R[0, :2], atol=1e-4)


@pytest.mark.parametrize("make", [TGP_LBFGS, TGP_Newton, ConjugateGradient, TrustRegions])
def test_other_optimizers_take_the_problem_on_fixed_rank(make, rng):
    A = rng.standard_normal((4, 1)) @ rng.standard_normal((1, 3)) + 0.1 * rng.standard_normal(
        (4, 3)
    )
    problem = least_squares_problem(m.FixedRankEmbedded(4, 3, 1), lambda u, s, vt: u * s @ vt - A)
    result = make(verbosity=0).run(problem)
    assert_allclose(2 * result.cost, np.sum(np.linalg.svd(A)[1][1:] ** 2), rtol=1e-6)


@pytest.mark.parametrize("jacobian", [None, jacobian_of_decay])
@pytest.mark.parametrize("make", [TGP_LBFGS, TGP_Newton])
def test_other_optimizers_stay_within_the_bounds(make, jacobian):
    residuals, calls = counted(misfit)
    problem = least_squares_problem(
        Box(0, [9, 1.1, 9]), residuals, jacobian=jacobian, loss="soft_l1"
    )
    result = make(verbosity=0).run(problem, initial_point=START)
    expected = by_scipy(misfit, START + 0.01, bounds=(0, [9, 1.1, 9]), loss="soft_l1")
    assert result.converged
    assert_allclose(result.point, expected.x, rtol=1e-5)
    assert 0 <= np.min(calls) <= np.max(calls, axis=0)[1] <= 1.1


def test_nelder_mead_takes_the_problem():
    problem = least_squares_problem(m.Euclidean(2), lambda x: x - [1, 2])
    assert_allclose(NelderMead(verbosity=0).run(problem).point, [1, 2], atol=1e-3)


def test_constraints_and_diagnose_take_the_problem():
    target = np.array([1.0, 2.0, -2.0])
    problem = least_squares_problem(m.Sphere(3), lambda x: x - target)
    nonnegative = lambda x: -x, lambda x, weights: -weights
    result = AugmentedLagrangian(inequalities=nonnegative, verbosity=0).run(problem)
    assert_allclose(result.point, np.array([1, 2, 0]) / 5**0.5, atol=1e-6)
    found = diagnose(problem, target / 3)
    assert found.gradient_norm < 1e-8
    assert found.gradient_error < 1e-6
    assert found.hessian_error is None
    assert found.lowest_curvature == pytest.approx(3, rel=1e-4)


def test_constraints_on_a_box_beside_a_rotation():
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    manifold = m.Product([m.SpecialOrthogonalGroup(2), Box(0, 1, shape=3)])
    problem = least_squares_problem(manifold, lambda R, p: np.append(R - turn, p - [0.1, 0.3, -1]))
    total = lambda R, p: p.sum() - 1, lambda R, p, weight: [0 * R, weight * np.ones(3)]
    optimizer = AugmentedLagrangian(equalities=total, verbosity=0)
    result = optimizer.run(problem, initial_point=[np.eye(2), np.zeros(3)])
    assert result.converged
    assert_allclose(result.point[0], turn, atol=1e-6)
    assert_allclose(result.point[1], [0.4, 0.6, 0], atol=1e-6)


def test_the_differenced_gradient_is_accurate_at_an_entry_of_any_size():
    problem = least_squares_problem(m.Euclidean(3), lambda b: decay(b) - DATA)
    for background in 10.0 ** np.arange(-20, 0):
        b = np.array([1, 1, background])
        slope = np.sum(decay(b) - DATA)
        assert problem.euclidean_gradient(b)[2] == pytest.approx(slope, rel=1e-7)


def test_differences_stand_in_where_autodiff_is_not_finite():
    space = m.Euclidean(2)
    power = pymanopt.function.autograd(space)(lambda b: (b[0] * TIMES) ** b[1] - TIMES**0.5)
    with pytest.warns(UserWarning, match="autodiff is not finite at the initial point"):
        result = solve(least_squares_problem(space, power), np.array([0.7, 0.7]))
    assert result.converged
    assert_allclose(result.point, [1, 0.5])
