"""`GeneralizedStiefel`, against `scipy.linalg.eigh(A, B)`."""

import pickle

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from pymanopt_tgp import TGP_A, TGP_F, GeneralizedStiefel, Shift, fused_problem
from tests.helpers import PROJECTING, SEARCHING, by_autograd, over, quiet, sym

RNG = np.random.default_rng(3)
A = sym(RNG.standard_normal((8, 8)))
LINKS = sym(RNG.standard_normal((8, 8)) * (RNG.random((8, 8)) < 0.3))
B = LINKS + np.diag(np.abs(LINKS).sum(axis=1) + RNG.uniform(0.1, 2, 8))
VALUES, VECTORS = scipy.linalg.eigh(A, B)
over_forms = pytest.mark.parametrize(
    "form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.coo_array]
)


def eigenproblem(form=np.array):
    return by_autograd(GeneralizedStiefel(8, 2, form(B)), lambda X: anp.sum(X * (A @ X) * [2, 1]))


def nearest(Y):
    return Y @ np.linalg.inv(scipy.linalg.sqrtm(Y.T @ B @ Y))


@over_forms
@over([*SEARCHING, *map(quiet, (SteepestDescent, ConjugateGradient, TrustRegions))])
def test_the_generalized_eigenvectors(make, form):
    result = make().run(eigenproblem(form))
    assert result.cost == pytest.approx(VALUES[:2] @ [2, 1], abs=1e-9)
    np.testing.assert_allclose(np.abs(result.point), np.abs(VECTORS[:, :2]), atol=1e-4)
    np.testing.assert_allclose(result.point.T @ B @ result.point, np.eye(2), atol=1e-13)


@over_forms
def test_a_step_with_a_normal_component_is_the_formula(form, rng):
    manifold, G = GeneralizedStiefel(8, 2, form(B)), rng.standard_normal((8, 2))
    X, problem = manifold.random_point(), fused_problem(manifold, lambda X: (0.0, G))
    step = TGP_F(0.1, gradient="euclidean", normal=Shift(2, [1, 3]), max_iterations=1, verbosity=0)
    result = step.run(problem, initial_point=X)
    expected = nearest(X - 0.1 * (np.linalg.solve(B, G) + 2 * X * [1, 3]))
    np.testing.assert_allclose(result.point, expected, atol=1e-13)
    gradient = np.linalg.solve(B, G) - expected @ sym(expected.T @ G)
    assert result.gradient_norm == pytest.approx(np.sqrt(np.vdot(gradient, B @ gradient)))


@over(PROJECTING)
def test_exploration_leaves_a_saddle_also_in_a_product(make):
    manifold = m.Product([GeneralizedStiefel(8, 2, B), m.Euclidean(1)])
    problem = by_autograd(manifold, lambda X, y: anp.sum(X * (A @ X) * [2, 1]) + anp.sum(y * y))
    result = make(explore=True, seed=0).run(problem, initial_point=[VECTORS[:, -2:], [0.0]])
    assert result.cost == pytest.approx(VALUES[:2] @ [2, 1])


def test_a_start_off_the_manifold_is_projected_in_the_metric(rng):
    Y = rng.standard_normal((8, 2))
    with pytest.warns(UserWarning, match="projected"):
        result = TGP_A(max_iterations=0, verbosity=0).run(eigenproblem(), initial_point=Y)
    np.testing.assert_allclose(result.point, nearest(Y), atol=1e-13)


@over_forms
def test_it_keeps_its_own_copy_of_B_and_can_be_pickled(form):
    given = form(B)
    manifold = GeneralizedStiefel(8, 2, given)
    given *= 2
    X = pickle.loads(pickle.dumps(manifold)).random_point()
    np.testing.assert_allclose(X.T @ B @ X, np.eye(2), atol=1e-13)


@over_forms
@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.triu(np.ones((3, 3))), "symmetric"),
        (np.diag([1.0, -1, 1]), "positive definite"),
        (np.ones((3, 3)), "positive definite"),
        (2 * np.ones((3, 3)) - np.eye(3), "positive definite"),
        (np.eye(4), r"shape \(3, 3\)"),
        (np.eye(3) * np.nan, "not finite"),
        (np.eye(3) * 1j, "complex"),
    ],
)
def test_a_bad_B_is_refused(form, matrix, cause):
    with pytest.raises(ValueError, match=f"B .*{cause}"):
        GeneralizedStiefel(3, 2, form(matrix))
