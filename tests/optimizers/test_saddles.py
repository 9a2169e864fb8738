"""`leave_saddles` ends at a minimum, and takes no symmetry for a saddle."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_F, TGP_LBFGS, Status, diagnose, fused_problem, multistart
from tests.helpers import PROJECTING, SEARCHING, by_autograd, by_hand, over, ray
from tests.zoo import NAMES, ZOO, distance_problem

AXES = np.eye(10)


@over(SEARCHING)
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("axis", [1, 9])
def test_a_start_at_an_eigenvector(make, scale, axis):
    plain = make().run(ray(10, scale), initial_point=AXES[axis])
    assert (plain.status, plain.iterations) == (Status.CONVERGED, 0)
    assert "leave_saddles" in plain.stopping_criterion
    result = make(leave_saddles=True, log_verbosity=1).run(ray(10, scale), initial_point=AXES[axis])
    assert result.converged
    assert result.cost / scale == pytest.approx(1)
    assert "leave_saddles" not in result.stopping_criterion
    rows = result.log["iterations"]
    assert (rows["jump"][1], rows["method"][1]) == (True, "negative curvature")


@over(SEARCHING)
@pytest.mark.parametrize("tolerance", [None, 1e-4, 0])
def test_a_saddle_that_a_symmetric_start_leads_to(make, tolerance):
    start = np.r_[0, np.full(9, 1 / 3)]
    assert make().run(ray(10), initial_point=start).cost == pytest.approx(2)
    optimizer = make(leave_saddles=True, min_gradient_norm=tolerance)
    assert optimizer.run(ray(10), initial_point=start).cost == pytest.approx(1)


def well(size, units=1.0, offset=0.0):
    """A double well in each unknown, with a maximum at the offset."""
    return by_autograd(m.Euclidean(size), lambda x: anp.sum((((x - offset) / units) ** 2 - 1) ** 2))


@over(PROJECTING)
@pytest.mark.parametrize("keyword", ["leave_saddles", "explore"])
@pytest.mark.parametrize(("units", "offset"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 5e6)])
def test_a_maximum_of_a_linear_space(make, keyword, units, offset):
    result = make(**{keyword: True}).run(well(3, units, offset), initial_point=np.full(3, offset))
    assert result.converged
    np.testing.assert_allclose(np.abs(result.point - offset), units, rtol=1e-4)


@over(SEARCHING)
def test_a_saddle_at_the_origin_whose_cost_is_zero(make):
    problem = by_autograd(
        m.Euclidean(3), lambda x: x[0] ** 2 + 3 * x[1] ** 2 + x[1] ** 4 - x[2] ** 2 + x[2] ** 4
    )
    saddle = make().run(problem, initial_point=[1, 1, 0]).point
    assert diagnose(problem, saddle).is_saddle
    for start in ([1, 1, 0], saddle):
        result = make(leave_saddles=True).run(problem, initial_point=start)
        assert result.cost == pytest.approx(-0.25)


def test_a_saddle_in_an_unknown_with_large_units():
    problem = well(2, np.array([1, 1e8]))
    result = TGP_LBFGS(leave_saddles=True, verbosity=0).run(problem, initial_point=[1, 0])
    np.testing.assert_allclose(np.abs(result.point), [1, 1e8], rtol=1e-4)


@pytest.mark.parametrize("keyword", ["leave_saddles", "explore"])
def test_a_sum_of_exponentials_with_two_equal_terms(keyword):
    """Biggs's problem, whose standard start has a symmetry that leads to a weak saddle."""
    t = np.arange(1, 14) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)

    def cost(x):
        terms = x[2] * anp.exp(-t * x[0]) - x[3] * anp.exp(-t * x[1]) + x[5] * anp.exp(-t * x[4])
        return anp.sum((terms - y) ** 2)

    problem = by_autograd(m.Euclidean(6), cost)
    optimizer = TGP_LBFGS(verbosity=0, **{keyword: True})
    assert optimizer.run(problem, initial_point=[1, 2, 1, 1, 1, 1]).cost < 1e-10


def test_a_weak_saddle_in_many_dimensions():
    start = np.zeros(1000)
    start[1] = 1
    result = TGP_LBFGS(leave_saddles=True, verbosity=0).run(ray(1000), initial_point=start)
    assert result.cost == pytest.approx(1)


@pytest.mark.parametrize("name", [n for n in NAMES if "Euclid" not in n and "Symm" not in n])
def test_the_maximum_of_a_distance(name):
    manifold, _ = ZOO[name]
    top = manifold.random_point()
    distance = distance_problem(manifold, top)

    def value_and_gradient(*arrays):
        point = list(arrays) if isinstance(top, list) else arrays[0]
        value, gradient = distance.cost(point), distance.euclidean_gradient(point)
        slope = -np.exp(-value / 100)
        parts = [slope * g for g in gradient] if isinstance(top, list) else slope * gradient
        return 100 * np.exp(-value / 100), parts

    optimizer = TGP_LBFGS(leave_saddles=True, max_iterations=20, verbosity=0)
    result = optimizer.run(fused_problem(manifold, value_and_gradient), initial_point=top)
    assert distance.cost(result.point) > 1.9


D = np.diag([3.0, 2, 1])
# A manifold without a projection, a cost, a saddle or maximum, and the minimal cost.
UNPROJECTED = {
    "Positive": (m.Positive(2, 1), lambda x: anp.sum((anp.log(x) ** 2 - 1) ** 2), [[1], [1]], 0),
    "Definite": (
        m.SymmetricPositiveDefinite(2),
        lambda X: (anp.sum((X - np.eye(2)) ** 2) - 0.25) ** 2,
        np.eye(2),
        0,
    ),
    "Ball": (m.PoincareBall(2), lambda x: (anp.sum(x**2) - 0.25) ** 2, [0, 0], 0),
    "Factor": (m.PSDFixedRank(3, 1), lambda Y: anp.sum((Y @ Y.T - D) ** 2), [[0], [0], [1]], 5),
    "Fixed rank": (
        m.FixedRankEmbedded(3, 3, 1),
        lambda u, s, vt: anp.sum((u * s @ vt - D) ** 2),
        ([[0], [1], [0]], [2], [[0, 1, 0]]),
        5,
    ),
}


