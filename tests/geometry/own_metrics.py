"""Problems on manifolds with a metric of their own, each with its lowest cost."""

import numpy as np
import scipy.linalg
from pymanopt import manifolds as m
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp import fused_problem
from tests.helpers import by_hand


def gauss(S):
    """log det X + tr(inv(X) S). The Cholesky factor raises at an indefinite X."""
    root = np.linalg.cholesky(S)

    def value_and_gradient(X):
        L = np.linalg.cholesky(X)
        whitener = scipy.linalg.solve_triangular(L, np.eye(len(X)), lower=True)
        image = whitener @ root
        value = 2 * np.log(L.diagonal()).sum() + np.vdot(image, image)
        return value, whitener.T @ (np.eye(len(X)) - image @ image.T) @ whitener

    problem = fused_problem(m.SymmetricPositiveDefinite(len(S)), value_and_gradient)
    return problem, 2 * np.log(root.diagonal()).sum() + len(S)


def conditioned(rng, n, condition):
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return Q * np.geomspace(1, 1 / condition, n) @ Q.T


def nearest_definite(S):
    manifold = m.SymmetricPositiveDefinite(len(S))
    return fused_problem(manifold, lambda X: (np.sum((X - S) ** 2), 2 * (X - S))), 0.0


def positive_least_squares(rng, size):
    B = rng.standard_normal((40, 15))
    y = B @ np.full((15, 1), size)
    cost, gradient = (lambda x: np.sum((B @ x - y) ** 2)), (lambda x: 2 * B.T @ (B @ x - y))
    return by_hand(m.Positive(15, 1), cost, gradient), 0.0


def low_rank(A, rank):
    def value_and_gradient(u, s, vt):
        residual = u * s @ vt - A
        left, right = residual @ vt.T, u.T @ residual
        return np.sum(residual**2), [2 * left * s, 2 * (u * left).sum(0), 2 * s[:, None] * right]

    problem = fused_problem(m.FixedRankEmbedded(*A.shape, rank), value_and_gradient)
    return problem, np.sum(np.linalg.svd(A)[1][rank:] ** 2)


def low_rank_factor(A, rank):
    """For a positive semidefinite A."""

    def value_and_gradient(Y):
        residual = Y @ Y.conj().T - A
        return np.vdot(residual, residual).real, 4 * residual @ Y

    kind = m.PSDFixedRankComplex if np.iscomplexobj(A) else m.PSDFixedRank
    problem = fused_problem(kind(len(A), rank), value_and_gradient)
    return problem, np.sum(np.linalg.eigvalsh(A)[:-rank] ** 2)


class Simplex(Manifold):
    """Probability vectors under Fisher's metric."""

    def __init__(self, n):
        super().__init__("Simplex", n - 1)

    def inner_product(self, x, a, b):
        return np.sum(a * b / x)

    def norm(self, x, a):
        return np.sqrt(self.inner_product(x, a, a))

    def projection(self, x, a):
        return a - x * a.sum()

    def euclidean_to_riemannian_gradient(self, x, gradient):
        return self.projection(x, x * gradient)

    def retraction(self, x, a):
        y = x * np.exp(a / x)
        return y / y.sum()

    def transport(self, x, y, a):
        return self.projection(y, a)

    def random_point(self):
        return np.random.dirichlet(np.ones(self.dim + 1))

    def random_tangent_vector(self, x):
        return self.projection(x, np.random.normal(size=x.shape))

    def zero_vector(self, x):
        return np.zeros_like(x)


def nearest_probabilities(target):
    cost, gradient = (lambda x: np.sum((x - target) ** 2)), (lambda x: 2 * (x - target))
    return by_hand(Simplex(len(target)), cost, gradient), 0.0
