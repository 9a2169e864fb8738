"""A run ends CONVERGED or PRECISION_LIMIT only where a Newton step would gain nothing."""

import dataclasses
import functools

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds as m

from benchmarks.problems.nonconvex import bundle_adjustment
from pymanopt_tgp import (
    TGP_A,
    TGP_F,
    TGP_LBFGS,
    RiemannianLBFGS,
    Status,
    TGP_Newton,
    fused_problem,
    paper_variant,
)
from tests.helpers import PROJECTING, SEARCHING, by_autograd, over, over_families, quiet, sym

SECOND_ORDER = [quiet(TGP_LBFGS), quiet(TGP_Newton), quiet(RiemannianLBFGS)]
FINISHED = (Status.CONVERGED, Status.PRECISION_LIMIT)
TIMES = np.linspace(1, 2, 100)


def peak_cost(amplitude, numpy=anp, array=np.asarray):
    """Least squares for the height, centre and width of a bell curve."""
    times, samples = (
        array(TIMES),
        array(1.2 * amplitude * np.exp(-(((TIMES - 1.4) / 0.11) ** 2) / 2)),
    )
    return lambda x: ((x[0] * numpy.exp(-(((times - x[1]) / x[2]) ** 2) / 2) - samples) ** 2).sum()


def peak(amplitude, scale=1.0, offset=0.0):
    cost = peak_cost(amplitude)
    return by_autograd(m.Euclidean(3), lambda x: scale * (cost(x) + offset * amplitude**2))


def assert_is_the_peak(result, amplitude):
    assert result.converged
    np.testing.assert_allclose(np.abs(result.point), [1.2 * amplitude, 1.4, 0.11], rtol=1e-4)


@over(SECOND_ORDER)
@pytest.mark.parametrize("amplitude", [1e-4, 1e-5, 1e-8, 1e8])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e12, 0), (1e-12, 0), (1, 1e4)])
def test_an_amplitude_beside_a_position(make, amplitude, scale, offset):
    start = [1.5 * amplitude, 1.6, 0.2]
    assert_is_the_peak(make().run(peak(amplitude, scale, offset), initial_point=start), amplitude)


@over([*SEARCHING, quiet(TGP_F, step_size=0.02)])
@pytest.mark.parametrize("amplitude", [1e-4, 1e-8])
def test_no_preset_converges_at_the_wrong_width(make, amplitude):
    start = [1.5 * amplitude, 1.6, 0.2]
    result = make(max_iterations=150).run(peak(amplitude), initial_point=start)
    if result.converged:
        assert_is_the_peak(result, amplitude)
    elif make.func is not TGP_F:
        assert result.status is Status.MAX_ITERATIONS


@pytest.mark.parametrize("backend", ["jax", "pytorch"])
def test_mixed_units_with_other_backends(backend):
    manifold = m.Euclidean(3)
    if backend == "jax":
        cost = peak_cost(1e-5, pytest.importorskip("jax.numpy"))
    else:
        torch = pytest.importorskip("torch")
        cost = peak_cost(1e-5, torch, torch.tensor)
    problem = pymanopt.Problem(manifold, getattr(pymanopt.function, backend)(manifold)(cost))
    assert_is_the_peak(TGP_LBFGS(verbosity=0).run(problem, initial_point=[1.5e-5, 1.6, 0.2]), 1e-5)


@over(SECOND_ORDER)
@pytest.mark.parametrize("unit", [1e9, 1e-9, 1e12])
@pytest.mark.parametrize("seed", range(2))
def test_a_weibull_likelihood(make, unit, seed):
    data = np.random.default_rng(seed).weibull(1.7, 200)
    logs = np.log(data)
    shape = scipy.optimize.brentq(
        lambda k: data**k @ logs / sum(data**k) - 1 / k - logs.mean(), 1, 3
    )

    def cost(x):
        ratios = unit * data / x[0]
        return anp.sum(ratios ** x[1] - anp.log(x[1] / x[0]) - (x[1] - 1) * anp.log(ratios))

    result = make().run(by_autograd(m.Euclidean(2), cost), initial_point=[1.5 * unit, 1.0])
    assert result.converged
    expected = unit * np.mean(data**shape) ** (1 / shape), shape
    np.testing.assert_allclose(result.point, expected, rtol=1e-4)


def least_squares(residuals, size):
    return by_autograd(m.Euclidean(size), lambda x: anp.sum(residuals(x) ** 2))


def rational_fit(rng):
    """A ratio of polynomials in a temperature up to 850, as in HAHN1LS."""
    t, truth = np.linspace(20, 850, 60), np.array([1.0, -0.12, 4e-3, -6e-3, 2.4e-4])

    def model(x):
        return (x[0] + x[1] * t + x[2] * t**2) / (1 + x[3] * t + x[4] * t**2)

    samples = model(truth) + 0.08 * rng.standard_normal(len(t))
    return lambda x: model(x) - samples, truth, truth * [3, 2, 1.5, 0.5, 1.3]


