"""The paper's problems, against autograd on their plain formulas, and on real data."""

import autograd
import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Grassmann
from sklearn.datasets import load_digits

from pymanopt_tgp import problems
from tests.helpers import SEARCHING, by_autograd, orthonormality_error, over, sym


def assert_matches(problem, formula):
    X = problem.manifold.random_point()
    assert problem.cost(X) == pytest.approx(formula(X))
    np.testing.assert_allclose(problem.euclidean_gradient(X), autograd.grad(formula)(X), atol=1e-11)


@pytest.mark.parametrize(("n", "r"), [(1, 1), (3, 1), (3, 2), (7, 7)])
def test_costs_and_gradients_on_unsymmetric_data(n, r, rng):
    A, T, B = (rng.standard_normal(shape) for shape in [(3, n, n), (2, n, n, n), (n, r)])
    assert_matches(problems.quadratic(A[0], B), lambda X: anp.trace((X - B).T @ A[0] @ (X - B)))
    assert_matches(problems.eigenvalue(A[0]), lambda x: x @ A[0] @ x / 2)
    for data, stack in [(list(A), A), (A[0], A[:1])]:
        assert_matches(
            problems.joint_diagonalization(data, r),
            lambda X, stack=stack: -sum(anp.sum(anp.diag(X.T @ M @ X) ** 2) for M in stack),
        )
    for data, stack in [(T, T), (T[0], T[:1])]:
        assert_matches(
            problems.tensor_diagonalization(data, r),
            lambda X, stack=stack: -anp.sum(anp.einsum("lijk,ir,jr,kr->lr", stack, X, X, X) ** 2),
        )


def test_a_problem_keeps_its_own_copy_of_the_data():
    A = np.diag([1.0, 2])
    problem = problems.eigenvalue(A)
    A[:] = 0
    assert problem.cost(np.array([0.0, 1])) == 1


@pytest.mark.parametrize(
    ("build", "arguments", "cause"),
    [
        (problems.eigenvalue, [np.ones((2, 3))], "shape"),
        (problems.eigenvalue, [np.full((2, 2), np.nan)], "not finite"),
        (problems.eigenvalue, [1j * np.eye(2)], "complex"),
        (problems.quadratic, [np.eye(3), np.ones((2, 2))], "target must have shape"),
        (problems.quadratic, [np.eye(2), np.ones((2, 3))], "target must have shape"),
        (problems.quadratic, [np.eye(2), [1, np.inf]], "not finite"),
        (problems.joint_diagonalization, [[]], "shape"),
        (problems.joint_diagonalization, [[np.eye(2), np.eye(3)]], "rectangular"),
        (problems.joint_diagonalization, [np.eye(2), 3], "rank"),
        (problems.tensor_diagonalization, [np.ones((2, 3, 3))], "shape"),
        (problems.tensor_diagonalization, [np.ones((2, 2, 2)), 0], "rank"),
    ],
)
def test_bad_data_is_refused(build, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        build(*arguments)


@over(SEARCHING)
def test_pca_of_the_digits_matches_eigh(make):
    covariance = np.cov(load_digits().data.T)
    result = make().run(by_autograd(Grassmann(64, 10), lambda X: -anp.trace(X.T @ covariance @ X)))
    values, vectors = np.linalg.eigh(covariance)
    top = vectors[:, -10:]
    assert result.converged
    assert result.cost == pytest.approx(-values[-10:].sum(), rel=1e-13)
    np.testing.assert_allclose(result.point @ result.point.T, top @ top.T, atol=1e-6)


@over(SEARCHING)
def test_joint_diagonalization_of_the_digits_class_covariances(make):
    data, labels = load_digits(return_X_y=True)
    covariances = [np.cov(data[labels == digit].T) for digit in range(10)]
    result = make().run(problems.joint_diagonalization(covariances, 8))
    X = result.point
    G = sum(-4 * C @ X * np.diag(X.T @ C @ X) for C in covariances)
    assert result.converged
    assert np.linalg.norm(G - X @ sym(X.T @ G)) < 2e-6 < 1e-10 * np.linalg.norm(G)
    assert orthonormality_error(X) < 1e-14
