"""Input that users bring without a second thought runs, or gets an error that names the cause."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from benchmarks.problems import poses
from pymanopt_tgp import (
    TGP_A,
    TGP_F,
    TGP_LBFGS,
    AugmentedLagrangian,
    Box,
    MatrixScaling,
    Status,
    TGP_Newton,
    compare,
    diagnose,
    multistart,
)
from tests.helpers import by_autograd, by_hand, flat_start, ray

FINISHED = Status.CONVERGED, Status.PRECISION_LIMIT


@pytest.mark.parametrize("seed", range(3))
def test_noise_in_the_cost_does_not_block_the_estimate_of_the_hessian(seed):
    """tr(Y'LY) is a small difference of large terms, where the sum of squares has no noise."""
    graph = poses.wander(np.random.default_rng(seed), 1500, 2, 30, noise=0.002)
    A = poses.residual_matrices(graph)[0]
    L = (A.T @ A).tocsr()
    manifold, start = m.SpecialOrthogonalGroup(2, k=1500), poses.chordal_start(graph)[0]
    noisy, exact = (
        TGP_LBFGS(verbosity=0).run(
            by_hand(
                manifold,
                lambda R, cost=cost: cost(poses.stacked(R)),
                lambda R: poses.unstacked(2 * L @ poses.stacked(R)),
            ),
            initial_point=start,
        )
        for cost in (lambda Y: np.vdot(Y, L @ Y), lambda Y: np.sum((A @ Y) ** 2))
    )
    assert noisy.status in FINISHED and noisy.cost == pytest.approx(exact.cost, rel=1e-6)
    assert noisy.gradient_evaluations < 400


@pytest.mark.parametrize("offset", [1, 1e2, 1e3, 1e4])
@pytest.mark.parametrize("least", [1e-2, 1e-5])
@pytest.mark.parametrize("size", [2, 5, 20])
def test_a_cost_that_hides_its_single_precision_is_no_wrong_gradient(offset, least, size):
    d = np.geomspace(1, least, size)
    problem = by_hand(
        m.Euclidean(size), lambda x: float(np.float32(offset + d @ x**2)), lambda x: 2 * d * x
    )
    for seed in range(3):
        result = TGP_LBFGS(verbosity=0, seed=seed).run(problem)
        assert result.status in FINISHED and d @ result.point**2 < 1e-6 * offset


def test_a_large_cost_on_positive_numbers_ends_at_its_minimum_whatever_the_rounding():
    """The nearest Y Y' drops the eigenvalue -1 of the target."""
    target = np.array([[1.0, 2], [2, 1]])
    problem = by_hand(
        m.Positive(2, 2),
        lambda Y: 1e10 * np.sum((Y @ Y.T - target) ** 2),
        lambda Y: 4e10 * (Y @ Y.T - target) @ Y,
    )
    for bits in range(30):
        start = np.array([[1.0, 2], [3, 1]]) * (1 + 1e-15 * bits)
        result = TGP_LBFGS(verbosity=0).run(problem, initial_point=start)
        assert result.status in FINISHED and result.cost == pytest.approx(1e10)


@pytest.mark.parametrize("option", ["leave_saddles", "explore"])
def test_a_constrained_result_at_a_saddle_is_left_on_request(option):
    problem, limit = ray(3), (lambda x: x[2:] - 0.5, lambda x, w: np.r_[0, 0, w])
    saddle = AugmentedLagrangian(inequalities=limit, verbosity=0).run(
        problem, initial_point=[0, 0.8, 0.6]
    )
    assert saddle.converged and saddle.cost == pytest.approx(2)
    resumed = AugmentedLagrangian(TGP_LBFGS(**{option: True}), inequalities=limit, verbosity=0)
    assert resumed.run(problem, initial_point=saddle).cost == pytest.approx(1)


def test_resuming_drops_the_multiplier_of_an_inequality_that_is_now_minus_infinity():
    problem, upper = by_autograd(m.Euclidean(2), lambda x: anp.sum((x - 2) ** 2)), np.ones(2)
    optimizer = AugmentedLagrangian(inequalities=lambda x: x - upper, verbosity=0)
    first = optimizer.run(problem, initial_point=np.zeros(2))
    upper[0] = np.inf
    second = optimizer.run(problem, initial_point=first)
    assert second.converged
    np.testing.assert_allclose(second.point, [2, 1], atol=1e-6)
    np.testing.assert_allclose(second.inequality_multipliers, [0, 2], atol=1e-5)
    np.testing.assert_allclose(first.inequality_multipliers, [2, 2], atol=1e-5)


NARROW = Box(0, [1e-5, 1])


def narrow_problem(sign=1):
    return by_hand(
        NARROW,
        lambda x: x[0] + 1e4 * x[0] ** 2 + x[1] ** 2,
        lambda x: sign * np.array([1 + 2e4 * x[0], 2 * x[1]]),
        euclidean_hessian=lambda x, v: sign * np.array([2e4, 2]) * v,
    )


@pytest.mark.parametrize("point", [[5e-6, 0.5], [1e-5, 1], [1e-9, 1e-7]])
def test_diagnose_agrees_with_right_derivatives_in_a_narrow_box(point):
    found = diagnose(narrow_problem(), point)
    assert max(found.gradient_error, found.hessian_error) < 1e-4
    assert "The gradient agrees" in repr(found) and "The Hessian agrees" in repr(found)


@pytest.mark.parametrize("width", [1e-5, 1e-10])
def test_right_hessians_and_pairs_get_no_warning_in_a_narrow_box(width):
    problem = by_hand(
        Box(0, [width, 1]),
        lambda x: (x[0] / width - 0.3) ** 2 + (x[1] - 0.6) ** 2,
        lambda x: 2 * np.array([(x[0] / width - 0.3) / width, x[1] - 0.6]),
        euclidean_hessian=lambda x, v: 2 * v / [width**2, 1],
    )
    start = [width / 2, 0.1]
    result = TGP_Newton(verbosity=0).run(problem, initial_point=start)
    np.testing.assert_allclose(result.point / [width, 1], [0.3, 0.6], atol=1e-5)
    pair = lambda x: x[:1] + x[1:] - 0.5, lambda x, w: np.repeat(w, 2)
    optimizer = AugmentedLagrangian(inequalities=pair, verbosity=0, max_iterations=0)
    assert optimizer.run(problem, initial_point=start).iterations == 0


def test_diagnose_checks_the_gradient_at_a_vertex():
    wrong, right = diagnose(narrow_problem(-1), [1e-5, 1]), diagnose(narrow_problem(), [0, 0])
    assert wrong.gradient_error == pytest.approx(2, rel=1e-3) and "wrong sign" in repr(wrong)
    assert right.gradient_error < 1e-4


@pytest.mark.parametrize(
    "optimizer",
    [
        TGP_F(lambda k: 0.01, log_verbosity=1, verbosity=0),
        TGP_A(scaling=lambda x, v: v, normal=lambda x, g: 0 * x, verbosity=0),
        TGP_A(scaling=MatrixScaling(lambda x: np.eye(4)), trial_step=lambda k: 0.1, verbosity=0),
    ],
)
def test_a_result_pickles_whatever_hooks_its_run_had(optimizer):
    result = optimizer.run(ray(4), initial_point=flat_start(4))
    stored = pickle.loads(pickle.dumps(result))
    assert repr(stored) == repr(result) and stored.log.keys() == result.log.keys()
    assert "lambda" in str(stored.log["optimizer_parameters"])
    assert any(map(callable, result.log["optimizer_parameters"].values()))


@pytest.mark.parametrize("second", [lambda x, **k: x[1] - 0.5, lambda x, *, k=None: x[1] - 0.5])
def test_keywords_of_a_constraint_are_not_taken_for_weights(second):
    problem = by_autograd(m.Euclidean(2), lambda x: anp.sum((x - 2) ** 2))
    result = AugmentedLagrangian(inequalities=[lambda x: x[0] - 1, second], verbosity=0).run(
        problem
    )
    np.testing.assert_allclose(result.point, [1, 0.5], atol=1e-6)


@pytest.mark.parametrize("manifold", [m.Euclidean(2), m.Product([m.Euclidean(2), m.Sphere(2)])])
def test_a_dict_as_the_start_is_named(manifold):
    problem = by_autograd(manifold, lambda *x: anp.sum(x[0] ** 2))
    with pytest.raises(ValueError, match=r"initial_point must be an array.*dict"):
        TGP_LBFGS().run(problem, initial_point={"a": np.ones(2), "b": np.ones(2)})


@pytest.mark.parametrize("backend", ["numpy", "autograd", "jax", "pytorch"])
def test_a_cost_with_auxiliary_output_is_named(backend):
    pytest.importorskip({"pytorch": "torch"}.get(backend, backend))
    manifold = m.Sphere(3)
    decorate = getattr(pymanopt.function, backend)(manifold)
    gradient = decorate(lambda x: 2 * x) if backend == "numpy" else None
    cost = decorate(lambda x: ((x * x).sum(), {"point": x}))
    with pytest.raises(ValueError, match="Return the loss alone"):
        TGP_LBFGS(verbosity=0).run(pymanopt.Problem(manifold, cost, euclidean_gradient=gradient))


@pytest.mark.parametrize("generator", [np.random.default_rng, np.random.RandomState])
def test_a_generator_as_the_seed_repeats_and_advances(generator):
    problem, limit = ray(5), (lambda x: x[:1] - 2, lambda x, w: np.r_[w, 0, 0, 0, 0])

    def points():
        own = {"seed": generator(0), "verbosity": 0, "max_iterations": 0}
        optimizer = TGP_LBFGS(explore=True, **own)
        plain = TGP_A(max_iterations=0)
        results = [
            optimizer.run(problem),
            optimizer.run(problem),
            AugmentedLagrangian(inequalities=limit, **own).run(problem),
            multistart(plain, problem, 1, seed=own["seed"], progress=False).best,
            compare([plain], problem, seed=own["seed"], verbose=False).runs["TGP_A"][0].result,
        ]
        return [tuple(result.point) for result in results]

    assert points() == points() and len(set(points())) == 5


def test_setting_a_keyword_as_an_attribute_warns():
    optimizer = TGP_LBFGS()
    with pytest.warns(UserWarning, match=r"TGP_LBFGS\(max_iterations="):
        optimizer.max_iterations = 2


def test_the_last_printed_line_is_short_and_has_the_status_and_the_cost(capsys):
    TGP_LBFGS().run(ray(5), initial_point=flat_start(5))
    *_, message, last = capsys.readouterr().out.strip().splitlines()
    assert message.startswith("Terminated - min grad norm")
    assert last.startswith("Status: converged. Cost: ")
    assert float(last.split()[-1]) == pytest.approx(1)
