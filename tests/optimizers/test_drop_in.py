"""What runs with pymanopt's solvers runs with ours."""

import warnings
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from pymanopt import manifolds as m
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers import SteepestDescent
from pymanopt.optimizers.line_search import BackTrackingLineSearcher
from scipy.spatial.transform import Rotation

from pymanopt_tgp import TGP_Newton, compare, fused_problem, multistart
from tests.geometry.test_other_manifolds import C, make_ball_surface
from tests.helpers import EVERY, by_autograd, by_hand, flat_start, over, ray, unit

D = np.arange(1.0, 11)
OF_CONSTRUCTORS = {
    "line_searcher": BackTrackingLineSearcher(),
    "beta_rule": "PolakRibiere",
    "orth_value": 0.5,
    "miniter": 3,
    "kappa": 0.2,
    "theta": 1.0,
    "rho_prime": 0.1,
    "use_rand": False,
    "rho_regularization": 1e3,
}
OF_RUN = {"Delta_bar": 2.0, "Delta0": 0.5, "mininner": 1, "maxinner": 8}
OPTIONAL = ["random_point", "zero_vector", "transport", "projection", "inner_product", "embedding"]


def refuse(*arguments):
    raise NotImplementedError


class Rotations(Manifold):
    """Points are scipy's objects. Vectors are rotation vectors, in an array or in an object."""

    def __init__(self, wrap, unwrap):
        super().__init__("Rotations", 3)
        self.wrap, self.unwrap = wrap, unwrap

    def norm(self, point, vector):
        return np.linalg.norm(self.unwrap(vector))

    def retraction(self, point, vector):
        return point * Rotation.from_rotvec(self.unwrap(vector))

    inner_product = projection = random_point = random_tangent_vector = zero_vector = refuse


@dataclass
class Twist:
    axis: np.ndarray

    def __add__(self, other):
        return Twist(self.axis + other.axis)

    def __rmul__(self, factor):
        return Twist(factor * self.axis)

    def __neg__(self):
        return Twist(-self.axis)


