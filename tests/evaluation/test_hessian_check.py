"""A wrong Hessian is noticed, and a right one is left in peace. Any other warning fails a test."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from autograd.tracer import getval
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_Newton
from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.registry import geometry_of
from tests.curvature.test_newton import MANIFOLDS
from tests.helpers import by_autograd, by_hand, flat_start, gaussian_like, quiet, ray_with

newton = quiet(TGP_Newton)
D = np.arange(1.0, 11)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def by_torch(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.pytorch(manifold)(cost))


@pytest.mark.parametrize("rest", [0, 0.1, 1])
@pytest.mark.parametrize("kind", ["once_differentiable", "numpy"])
def test_a_backward_pass_that_cannot_be_differentiated(torch, kind, rest, capsys):
    d = np.geomspace(1, 100, 10)

    def backward(context, seed):
        [x] = context.saved_tensors
        return seed * 2 * torch.from_numpy(d * x.detach().numpy())

    class Quadratic(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return torch.sum(torch.from_numpy(d) * x * x)

    once = torch.autograd.function.once_differentiable
    Quadratic.backward = staticmethod(backward if kind == "numpy" else once(backward))
    weights = torch.from_numpy(rest * d)
    problem = by_torch(m.Sphere(10), lambda x: Quadratic.apply(x) + torch.sum(weights * x * x))
    result = TGP_Newton(verbosity=1).run(problem, initial_point=flat_start(10))
    assert (result.converged, result.cost) == (True, pytest.approx(1 + rest))
    assert result.iterations < 16
    assert capsys.readouterr().out.count("Hessian from autodiff is set aside") == 1


def test_a_norm_of_zero_has_no_second_derivative(torch, rng, capsys):
    truth = rng.standard_normal((40, 2))
    distances = torch.from_numpy(np.linalg.norm(truth[:, None] - truth, axis=-1))

    def stress(X):
        return torch.sum((torch.linalg.norm(X[:, None] - X, dim=-1) - distances) ** 2)

    start = truth + 0.3 * rng.standard_normal((40, 2))
    result = newton().run(by_torch(m.Euclidean(40, 2), stress), initial_point=start)
    assert (result.converged, result.cost) == (True, pytest.approx(0, abs=1e-10))
    assert result.iterations < 15
    assert capsys.readouterr().out == ""


def test_equal_eigenvalues_have_no_second_derivative(torch, capsys):
    target = torch.diag(torch.tensor([1.0, 2, 3], dtype=float))

    def cost(X):
        return torch.sum(torch.exp(torch.linalg.eigvalsh(X))) - torch.sum(target * X)

    result = TGP_Newton(verbosity=1).run(by_torch(m.Symmetric(3), cost), initial_point=np.eye(3))
    np.testing.assert_allclose(result.point, np.diag(np.log([1, 2, 3])), atol=1e-6)
    assert result.iterations < 15
    assert "not finite" in capsys.readouterr().out


def test_a_term_that_is_lost_only_after_the_start():
    """Its curvature is zero at the start, and autodiff sees none anywhere."""

    def cost(x):
        fixed = getval(x)
        return anp.sum((x - 3) ** 2) + anp.sum(D * (fixed**4 + 4 * fixed**3 * (x - fixed)))

    result = newton().run(by_autograd(m.Euclidean(10), cost), initial_point=np.zeros(10))
    assert result.converged and result.iterations < 15
    np.testing.assert_allclose(2 * (3 - result.point), 4 * D * result.point**3, rtol=1e-6)


def with_hessian(manifold, rng, kind, factor):
    """A quartic cost whose Hessian, times a factor, is given as the user's."""
    start = manifold.random_point()
    targets = gaussian_like(rng, start if isinstance(start, list) else [start])

    def squared(X, B):
        if isinstance(manifold, m.Grassmann | m.ComplexGrassmann | m.PSDFixedRank | m.Elliptope):
            X, B = (anp.matmul(A, anp.conj(anp.swapaxes(A, -1, -2))) for A in (X, B))
        return anp.sum(anp.real((X - B) * anp.conj(X - B)) ** 2)

    cost = pymanopt.function.autograd(manifold)(lambda *X: sum(map(squared, X, targets)))
    exact = pymanopt.Problem(manifold, cost)

    def product(*arguments):
        if kind == "riemannian_hessian":
            return factor * exact.riemannian_hessian(*arguments)
        found = cost.get_hessian_operator()(*arguments)
        return [factor * part for part in found] if isinstance(start, list) else factor * found

    return pymanopt.Problem(manifold, cost, **{kind: pymanopt.function.numpy(manifold)(product)})


# pymanopt fails to call a Hessian on a product of one factor.
EUCLIDEAN = [(name, "euclidean_hessian") for name in MANIFOLDS if name != "Product of one"]
RIEMANNIAN = ["Sphere", "Stiefel", "Grassmann", "SO", "Oblique", "Elliptope", "SPD", "Ball", "PSD"]


@pytest.mark.parametrize(
    ("name", "kind"), EUCLIDEAN + [(name, "riemannian_hessian") for name in RIEMANNIAN]
)
def test_the_users_hessian_on_each_manifold(name, kind, rng):
    optimizer = newton(max_iterations=5)
    assert optimizer.run(with_hessian(MANIFOLDS[name], rng, kind, 1)).hessian_evaluations
    with pytest.warns(UserWarning, match="Hessian disagrees") as caught:
        optimizer.run(with_hessian(MANIFOLDS[name], rng, kind, 0.5))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", ["Sphere", "Stiefel p=n", "ComplexGrassmann", "Special HPD"])