def ageing_fit(rng):
    """A rate of 1e-8 times an exponential of a temperature, as in NELSONLS."""
    weeks, heat = np.repeat([1.0, 4, 16, 64], 4), np.tile([180.0, 225, 250, 275], 4)
    truth = np.array([2.6, 5.6e-9, -5.8e-2])

    def model(x):
        return x[0] - x[1] * weeks * anp.exp(-x[2] * heat)

    samples = model(truth) + 0.05 * rng.standard_normal(len(heat))
    return lambda x: model(x) - samples, truth, np.array([2, 1e-7, -0.045])


def chirp_fit(rng):
    """An amplitude and a phase that are polynomials in a position near 50, as in VIBRBEAM."""
    t, truth = np.linspace(39, 54, 30), np.array([2.0, -0.02, 0.3, 0.1, 2e-3, -1e-5])

    def model(x):
        return (x[0] + x[1] * t) * anp.cos(x[2] + x[3] * t + x[4] * t**2 + x[5] * t**3)

    samples = model(truth) + 0.05 * rng.standard_normal(len(t))
    return lambda x: model(x) - samples, truth, truth * [1.3, 1, 0.5, 1.03, 1, 1]


@functools.cache
def least_sum_of_squares(build, seed):
    """MINPACK's Levenberg-Marquardt method starts at the parameters that made the data."""
    residuals, truth, _ = build(np.random.default_rng(seed))
    reference = scipy.optimize.least_squares(
        residuals, truth, autograd.jacobian(residuals), method="lm", x_scale="jac", ftol=1e-14
    )
    return 2 * reference.cost


@over(SECOND_ORDER[:2])
@pytest.mark.parametrize("build", [rational_fit, ageing_fit, chirp_fit])
@pytest.mark.parametrize("tolerance", [None, 0])
@pytest.mark.parametrize("seed", range(4))
def test_fits_with_curvature_over_many_decades(make, build, tolerance, seed):
    residuals, truth, start = build(np.random.default_rng(seed))
    result = make(min_gradient_norm=tolerance).run(
        least_squares(residuals, len(truth)), initial_point=start
    )
    assert result.status in FINISHED
    assert result.cost == pytest.approx(least_sum_of_squares(build, seed), rel=1e-6)


@over(SEARCHING)
def test_unknowns_on_a_plateau_do_not_hide_the_gain_in_another(make):
    problem = by_autograd(
        m.Euclidean(3), lambda x: (x[0] / 1e9 - 1) ** 2 + (1 + x[1] * anp.exp(-200 * x[2])) ** 2
    )
    result = make().run(problem, initial_point=[2e9, 1e-10, 0.3])
    assert result.point[0] == pytest.approx(1e9, rel=1e-3)


def linear_fit(rng, n, units, noise):
    M = rng.standard_normal((2 * n, n)) / np.sqrt(2 * n)
    b = M @ rng.uniform(1, 2, n) + noise * rng.standard_normal(2 * n)

    def value_and_gradient(x):
        residual = M @ (x / units) - b
        return residual @ residual, 2 * (residual @ M) / units

    return fused_problem(m.Euclidean(n), value_and_gradient), np.linalg.lstsq(M, b, rcond=None)[0]


@over(SECOND_ORDER[:2])
@given(st.sampled_from([2, 8, 60]), st.sampled_from([0, 0.1]), st.integers(0, 99))
def test_half_of_the_unknowns_in_large_units(make, n, noise, seed):
    units = np.where(np.arange(n) % 2, 1e8, 1.0)
    problem, solution = linear_fit(np.random.default_rng(seed), n, units, noise)
    result = make().run(problem, initial_point=np.zeros(n))
    assert result.converged
    np.testing.assert_allclose(result.point / units, solution, atol=1e-4)


@over(SECOND_ORDER)
def test_a_factor_of_a_product_in_large_units(make):
    d = np.arange(1.0, 6)
    problem = by_autograd(
        m.Product([m.Sphere(5), m.Euclidean(2)]),
        lambda x, y: anp.sum(d * x * x) + anp.sum((y / 1e9 - 3 * x[0] ** 2) ** 2),
    )
    result = make(seed=0).run(problem)
    assert result.converged
    np.testing.assert_allclose(result.point[1], 3e9, rtol=1e-4)


@over(SEARCHING)
def test_an_ill_conditioned_cost_in_small_units_on_a_sphere(make):
    d = 1e-12 * np.array([1, 2, 3, 1e9])
    result = make(seed=0).run(fused_problem(m.Sphere(4), lambda x: (x @ (d * x), 2 * d * x)))
    assert result.converged
    assert abs(result.point[0]) == pytest.approx(1, abs=1e-6)


