"""An error of arithmetic at a point that the run chose means "outside the domain"."""

import itertools
import math
import sys
from unittest import mock

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.linalg
import scipy.sparse.linalg
import scipy.stats
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_A, TGP_F, Status, TGP_Newton, fused_problem
from tests.helpers import EVERY, SEARCHING, by_autograd, by_hand, flat_start, over, ray_with


def likelihood(xp, K, y):
    L = xp.linalg.cholesky(K)
    return xp.sum(xp.log(xp.diag(L))) + xp.sum(xp.linalg.solve(L, y) ** 2) / 2


@over(SEARCHING)
@pytest.mark.parametrize("backend", ["autograd", "pytorch"])
def test_a_gaussian_process(make, backend, rng):
    xp = anp if backend == "autograd" else pytest.importorskip("torch")
    convert = np.asarray if xp is anp else xp.asarray
    t = np.sort(rng.uniform(0, 6, 60))
    y = convert(np.sin(t) + 0.01 * rng.standard_normal(60))
    squares, identity = convert((t[:, None] - t) ** 2), convert(np.eye(60))

    def cost(p):
        K = xp.exp(2 * p[0] - squares / 2 / xp.exp(2 * p[1])) + xp.exp(2 * p[2]) * identity
        return likelihood(xp, K, y)

    manifold = m.Euclidean(3)
    problem = pymanopt.Problem(manifold, getattr(pymanopt.function, backend)(manifold)(cost))
    result = make(min_gradient_norm=1e-3).run(problem, initial_point=np.zeros(3))
    assert result.converged
    assert math.exp(result.point[2]) == pytest.approx(0.01, rel=0.3)


@over(SEARCHING)
@pytest.mark.parametrize("size", [1e-3, 1e-6])
def test_a_start_at_a_minimum_beside_the_edge(make, size):
    S = size * np.diag([1.0, 2])
    problem = by_autograd(m.Symmetric(2), lambda X: likelihood(anp, X, np.sqrt(S)))
    result = make().run(problem, initial_point=S)
    assert result.converged
    np.testing.assert_allclose(result.point, S, atol=1e-9 * size)


def torch_normal():
    pytest.importorskip("torch").distributions.Normal(0.0, -1.0)


def overflow():
    with np.errstate(over="raise"):
        np.exp(1e3)


FAILURES = {
    "cholesky": lambda: np.linalg.cholesky(-np.eye(2)),
    "scipy's inverse": lambda: scipy.linalg.inv(np.zeros((2, 2))),
    "scipy's check": lambda: scipy.linalg.cho_factor([[np.inf]]),
    "sparse factor": lambda: scipy.sparse.linalg.splu(scipy.sparse.csc_matrix((2, 2))),
    "density": lambda: scipy.stats.multivariate_normal([0, 0], -np.eye(2)),
    "overflow": overflow,
    "logarithm": lambda: math.log(-1),
    "division": lambda: 1 / 0,
    "distribution": torch_normal,
}


def barrier(failure, where):
    """Its minimum is at 1, and a step of 10 from 3 leaves the domain."""

    def guarded(name, function):
        return lambda x: failure() if name in where and x[0] <= 0.9 else function(x)

    cost = guarded("cost", lambda x: np.hypot(x[0] - 1, 1))
    gradient = guarded("gradient", lambda x: (x - 1) / np.hypot(x - 1, 1))
    if "fused" in where:
        return fused_problem(m.Euclidean(1), lambda x: (cost(x), gradient(x)))
    return by_hand(m.Euclidean(1), cost, gradient)


@over(SEARCHING)
@pytest.mark.parametrize("where", ["cost", "gradient", "fused cost"])
@pytest.mark.parametrize("failure", FAILURES.values(), ids=FAILURES.keys())
def test_a_trial_that_raises_is_rejected(make, failure, where):
    calls = []
    problem = barrier(lambda: calls.append(None) or failure(), where)
    result = make(trial_step=3.0, sufficient_decrease=1e-4).run(problem, initial_point=[3.0])
    assert calls
    assert (result.converged, result.point[0]) == (True, pytest.approx(1, abs=1e-5))


# A function of `math`, arguments outside its domain, and its message on Python 3.14.
OUTSIDE_MATH = [
    ("log", [-1.0], "expected a positive input, got -1.0"),
    ("sqrt", [-1.0], "expected a nonnegative input, got -1.0"),
    ("sin", [math.inf], "expected a finite input, got inf"),
    ("acos", [2.0], "expected a number in range from -1 up to 1, got 2.0"),
    ("atanh", [1.0], "expected a number between -1 and 1, got 1.0"),
    ("log1p", [-2.0], "expected argument value > -1, got -2.0"),
    ("acosh", [0.5], "expected argument value not less than 1, got 0.5"),
    ("gamma", [-1.0], "expected a noninteger or positive integer, got -1.0"),
    ("pow", [-1.0, 0.5], "math domain error"),
    ("fma", [math.inf, 0.0, 1.0], "invalid operation in fma"),
    ("fsum", [[math.inf, -math.inf]], "-inf + inf in fsum"),
    ("floor", [math.nan], "cannot convert float NaN to integer"),
]