@over([make for make in SEARCHING if "LBFGS" in make.func.__name__])
@pytest.mark.parametrize("case", UNPROJECTED.values(), ids=UNPROJECTED.keys())
def test_manifolds_without_a_projection(make, case):
    manifold, cost, saddle, lowest = case
    problem = by_autograd(manifold, cost)
    assert make().run(problem, initial_point=saddle).iterations == 0
    result = make(leave_saddles=True).run(problem, initial_point=saddle)
    assert result.converged
    assert result.cost == pytest.approx(lowest, abs=1e-9)


def test_a_manifold_of_the_users_with_a_riemannian_gradient():
    class Round(m.Sphere):
        def retraction(self, point, vector):
            return self.exp(point, vector)

    d = np.arange(1.0, 11)
    problem = by_hand(
        Round(10), lambda x: x @ (d * x), riemannian_gradient=lambda x: 2 * (d - x @ (d * x)) * x
    )
    state = np.random.get_state()[1].copy()
    result = TGP_LBFGS(leave_saddles=True, verbosity=0).run(problem, initial_point=AXES[2])
    assert result.cost == pytest.approx(1)
    np.testing.assert_array_equal(np.random.get_state()[1], state)


@pytest.mark.parametrize("backend", ["jax", "pytorch"])
def test_other_backends(backend):
    pytest.importorskip("jax" if backend == "jax" else "torch")
    manifold = m.Sphere(3)
    cost = getattr(pymanopt.function, backend)(manifold)(lambda x: x[1] ** 2 + 2 * x[2] ** 2)
    optimizer = TGP_LBFGS(leave_saddles=True, verbosity=0)
    assert optimizer.run(pymanopt.Problem(manifold, cost), initial_point=[0, 1, 0]).cost < 1e-10


@pytest.mark.parametrize("is_hidden", [False, True])
def test_single_precision(is_hidden, rng):
    Q = np.linalg.qr(rng.standard_normal((10, 10)))[0]
    A = (Q * np.arange(1.0, 11) @ Q.T).astype(np.float32)
    dtype = float if is_hidden else np.float32

    def value_and_gradient(x):
        image = A @ x.astype(np.float32)
        return dtype(x @ image), 2 * image.astype(dtype)

    optimizer = TGP_LBFGS(leave_saddles=True, min_gradient_norm=1e-4, verbosity=0)
    problem = fused_problem(m.Sphere(10), value_and_gradient)
    result = optimizer.run(problem, initial_point=Q[:, 1].astype(dtype))
    assert result.cost == pytest.approx(1, abs=1e-4)


@over(SEARCHING)
@pytest.mark.parametrize("tolerance", [None, 1e-2])
@pytest.mark.parametrize("seed", range(2))
def test_a_symmetry_is_no_saddle(make, tolerance, seed):
    d = np.arange(1.0, 8)[:, None]
    U = np.random.default_rng(seed).standard_normal((6, 2))
    for problem in (
        by_autograd(m.Stiefel(7, 3), lambda X: anp.sum(d * X * X)),
        by_autograd(m.Euclidean(6, 2), lambda X: anp.sum((X @ X.T - U @ U.T) ** 2)),
    ):
        plain, result = (
            make(leave_saddles=leaves, seed=seed, min_gradient_norm=tolerance).run(problem)
            for leaves in (False, True)
        )
        assert result.converged
        np.testing.assert_array_equal(result.point, plain.point)


@over(SEARCHING)
def test_the_limits_hold(make):
    for limit, status in [
        ({"max_iterations": 0}, Status.MAX_ITERATIONS),
        ({"max_cost_evaluations": 6}, Status.MAX_COST_EVALUATIONS),
        ({"max_time": 0}, Status.MAX_TIME),
    ]:
        result = make(leave_saddles=True, **limit).run(ray(10), initial_point=AXES[1])
        assert (result.status, result.cost) == (status, 2)
        assert result.cost_evaluations <= limit.get("max_cost_evaluations", 30)


def test_a_seed_repeats_a_run():
    def end(seed):
        optimizer = TGP_LBFGS(leave_saddles=True, seed=seed, verbosity=0)
        return tuple(optimizer.run(well(8), initial_point=np.zeros(8)).point)

    assert end(1) == end(1) != end(2)


def test_with_multistart():
    found = multistart(TGP_LBFGS(leave_saddles=True), ray(10), list(AXES[1:4]), progress=False)
    assert [result.cost for result in found.results] == pytest.approx([1, 1, 1])


def test_the_keyword():
    optimizer = pickle.loads(pickle.dumps(TGP_LBFGS(leave_saddles=True)))
    assert repr(optimizer) == "TGP_LBFGS(leave_saddles=True)"
    with pytest.raises(TypeError, match="leave_saddles"):
        TGP_LBFGS(leave_saddles="yes")
    with pytest.raises(TypeError, match="leave_saddles"):
        TGP_F(0.1, leave_saddles=True)


def test_an_optimizer_from_before_the_keyword():
    optimizer = TGP_LBFGS(verbosity=0)
    del optimizer._settings["leave_saddles"]
    assert repr(optimizer) == "TGP_LBFGS(verbosity=0)"
    assert optimizer.run(ray(10), initial_point=AXES[1]).cost == 2