def test_no_false_alarm_where_the_gradient_is_rounding_error(name, rng):
    problem = with_hessian(MANIFOLDS[name], rng, "euclidean_hessian", 1)
    optimizer = newton(min_gradient_norm=0, max_iterations=18)
    assert optimizer.run(problem, initial_point=optimizer.run(problem).point).hessian_evaluations


def test_no_false_alarm_on_a_cost_that_depends_on_the_basis_of_a_subspace(rng):
    B = rng.standard_normal((5, 2))
    problem = by_hand(
        m.Grassmann(5, 2),
        lambda X: np.sum((X - B) ** 2),
        lambda X: 2 * (X - B),
        euclidean_hessian=lambda X, V: 2 * V,
    )
    assert newton(max_iterations=5).run(problem).hessian_evaluations


def test_a_hessian_that_lacks_its_transpose(rng):
    A = rng.standard_normal((6, 6))
    problem = by_hand(
        m.Sphere(6),
        lambda x: x @ A @ x,
        lambda x: (A + A.T) @ x,
        euclidean_hessian=lambda x, v: 2 * A @ v,
    )
    with pytest.warns(UserWarning, match="Hessian disagrees"):
        newton(max_iterations=1).run(problem)


class TestAHessianThatRaises:
    def products(self, error, may_fail):
        def fail(x, v):
            raise error

        problem = ray_with(euclidean_hessian=fail)
        objective = Objective(problem, geometry_of(problem.manifold), np.inf, np.inf)
        at = objective.first_iterate(np.eye(10)[0])
        hessians = Hessians(objective, is_verbose=False)
        if not may_fail:
            hessians.require()
        return hessians(at)(np.eye(10)[3])

    def test_a_method_that_can_do_without_it_warns(self):
        with pytest.warns(UserWarning, match="not used.*broken"):
            image = self.products(RuntimeError("broken"), may_fail=True)
        np.testing.assert_allclose(image, 6 * np.eye(10)[3], atol=1e-5)

    @pytest.mark.parametrize(("error", "may_fail"), [(NameError, True), (RuntimeError, False)])
    def test_otherwise_it_is_raised(self, error, may_fail):
        with pytest.raises(error, match="broken"):
            self.products(error("broken"), may_fail)


def test_a_users_hessian_that_is_not_finite_is_set_aside():
    result = newton().run(ray_with(euclidean_hessian=lambda x, v: v * np.nan))
    assert (result.converged, result.cost) == (True, pytest.approx(1))
    assert result.iterations < 15


def quartic(x):
    return np.sum(D * (x - 1) ** 2 + x**4), 2 * D * (x - 1) + 4 * x**3, 2 * D + 12 * x**2


def single(x):
    return [np.float64(part) for part in map(np.float32, quartic(np.float32(x)))]


def noisy(level):
    random = np.random.default_rng(0)
    return lambda x: [
        part + level * random.standard_normal(np.shape(part)) * (order < 2)
        for order, part in enumerate(quartic(x))
    ]


def kinked(x):
    below = np.minimum(x, 0)
    target = np.cos(D)
    return (
        np.sum((x - target) ** 2 + 1e5 * below**2),
        2 * (x - target) + 2e5 * below,
        2 + 2e5 * (x < 0),
    )


def in_units(units, offset=0.0, function=quartic):
    def scaled(x):
        cost, gradient, curvature = function((x - offset) / units)
        return cost, gradient / units, curvature / units**2

    return scaled


HARD = {
    "single inside": (single, 1.0, 0.0),
    "single and far": (in_units(1.0, 1e3, single), 1.0, 1e3),
    "noise 1e-9": (noisy(1e-9), 1.0, 0.0),
    "noise 1e-3": (noisy(1e-3), 1.0, 0.0),
    "kinks": (kinked, 1.0, 0.0),
    "tiny": (in_units(1e-9), 1e-9, 0.0),
    "huge": (in_units(1e9), 1e9, 0.0),
    "mixed": (in_units(np.geomspace(1e-8, 1e8, 10)), np.geomspace(1e-8, 1e8, 10), 0.0),
    "far": (in_units(1.0, 1e9), 1.0, 1e9),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("spread", [0, 1e-9, 1])
@pytest.mark.parametrize(("function", "units", "offset"), HARD.values(), ids=HARD.keys())
def test_no_false_alarm(function, units, offset, spread, dtype, rng):
    problem = by_hand(
        m.Euclidean(10),
        lambda x: dtype(function(x)[0]),
        lambda x: dtype(function(x)[1]),
        euclidean_hessian=lambda x, v: dtype(function(x)[2] * v),
    )
    start = dtype(offset + units * spread * rng.standard_normal(10))
    result = newton(min_gradient_norm=0, max_iterations=20).run(problem, initial_point=start)
    assert result.hessian_evaluations > 0


def test_the_check_takes_a_few_evaluations():
    problem = ray_with(euclidean_hessian=lambda x, v: 2 * D * v)
    result = newton(min_gradient_norm=1e-12).run(problem, initial_point=flat_start(10))
    assert result.converged
    assert result.gradient_evaluations <= 1 + result.iterations + 4


def test_the_users_hessian_follows_the_calls_at_its_point():
    latest = {}

    def product(x, v):
        np.testing.assert_array_equal(x, latest["point"])
        return 3 * D * v

    problem = ray_with(
        cost=lambda x, f: latest.update(point=x.copy()) or f, euclidean_hessian=product
    )
    with pytest.warns(UserWarning, match="Hessian disagrees"):
        assert newton().run(problem).cost == pytest.approx(1)