@pytest.mark.parametrize(("name", "arguments", "message"), OUTSIDE_MATH)
def test_math_outside_its_domain_on_this_python_and_on_3_14(name, arguments, message):
    errors = [ValueError(message)]
    if hasattr(math, name):
        with pytest.raises(ValueError) as raised:
            getattr(math, name)(*arguments)
        errors.append(raised.value)
    if sys.version_info[:2] == (3, 14):
        assert str(errors[1]) == message
    for error in errors:
        failure = mock.Mock(side_effect=error)
        optimizer = TGP_A(trial_step=3.0, sufficient_decrease=1e-4, verbosity=0)
        result = optimizer.run(barrier(failure, "cost"), initial_point=[3.0])
        assert failure.called
        assert result.point[0] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("where", ["cost", "gradient"])
def test_a_fixed_step_is_halved(where):
    problem = barrier(FAILURES["cholesky"], where)
    result = TGP_F(3.0, max_iterations=1, verbosity=0).run(problem, initial_point=[3.0])
    assert result.point[0] == pytest.approx(3 - 1.5 * 2 / 5**0.5)


@over(EVERY)
class TestErrorsThatAreRaised:
    @pytest.mark.parametrize("where", ["cost", "gradient"])
    def test_at_the_start(self, make, where):
        with pytest.raises(np.linalg.LinAlgError):
            make().run(barrier(FAILURES["cholesky"], where), initial_point=[0.0])

    @pytest.mark.parametrize("where", ["cost", "gradient"])
    @pytest.mark.parametrize("edge", [0.8, 0.85, 0.9, 0.95])
    def test_when_no_step_is_left(self, make, where, edge):
        def check(x, value):
            np.linalg.cholesky([[edge - x[0]]])
            return value

        with pytest.raises(np.linalg.LinAlgError, match="positive definite") as caught:
            make().run(ray_with(2, **{where: check}), initial_point=flat_start(2))
        partial = caught.value.partial_result
        assert partial.status is Status.INTERRUPTED
        assert partial.point[0] == pytest.approx(edge, abs=1e-3)
        assert partial.cost == pytest.approx(partial.point**2 @ [1, 2])

    @pytest.mark.parametrize("error", [NameError, TypeError, IndexError, ValueError, RuntimeError])
    @pytest.mark.parametrize("where", ["cost", "gradient"])
    def test_any_other_at_any_call(self, make, where, error):
        for call in range(1, 8):
            counter = itertools.count()

            def once(x, value, counter=counter, call=call):
                if next(counter) == call:
                    raise error("a typo")
                return value

            with pytest.raises(error, match="a typo"):
                make().run(ray_with(**{where: once}), initial_point=flat_start(10))


@over(SEARCHING)
def test_a_wrong_gradient_is_not_blamed_on_a_long_trial(make):
    def cost(x, value):
        return value if x[9] < 0.5 else np.linalg.cholesky(-np.eye(1))

    problem = ray_with(cost=cost, gradient=lambda x, g: -g)
    assert make().run(problem, initial_point=flat_start(10)).status is Status.LINE_SEARCH_FAILED


@over(SEARCHING)
def test_a_gradient_that_is_not_finite_rejects_its_trial(make):
    problem = barrier(lambda: np.full(1, np.nan), "gradient")
    result = make(trial_step=3.0, sufficient_decrease=1e-4).run(problem, initial_point=[3.0])
    assert (result.converged, result.point[0]) == (True, pytest.approx(1, abs=1e-5))


@pytest.mark.parametrize("seed", range(3))
def test_angles_by_acos_whose_gradient_is_not_finite_at_an_exact_rotation(seed):
    torch = pytest.importorskip("torch")
    np.random.seed(seed)
    manifold = m.SpecialOrthogonalGroup(3, k=200)
    target = torch.from_numpy(manifold.random_point())

    @pymanopt.function.pytorch(manifold)
    def cost(R):
        cosines = ((R * target).sum(dim=(1, 2)) - 1) / 2
        return torch.mean(torch.acos(torch.clamp(cosines, -1, 1)) ** 2)

    result = TGP_Newton(verbosity=0, max_iterations=300).run(pymanopt.Problem(manifold, cost))
    assert result.cost < 1e-7