@over(PROJECTING)
@pytest.mark.parametrize("scale", [1e-6, 1e-9])
def test_a_start_that_is_far_larger_than_the_data(make, scale, rng):
    B = rng.standard_normal((12, 8))
    A = scale * B @ B.T
    problem = fused_problem(
        m.Euclidean(12, 2), lambda Y: (np.sum((Y @ Y.T - A) ** 2), 4 * (Y @ Y.T - A) @ Y)
    )
    result = make(seed=0).run(problem)
    assert result.converged
    assert result.cost / np.sum(np.linalg.eigvalsh(A)[:-2] ** 2) == pytest.approx(1, abs=1e-6)


def quartic(rng):
    M, center = rng.standard_normal((60, 40)) / 8, rng.standard_normal(40)
    return by_autograd(m.Euclidean(40), lambda x: anp.sum((M @ (x - center)) ** 4))


def separable_classes(rng):
    M = rng.standard_normal((20, 5))
    M *= np.sign(M[:, :1])
    return by_autograd(m.Euclidean(5), lambda x: anp.sum(anp.logaddexp(0, -M @ x)))


def too_many_factors(rng):
    U = rng.standard_normal((12, 2))
    return by_autograd(m.Euclidean(12, 4), lambda X: anp.sum((X @ X.T - U @ U.T) ** 2))


def vanishing_entries(rng):
    return by_autograd(m.Positive(3, 1), lambda x: anp.sum(x**2))


@over(SECOND_ORDER[:2])
@pytest.mark.parametrize("build", [quartic, separable_classes, too_many_factors, vanishing_entries])
def test_a_singular_or_unattained_zero_converges_soon(make, build, rng):
    problem = build(rng)
    plain, result = (make(seed=0, min_gradient_norm=t).run(problem) for t in (1e-6, None))
    assert result.converged
    assert result.cost <= plain.cost < 1e-5
    assert result.gradient_evaluations < 2 * plain.gradient_evaluations + 400


@over_families
def test_the_check_adds_little_on_an_easy_problem(build, size, rng):
    problem = build(rng, *size).problem()
    absolute, default = (
        TGP_LBFGS(verbosity=0, seed=0, min_gradient_norm=t).run(problem) for t in (1e-6, None)
    )
    assert default.converged
    assert default.cost_evaluations <= 1.15 * absolute.cost_evaluations + 2


@over(SEARCHING)
def test_a_given_tolerance_that_is_met_is_not_questioned(make):
    result = make(min_gradient_norm=1e-6).run(peak(1e-8), initial_point=[1.5e-8, 1.6, 0.2])
    assert (result.status, result.iterations) == (Status.CONVERGED, 0)
    assert result.gradient_evaluations <= 4  # A Newton step would take more.


def test_a_variant_of_the_paper_goes_on_with_its_own_steps():
    weights = np.array([1.0, 1e-7])
    problem = by_autograd(m.Euclidean(2), lambda x: anp.sum(weights * (x - 1) ** 2) / 4)
    default, endless = (
        paper_variant("RGD", max_iterations=40, min_gradient_norm=t, verbosity=0, log_verbosity=1)
        .run(problem, initial_point=[0.0, 0.0])
        .log["iterations"]["point"]
        for t in (None, 0)
    )
    np.testing.assert_array_equal(default, endless)


def test_newton_steps_are_iterations_that_obey_the_limits():
    problem, start, seen = peak(1e-8), [1.5e-8, 1.6, 0.2], []
    full = TGP_A(verbosity=0, log_verbosity=1, callback=seen.append).run(
        problem, initial_point=start
    )
    rows = full.log["iterations"]
    assert "Newton, equilibrated" in rows["method"]
    assert [state.cost for state in seen] == rows["cost"][1:]
    for limit, status, count, most in [
        ({"max_iterations": 2}, Status.MAX_ITERATIONS, "iterations", 2),
        ({"max_cost_evaluations": 20}, Status.MAX_COST_EVALUATIONS, "cost_evaluations", 20),
        ({"callback": lambda state: True}, Status.CALLBACK, "iterations", 1),
    ]:
        result = TGP_A(verbosity=0, **limit).run(problem, initial_point=start)
        assert (result.status, getattr(result, count)) == (status, most)
        assert result.cost == pytest.approx(problem.cost(result.point), abs=0)