@over(EVERY)
class TestEveryOptimizer:
    def test_keywords_without_effect_give_one_warning(self, make):
        heeded = {"kappa", "theta", *OF_RUN} if make.func is TGP_Newton else set()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert make(**OF_CONSTRUCTORS).run(ray(10), **OF_RUN).converged
        assert len(caught) == (1 if heeded else 2)
        assert {warning.filename for warning in caught} == {__file__}
        words = " ".join(str(warning.message) for warning in caught).replace(",", "").split()
        assert {*OF_CONSTRUCTORS, *OF_RUN} - set(words) == heeded

    def test_none_says_nothing(self, make):
        optimizer = make(**dict.fromkeys(OF_CONSTRUCTORS))
        assert optimizer.run(ray(10), **dict.fromkeys(OF_RUN)).converged

    def test_a_misspelt_keyword_is_refused(self, make):
        with pytest.raises(TypeError, match="beta_rules"):
            make(beta_rules=None)
        with pytest.raises(TypeError, match="max_inner"):
            make().run(ray(10), max_inner=3)

    def test_any_level_of_verbosity(self, make, capsys):
        result = make(verbosity=-1, log_verbosity=np.True_).run(ray(10))
        assert len(result.log["iterations"]["cost"]) == result.iterations + 1
        assert capsys.readouterr().out == ""

    @pytest.mark.parametrize("stub", [refuse, lambda *arguments: None], ids=["raises", "None"])
    @pytest.mark.parametrize(
        "missing", [*([name] for name in OPTIONAL if name != "projection"), OPTIONAL]
    )
    def test_a_manifold_that_lacks_methods(self, make, stub, missing):
        Surface = make_ball_surface()
        methods = dict.fromkeys(missing, stub) | {
            "euclidean_to_riemannian_gradient": Surface.projection
        }
        problem = by_autograd(type("Bare", (Surface,), methods)(), lambda x: x @ C @ x)
        result = make().run(problem, initial_point=np.array([2.0, 0, 0]))
        assert result.converged
        assert result.cost == pytest.approx(4 * np.linalg.eigvalsh(C)[0])

    @pytest.mark.parametrize("ways", [(np.array, np.array), (Twist, lambda twist: twist.axis)])
    def test_points_that_are_objects(self, make, ways):
        target = Rotation.from_rotvec([0.3, -1, 0.5])
        problem = by_hand(
            Rotations(*ways),
            lambda R: 3 * (target.inv() * R).magnitude() ** 2,
            riemannian_gradient=lambda R: ways[0](6 * (target.inv() * R).as_rotvec()),
        )
        start, seen = Rotation.identity(), []
        assert SteepestDescent(verbosity=0).run(problem, initial_point=start).cost < 1e-10
        result = make(callback=seen.append).run(problem, initial_point=start)
        assert result.converged
        np.testing.assert_allclose(seen[-1].point.as_rotvec(), target.as_rotvec(), atol=1e-6)
        assert multistart(make(), problem, [start], progress=False).best.cost == result.cost
        [[run]] = compare([make()], problem, [start], verbose=False).runs.values()
        assert run.gradient_norm == pytest.approx(result.gradient_norm)

    @pytest.mark.parametrize("start", [0.5, np.float64(0.5), np.array([0.5])], ids=repr)
    @pytest.mark.parametrize("by", ["hand", "autograd"])
    def test_a_scalar_for_one_unknown(self, make, start, by):
        manifold = m.Product([m.Sphere(10), m.Euclidean(1)])

        def cost(x, y):
            assert np.shape(y) == np.shape(start)
            return x @ (D * x) + anp.sum((y - 2) ** 2)

        def gradient(x, y):
            return 2 * D * x, float(2 * np.sum(y - 2))

        problem = by_hand(manifold, cost, gradient) if by == "hand" else by_autograd(manifold, cost)
        result = make().run(problem, initial_point=[flat_start(10), start])
        assert (result.converged, result.cost) == (True, pytest.approx(1))
        alone = by_autograd(m.Euclidean(1), lambda y: anp.sum((y - 2) ** 2))
        assert make().run(alone, initial_point=start).point == pytest.approx(2, abs=1e-5)

    @pytest.mark.parametrize("manifold", [m.Sphere(10), m.ComplexCircle(10)], ids=str)
    def test_a_column_as_the_start(self, make, manifold):
        target = manifold.random_point()[:, None]

        def cost(x):
            assert x.shape == (10, 1)
            return -3 * anp.real(target.conj().T @ x)

        result = make().run(
            by_autograd(manifold, cost), initial_point=manifold.random_point()[:, None]
        )
        np.testing.assert_allclose(result.point, target, atol=1e-5)

    @pytest.mark.parametrize("sparse", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
    def test_a_sparse_gradient(self, make, sparse):
        B, manifold = 3 * np.eye(4, 2), m.Stiefel(4, 2)
        for problem in (
            by_hand(manifold, lambda X: np.sum(B * X), lambda X: sparse(B)),
            fused_problem(manifold, lambda X: (np.sum(B * X), sparse(B))),
        ):
            assert make().run(problem).cost == pytest.approx(-6)

    @pytest.mark.filterwarnings("ignore:.*(checkpoint|[Ss]parse)")
    @pytest.mark.parametrize("case", ["parameter", "checkpoint", "strides", "sparse"])
    def test_pytorch(self, make, case):
        torch = pytest.importorskip("torch")
        from torch.utils.checkpoint import checkpoint

        class Backwards(m.Sphere):
            def retraction(self, point, vector):
                return unit(point + vector)[::-1].copy()[::-1]

        def plain(x):
            return torch.sum(torch.tensor(D) * x.flatten() ** 2)

        costs = {
            "checkpoint": lambda x: checkpoint(plain, x, use_reentrant=True),
            "sparse": lambda x: plain(
                torch.nn.functional.embedding(torch.arange(10), x, sparse=True)
            ),
        }
        manifold = (Backwards if case == "strides" else m.Sphere)(10, 1)
        problem = pymanopt.Problem(
            manifold, pymanopt.function.pytorch(manifold)(costs.get(case, plain))
        )
        start = flat_start(10)[:, None]
        given = torch.nn.Parameter(torch.tensor(start)) if case == "parameter" else start
        result = make().run(problem, initial_point=given)
        assert (result.converged, result.cost) == (True, pytest.approx(1))
