"""Unknowns in very different units: the answer and the status are those of like units."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from pymanopt import manifolds as m
from sklearn.datasets import load_wine

from pymanopt_tgp import (
    TGP_A,
    TGP_F,
    TGP_LBFGS,
    AugmentedLagrangian,
    BarzilaiBorwein,
    Box,
    Status,
    TGP_Newton,
    diagnose,
    fused_problem,
)
from tests.helpers import by_autograd, by_hand, over, quiet, unit

SECOND_ORDER = [quiet(TGP_LBFGS), quiet(TGP_Newton)]
FINISHED = Status.CONVERGED, Status.PRECISION_LIMIT
AXIS = unit([1.0, 2, 2])


def bowl(rng, units):
    """A convex function of z = x / units with its minimum at z = target, and its gradient."""
    size = len(units)
    target, root = rng.uniform(0.5, 2, size), rng.standard_normal((size + 2, size))
    H = root.T @ root / size + 0.3 * np.eye(size)

    def value_and_gradient(x):
        error = x.ravel() / units - target
        value = error @ H @ error / 2 + np.sum(error**4) / 4
        return 1 + value, ((H @ error + error**3) / units).reshape(x.shape)

    return value_and_gradient, target


def manifold_of(kind, units):
    if kind == "Box":
        return Box(0, units * np.where(np.arange(len(units)) % 2, 5, np.inf))
    return m.Euclidean(len(units)) if kind == "Euclidean" else m.Positive(len(units), 1)


@settings(max_examples=150)
@given(
    kind=st.sampled_from(["Euclidean", "Box", "Positive"]),
    setting=st.sampled_from(["alone", "product", "constrained"]),
    optimizer=st.sampled_from([TGP_LBFGS, TGP_Newton, TGP_A]),
    exponents=st.lists(st.integers(-9, 9), min_size=1, max_size=8),
    seed=st.integers(0, 10**6),
)
def test_the_answer_and_the_status_do_not_depend_on_the_units(
    kind, setting, optimizer, exponents, seed
):
    rng, units = np.random.default_rng(seed), 10.0 ** np.array(exponents)
    function, target = bowl(rng, units)
    manifold = manifold_of(kind, units)
    start = (units * rng.uniform(0.2, 3, len(units))).reshape(manifold.random_point().shape)
    solver, problem = optimizer(verbosity=0), fused_problem(manifold, function)
    if setting == "product":

        def with_sphere(x, y):
            value, gradient = function(x)
            return value - AXIS @ y, [gradient, -AXIS]

        problem = fused_problem(m.Product([manifold, m.Sphere(3)]), with_sphere)
        start = [start, unit(rng.standard_normal(3))]
    if setting == "constrained":
        # The multiplier is 1 at `answer`, where the constraint's gradient cancels that of the cost.
        answer = 0.7 * target
        slopes = -function(answer * units)[1]
        limit = (
            lambda x: np.array([slopes @ (x.ravel() - answer * units)]),
            lambda x, w: (w * slopes).reshape(x.shape),
        )
        solver, target = AugmentedLagrangian(optimizer(), inequalities=limit, verbosity=0), answer
    result = solver.run(problem, initial_point=start)
    found = result.point[0] if setting == "product" else result.point
    assert result.status is Status.CONVERGED
    np.testing.assert_allclose(found.ravel() / units, target, atol=1e-3)


def squares(residuals, size):
    return by_autograd(m.Euclidean(size), lambda x: anp.sum(residuals(x) ** 2))


def decay():
    t = 1e9 * np.arange(8)
    return squares(lambda x: x[1] * anp.exp(-x[0] * t) - 2000 * np.exp(-4e-10 * t), 2)


@over(SECOND_ORDER)
def test_a_rate_of_4e_10_beside_an_amplitude_of_2000(make):
    result = make().run(decay(), initial_point=[3e-10, 1500])
    assert result.converged
    np.testing.assert_allclose(result.point, [4e-10, 2000], rtol=1e-6)


def test_diagnose_sees_the_slope_of_an_amplitude_beside_a_tiny_rate():
    t = np.arange(8)
    best = scipy.optimize.minimize_scalar(
        lambda k: np.sum((1500 * np.exp(-k * t) - 2000 * np.exp(-0.4 * t)) ** 2),
        (0.1, 0.5),
        tol=1e-14,
    )
    assert "not stationary" in repr(diagnose(decay(), [best.x * 1e-9, 1500]))


@over(SECOND_ORDER)
@pytest.mark.parametrize("seed", range(12))
def test_the_first_step_does_not_throw_a_rate_of_4e_16_onto_its_plateau(make, seed):
    rng, t, truth = np.random.default_rng(seed), np.linspace(0, 1e16, 30), [1000, 2000, 4e-16]
    samples = truth[0] + truth[1] * np.exp(-truth[2] * t) + 100 * rng.standard_normal(30)

    def residuals(x):
        return x[0] + x[1] * anp.exp(-x[2] * t) - samples

    result = make().run(squares(residuals, 3), initial_point=truth * rng.uniform(0.8, 1.2, 3))
    reference = scipy.optimize.least_squares(lambda z: residuals(z * truth), np.ones(3))
    assert result.converged and result.cost == pytest.approx(2 * reference.cost, rel=1e-6)


@over(SECOND_ORDER)
@pytest.mark.parametrize("units", [[1, 1e5], [1e9, 1e9], [1e-9, 1e9]])
def test_a_positive_entry_that_starts_near_zero_is_raised(make, units):
    units = np.reshape(units, (2, 1))
    problem = by_autograd(m.Positive(2, 1), lambda u: anp.sum((u / units - 1) ** 2))
    result = make().run(problem, initial_point=units * [[1e-12], [0.5]])
    np.testing.assert_allclose(result.point / units, 1, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_factor_analysis_of_raw_data_does_not_converge_where_a_variance_should_rise(seed):
    S = np.cov(load_wine().data.T)

    def value_and_gradient(W, psi):
        C = W @ W.T + np.diag(psi.ravel())
        inverse = np.linalg.inv(C)
        M = inverse - inverse @ S @ inverse
        return np.linalg.slogdet(C)[1] + np.vdot(inverse, S), [2 * M @ W, np.diag(M)[:, None]]

    manifold = m.Product([m.Euclidean(13, 3), m.Positive(13, 1)])
    result = TGP_LBFGS(seed=seed, verbosity=0).run(fused_problem(manifold, value_and_gradient))
    assert result.status in FINISHED
    W, psi = result.point
    for raised in np.diag(np.diag(S))[:, :, None]:
        for share in (1e-2, 1e-4):
            assert value_and_gradient(W, psi + share * raised)[0] > result.cost - 1e-6


@pytest.mark.parametrize("u", [1e-9, 1, 1e9])
def test_a_constraint_on_a_box_in_one_small_or_large_unit(u):
    problem = by_autograd(Box(0, np.inf, 2), lambda x: anp.sum((x / u - 2) ** 2))
    optimizer = AugmentedLagrangian(inequalities=lambda x: anp.sum((x / u) ** 2) - 1, verbosity=0)
    result = optimizer.run(problem, initial_point=np.full(2, u / 2))
    assert result.converged and result.constraint_violation < 1e-7
    np.testing.assert_allclose(result.point / u, 0.5**0.5, rtol=1e-5)


@pytest.mark.parametrize("start", ["zeros", "ones", "random", "in units"])
@pytest.mark.parametrize("seed", range(4))
def test_nonnegative_least_squares_with_columns_in_different_units(start, seed):
    rng = np.random.default_rng(seed)
    A, units = rng.standard_normal((60, 40)), 10 ** rng.uniform(-6, 6, 40)
    b = A @ np.maximum(rng.standard_normal(40), 0) + seed % 2 * rng.standard_normal(60)
    problem = by_hand(
        Box(0, np.inf, 40),
        lambda x: np.sum((A @ (x / units) - b) ** 2),
        lambda x: 2 * (A @ (x / units) - b) @ A / units,
    )
    point = {"zeros": np.zeros(40), "ones": np.ones(40), "in units": units}.get(start)
    result = TGP_LBFGS(verbosity=0, seed=seed).run(problem, initial_point=point)
    assert result.status in FINISHED
    assert result.cost == pytest.approx(scipy.optimize.nnls(A, b)[1] ** 2, rel=1e-6, abs=1e-7)


def test_a_start_beyond_the_bound_of_a_small_entry_gets_its_warning():
    problem = by_autograd(Box(0, [1e-3, 1e9]), lambda x: anp.sum(x))
    with pytest.warns(UserWarning, match="not on the manifold"):
        TGP_LBFGS(verbosity=0).run(problem, initial_point=[50, 1e8])


def test_diagnose_judges_a_camera_in_the_units_of_its_unknowns(rng):
    cloud, truth = rng.uniform([-1, -1, 2], [1, 1, 6], (40, 3)), [3000, 1e-8, 0.1, 0.2, 0.3]

    def pixels(x):
        seen = cloud + x[2:]
        ideal = x[0] * seen[:, :2] / seen[:, 2:]
        return ideal * (1 + x[1] * anp.sum(ideal**2, axis=1, keepdims=True))

    measured = pixels(np.array(truth))
    report = " ".join(repr(diagnose(squares(lambda x: pixels(x) - measured, 5), truth)).split())
    assert "local minimum" in report and "flat" not in report and "Rescale" not in report
    assert "smallest for entry [1]" in report and "largest for entry [0]" in report


def test_diagnose_names_the_unknowns_of_a_flat_direction():
    problem = squares(lambda x: anp.array([x[0] / 1e6 - 1, x[1] + 1e5 * x[2] - 2, x[3] - 1]), 4)
    report = " ".join(repr(diagnose(problem, [1e6, 1, 1e-5, 1])).split())
    assert "flat directions" in report and "entry [1] and entry [2]" in report


@over(SECOND_ORDER)
@pytest.mark.parametrize("seed", range(3))
def test_an_entry_that_is_small_by_accident_costs_little(make, seed):
    rng = np.random.default_rng(seed)
    function, target = bowl(rng, np.ones(30))
    problem, start = fused_problem(m.Euclidean(30), function), rng.standard_normal(30)
    start[0] = 0
    plain = make().run(problem, initial_point=start)
    start[0] = 1e-9
    result = make().run(problem, initial_point=start)
    np.testing.assert_allclose(result.point, target, atol=1e-5)
    assert result.cost_evaluations <= plain.cost_evaluations + 3


@pytest.mark.parametrize("optimizer", [TGP_A, TGP_LBFGS])
def test_a_start_whose_entries_are_all_tiny_costs_about_as_much_as_zero(optimizer):
    """The largest entry has the least slope, which is a sign of units."""
    weights, target = np.linspace(1, 9, 8), np.array([1e-3, 1, -2, 1, 2, -1, 1, 2])
    problem = by_autograd(m.Euclidean(8), lambda x: anp.sum(weights * (x - target) ** 2))
    plain = optimizer(verbosity=0).run(problem, initial_point=np.zeros(8))
    for seed in range(8):
        start = 1e-30 * np.append(1, 0.02 * np.random.default_rng(seed).standard_normal(7))
        result = optimizer(verbosity=0).run(problem, initial_point=start)
        np.testing.assert_allclose(result.point, target, atol=1e-5)
        assert result.cost_evaluations <= 2 * plain.cost_evaluations


@pytest.mark.parametrize("start", [[0.2, 0.5, 0], [0.3, 0.6, 0], [0.2, 0.4, 0], [0.4, 0.5, 0]])
@pytest.mark.parametrize("units", [[1e-4, 1, 1e-4], [1e-6, 1e-4, 1e-2]])
def test_an_entry_that_starts_at_zero_gets_a_unit_that_fits(units, start):
    units = np.array(units)
    problem = fused_problem(
        m.Euclidean(3),
        lambda x: (scipy.optimize.rosen(x / units), scipy.optimize.rosen_der(x / units) / units),
    )
    result = TGP_A(verbosity=0).run(problem, initial_point=start * units)
    assert result.converged
    np.testing.assert_allclose(result.point, units, rtol=1e-3)
    assert result.cost_evaluations < 650


@pytest.mark.parametrize("tiny", [1e-9, 1e-8, 1e-6])
def test_an_entry_that_outgrows_its_unit_gets_a_new_one(tiny):
    """With its first unit, steepest descent takes thousands of evaluations, or never arrives."""
    target = np.array([1.0, 3.0])
    problem = squares(lambda x: anp.log(x / target) + 0.3 * anp.mean(anp.log(x / target)), 2)
    result = TGP_A(verbosity=0).run(problem, initial_point=[tiny, 2])
    np.testing.assert_allclose(result.point, target, rtol=1e-4)
    assert result.cost_evaluations < 1000


def test_a_rate_that_starts_far_too_small():
    """The start hides the unit of the second entry, since the cost sees only a product."""
    t = np.linspace(0, 800, 15)
    problem = squares(lambda x: x[0] * (1 - anp.exp(-x[1] * t)) - 240 * (1 - np.exp(-5e-4 * t)), 2)
    for tiny in (1e-9, 1e-10, 1e-11):
        result = TGP_LBFGS(verbosity=0).run(problem, initial_point=[500, tiny])
        np.testing.assert_allclose(result.point, [240, 5e-4], rtol=1e-4)


@over([*SECOND_ORDER, quiet(TGP_A)])
@pytest.mark.parametrize("is_riemannian", [False, True])
def test_the_user_sees_the_users_units(make, is_riemannian, rng):
    units = np.array([1e-4, 1, 1e3])
    function, target = bowl(rng, units)
    name = "riemannian_gradient" if is_riemannian else "euclidean_gradient"
    problem = by_hand(m.Euclidean(3), lambda x: function(x)[0], **{name: lambda x: function(x)[1]})
    states = []
    optimizer = make(min_gradient_norm=1e-3, callback=states.append, log_verbosity=1)
    result = optimizer.run(problem, initial_point=3 * units)
    rows = result.log["iterations"]
    norms = [np.linalg.norm(function(x)[1]) for x in rows["point"]]
    steps = np.linalg.norm(np.diff(rows["point"], axis=0), axis=1)
    np.testing.assert_allclose(rows["gradient_norm"], norms)
    np.testing.assert_allclose(rows["step_size"][1:], steps, rtol=1e-5)
    np.testing.assert_allclose([state.gradient_norm for state in states], norms[1:])
    assert result.gradient_norm == pytest.approx(norms[-1]) and norms[-1] < 1e-3 <= min(norms[:-1])
    np.testing.assert_allclose(result.point / units, target, atol=1e-2)


@pytest.mark.parametrize(
    "make",
    [
        quiet(TGP_F, step_size=1e-9),
        quiet(TGP_A, trial_step=BarzilaiBorwein()),
        quiet(TGP_LBFGS, trial_step=1.0),
        quiet(TGP_LBFGS, scaling=lambda x, v: v),
    ],
)
def test_prescribed_steps_follow_the_gradient_in_the_users_units(make, rng):
    units = np.array([1e-4, 1, 1e3])
    function, start = bowl(rng, units)[0], 3 * units
    result = make(max_iterations=1).run(
        fused_problem(m.Euclidean(3), function), initial_point=start
    )
    np.testing.assert_allclose(unit(start - result.point)[:2], unit(function(start)[1])[:2], 1e-5)


@pytest.mark.parametrize("bits", range(3))
def test_an_exact_fit_of_three_exponentials_follows_its_valley_to_the_end(bits):
    t, truth = np.arange(24)[:, None] * 0.05, np.array([0.0951, 0.8607, 1.5576, 1, 3, 5])
    samples = np.exp(-t * truth[3:]) @ truth[:3]

    def value_and_gradient(x):
        decays = np.exp(-t * x[3:])
        residuals = decays @ x[:3] - samples
        return residuals @ residuals, 2 * residuals @ np.hstack([decays, -t * decays * x[:3]])

    start = np.array([0.5, 3.6, 4, 0.7, 4.2, 6.3]) * (1 + 1e-9 * bits)
    problem = fused_problem(m.Euclidean(6), value_and_gradient)
    result = TGP_LBFGS(verbosity=0).run(problem, initial_point=start)
    np.testing.assert_allclose(np.sort(result.point[3:]), truth[3:], rtol=1e-4)


@pytest.mark.parametrize("amplitude", [1e-6, 3e-7, 1e-8])
def test_an_amplitude_that_is_small_by_accident_is_not_taken_for_a_unit(amplitude):
    days = np.array([1.0, 2, 3, 5, 7, 10])

    def demand(b):
        return b[0] * (1 - anp.exp(-b[1] * days))

    data = demand([210, 0.55])
    problem = by_autograd(m.Euclidean(2), lambda b: anp.sum((demand(b) - data) ** 2))
    result = TGP_LBFGS(verbosity=0).run(problem, initial_point=np.array([amplitude, 1]))
    np.testing.assert_allclose(result.point, [210, 0.55], rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_steepest_descent_reaches_zeros_on_positive_entries_in_different_units(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.standard_normal((18, 10)), rng.standard_normal(18)
    units = 10 ** rng.uniform(-12, 12, (10, 1))
    problem = by_autograd(m.Positive(10, 1), lambda x: anp.sum((A @ (x / units)[:, 0] - b) ** 2))
    result = TGP_A(verbosity=0).run(problem, initial_point=units * rng.uniform(0.2, 3, (10, 1)))
    assert result.converged and result.cost == pytest.approx(scipy.optimize.nnls(A, b)[1] ** 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_start_of_a_few_large_numbers_gives_their_units(seed):
    """The Hessian is about even at this start. Without units, the first steps reach a plateau."""
    t, truth = np.arange(1.0, 16), np.array([700, 5.3, 0.76, 1.3])

    def growth(b):
        return b[0] / (1 + anp.exp(b[1] - b[2] * t)) ** (1 / b[3])

    start = [100, 10, 1, 1] * np.random.default_rng(seed).normal(1, 0.02, 4)
    problem = squares(lambda b: growth(b) - growth(truth), 4)
    result = TGP_LBFGS(verbosity=0).run(problem, initial_point=start)
    np.testing.assert_allclose(result.point, truth, rtol=1e-3)


def test_a_regression_on_many_raw_features_takes_its_units_from_a_good_start():
    """The Hessian is too even to be equilibrated, but far too uneven for steepest descent."""
    for seed in range(3):
        rng = np.random.default_rng(seed)
        sizes = np.logspace(-2, 2.5, 14)
        X = rng.standard_normal((200, 14)) * sizes
        truth = rng.uniform(0.5, 2, 14) / sizes
        y = X @ truth + rng.standard_normal(200)
        problem = squares(lambda w, X=X, y=y: X @ w - y, 14)
        result = TGP_A(verbosity=0).run(problem, initial_point=truth * rng.normal(1, 0.1, 14))
        assert result.converged and result.cost_evaluations < 150
        np.testing.assert_allclose(result.point, np.linalg.lstsq(X, y, rcond=None)[0], rtol=1e-4)


@pytest.mark.parametrize("exponent", [3, 3.5, 4])
def test_a_power_law_with_a_small_factor(exponent):
    t = np.logspace(1, 4, 30)
    problem = squares(lambda b: b[0] * t ** b[1] - 3e-4 * t**1.5, 2)
    result = TGP_LBFGS(verbosity=0).run(problem, initial_point=[1e-3, exponent])
    np.testing.assert_allclose(result.point, [3e-4, 1.5], rtol=1e-4)
    assert result.cost_evaluations < 500