@over(SECOND_ORDER[:2])
@pytest.mark.parametrize("has_hessian", [True, False])
def test_a_scene_in_map_coordinates_ends_soon_after_its_answer(make, has_hessian):
    def run(seed, offset):
        scene = bundle_adjustment(np.random.default_rng(seed), cameras=8, points=40, offset=offset)
        scene = scene if has_hessian else dataclasses.replace(scene, hessian=None)
        result = make().run(scene.problem(), initial_point=scene.start)
        return result, result.gradient_evaluations + result.hessian_evaluations

    ratios = []
    for seed in range(12):
        (near, near_work), (far, far_work) = run(seed, 0.0), run(seed, 5e6)
        assert far.status in FINISHED
        assert far.cost == pytest.approx(near.cost, rel=1e-7)
        ratios.append(far_work / near_work)
    # By seed and by rounding, a single ratio lies between 1 and 4.
    assert np.exp(np.mean(np.log(ratios))) < 3


@over([make for make in SEARCHING if make.func is not TGP_Newton])
@pytest.mark.parametrize("condition", [4, 20, 100])
@pytest.mark.parametrize("seed", range(3))
def test_a_cost_with_a_warm_started_solver(make, condition, seed):
    d, y = np.geomspace(1, condition, 40), np.zeros(40)

    def value_and_gradient(x):
        residual = search = x - d * y
        for _ in range(5):
            if (squared := residual @ residual) < 1e-60:
                break
            step = squared / (search @ (d * search))
            y[:] += step * search
            residual = residual - step * d * search
            search = residual + (residual @ residual) / squared * search
        return -x @ y, -2 * y

    result = make(seed=seed).run(fused_problem(m.Sphere(40), value_and_gradient))
    assert result.status in FINISHED
    assert abs(result.point[0]) == pytest.approx(1, abs=1e-6)


@over(PROJECTING)
@pytest.mark.parametrize(("n", "scale"), [(3, 1), (10, 1), (10, 1e12), (10, 1e-12)])
@pytest.mark.parametrize("seed", range(2))
def test_the_nearest_semidefinite_matrix(make, n, scale, seed):
    A = sym(np.random.default_rng(seed).standard_normal((n, n)))
    problem = fused_problem(
        m.SymmetricPositiveDefinite(n),
        lambda X: (scale * np.sum((X - A) ** 2), 2 * scale * (X - A)),
    )
    result = make().run(problem, initial_point=np.eye(n))
    assert result.status in FINISHED
    infimum = np.sum(np.minimum(np.linalg.eigvalsh(A), 0) ** 2)
    assert result.cost / scale == pytest.approx(infimum, rel=1e-6)
    assert np.diag(np.linalg.cholesky(result.point)).min() > 0


@over(PROJECTING)
def test_minima_on_the_boundary_of_other_cones(make, rng):
    M, b = rng.standard_normal((30, 12)), rng.standard_normal(30)
    A = sym(rng.standard_normal((2, 4, 4)) + 1j * rng.standard_normal((2, 4, 4)))

    def value_and_gradient(x, X, y):
        residual = M @ x[:, 0] - b
        value = residual @ residual + np.sum(np.abs(X - A) ** 2) + (y - 1) @ (y - 1)
        return value, [2 * (residual @ M)[:, None], 2 * (X - A), 2 * (y - 1)]

    manifold = m.Product([m.Positive(12, 1), m.HermitianPositiveDefinite(4, k=2), m.Euclidean(2)])
    start = [np.ones((12, 1)), np.array([np.eye(4)] * 2), np.zeros(2)]
    result = make().run(fused_problem(manifold, value_and_gradient), initial_point=start)
    infimum = scipy.optimize.nnls(M, b)[1] ** 2 + np.sum(np.minimum(np.linalg.eigvalsh(A), 0) ** 2)
    assert result.status in FINISHED
    assert result.cost == pytest.approx(infimum, rel=1e-6)


@pytest.mark.parametrize("make", [TGP_LBFGS, TGP_Newton])
@pytest.mark.parametrize("seed", range(3))
def test_rough_newton_steps_do_not_replace_a_measured_scaling(make, seed):
    """The lowest mode of a chain. Steps without the sparse factor would need thousands."""
    n = 1500
    A = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n), format="csr")
    problem = fused_problem(m.Sphere(n), lambda x: (x @ (A @ x), 2 * (A @ x)))
    result = make(seed=seed, verbosity=0).run(problem)
    assert result.cost == pytest.approx(4 * np.sin(np.pi / (2 * n + 2)) ** 2, rel=1e-4)
    assert result.converged and result.gradient_evaluations < 500


@over(SEARCHING)
@pytest.mark.parametrize("manifold", [m.Euclidean(3), m.Sphere(3)], ids=str)
def test_a_gradient_that_is_always_zero_is_wrong_at_the_start(make, manifold):
    result = make().run(fused_problem(manifold, lambda x: (x[0], np.zeros(3))))
    assert (result.status, result.iterations) == (Status.WRONG_GRADIENT, 0)
