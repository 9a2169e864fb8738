"""Four problems with constraints on top of a manifold. All their functions are quadratic."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymanopt import manifolds
from scipy import sparse

from benchmarks.problems.constrained import Constrained

# What every solver runs to: the violation, and the gradient of the Lagrangian.
VIOLATION, ACCURACY = 1e-7, 1e-6


class Equalities(NamedTuple):
    """A function, its gradient under given weights, and for scipy its sparse Jacobian."""

    function: Callable
    gradient: Callable
    jacobian: Callable


@dataclass(kw_only=True)
class Quadratic(Constrained):
    """`membership` states the manifold as equalities. `inequalities` is None or `NONNEGATIVE`."""

    membership: Equalities

    def violation(self, point):
        return max(super().violation(point), abs(self.membership.function(point)).max())


NONNEGATIVE = np.negative, lambda X, W: -W
UNIT_NORM = Equalities(
    lambda X: np.array([np.vdot(X, X) - 1]),
    lambda X, w: 2 * w[0] * X,
    lambda X: sparse.csr_array(2 * X.reshape(1, -1)),
)


def nonnegative_pca(rng, n, samples=100):
    """The nonnegative direction of largest variance, in data with a planted sparse one."""
    planted = rng.random(n) * (rng.random(n) < 0.1)
    data = np.outer(rng.standard_normal(samples), planted) + rng.standard_normal((samples, n))

    def fused(x):
        scores = data @ x
        return -scores @ scores / samples, -2 / samples * (scores @ data)

    return Quadratic(manifolds.Sphere(n), fused, inequalities=NONNEGATIVE, membership=UNIT_NORM)


def balanced_bisection(rng, n, rank):
    """The Burer-Monteiro form of the minimum bisection of a random graph of mean degree 10."""
    edges = sparse.coo_array((np.ones(5 * n), rng.integers(n, size=(2, 5 * n))), shape=(n, n))
    laplacian = sparse.csr_array(sparse.csgraph.laplacian(edges + edges.T))

    def fused(Y):
        product = (laplacian @ Y.T).T
        return np.vdot(Y, product) / 4, product / 2

    columns = Equalities(
        lambda Y: (Y * Y).sum(axis=0) - 1,
        lambda Y, w: 2 * Y * w,
        lambda Y: sparse.hstack([sparse.diags(2 * row) for row in Y]),
    )
    sums = sparse.kron(sparse.eye(rank), np.ones((1, n)))
    balance = Equalities(
        lambda Y: Y.sum(axis=1), lambda Y, w: np.outer(w, np.ones(n)), lambda Y: sums
    )
    return Quadratic(manifolds.Oblique(rank, n), fused, balance, membership=columns)


def k_means(rng, n, k):
    """Maximize tr(X' D D' X) with X >= 0 and X X' 1 = 1 (Carson, Mixon and Villar)."""
    data = 3 * rng.standard_normal((k, 10))[np.arange(n) % k] + rng.standard_normal((n, 10))
    data -= data.mean(axis=0)
    upper = np.triu_indices(k)

    def fused(X):
        projected = data.T @ X
        return -np.vdot(projected, projected), -2 * data @ projected

    def gram_gradient(X, w):
        weights = np.zeros((k, k))
        weights[upper] = w
        return X @ (weights + weights.T)

    orthonormal = Equalities(
        lambda X: (X.T @ X - np.eye(k))[upper],
        gram_gradient,
        lambda X: sparse.csr_array([gram_gradient(X, w).ravel() for w in np.eye(len(upper[0]))]),
    )
    row_sums = Equalities(
        lambda X: X @ X.sum(axis=0) - 1,
        lambda X, w: np.outer(w, X.sum(axis=0)) + w @ X,
        lambda X: sparse.csr_array(np.kron(np.eye(n), X.sum(axis=0)) + np.tile(X, n)),
    )
    return Quadratic(manifolds.Stiefel(n, k), fused, row_sums, NONNEGATIVE, membership=orthonormal)


def lovasz_number(rng, n, rank):
    """Of the cycle with n vertices, n odd: maximize |Y' 1|^2 with adjacent rows orthogonal."""

    def fused(Y):
        total = Y.sum(axis=0)
        return -total @ total, np.tile(-2 * total, (n, 1))

    def gradient(Y, w):
        return w[:, None] * np.roll(Y, -1, axis=0) + np.roll(w[:, None] * Y, 1, axis=0)

    def jacobian(Y):
        rows, columns = np.tile(np.repeat(np.arange(n), rank), 2), np.arange(Y.size)
        entries = np.concatenate([np.roll(Y, -1, axis=0).ravel(), Y.ravel()])
        return sparse.csr_array((entries, (rows, np.r_[columns, np.roll(columns, -rank)])))

    edges = Equalities(lambda Y: (Y * np.roll(Y, -1, axis=0)).sum(axis=1), gradient, jacobian)
    theta = n * np.cos(np.pi / n) / (1 + np.cos(np.pi / n))
    return Quadratic(manifolds.Sphere(n, rank), fused, edges, minimum=-theta, membership=UNIT_NORM)


def best_aligned(rng, n):
    """The nonnegative unit vector that is best aligned with a random one."""
    a = rng.standard_normal(n)
    return Constrained(manifolds.Sphere(n), lambda x: (-a @ x, -a), inequalities=NONNEGATIVE)


# Each with about 1,000 unknowns.
PROBLEMS = {
    "Nonnegative PCA": (nonnegative_pca, (1000,)),
    "Balanced bisection": (balanced_bisection, (120, 10)),
    "k-means": (k_means, (250, 4)),
    "Lovasz number": (lovasz_number, (101, 10)),
}
