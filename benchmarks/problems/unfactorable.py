"""Quadratics whose Hessians are dense, or costly to estimate or to factor."""

import numpy as np
import scipy.sparse
from pymanopt import manifolds

from benchmarks.problems import families, hard
from benchmarks.problems.families import Instance, random_edges


def laplacian(i, j, weights):
    n = max(i.max(), j.max()) + 1
    upper = scipy.sparse.csr_array((weights, (i, j)), shape=(n, n))
    return scipy.sparse.csr_array(
        scipy.sparse.diags((upper + upper.T).sum(axis=1)) - upper - upper.T
    )


def quadratic(rng, product, n):
    """Without a Hessian, so that any Newton step takes differences."""
    b = product(rng.standard_normal(n))
    return Instance(
        lambda _: manifolds.Euclidean(n),
        lambda x: x @ (product(x) / 2 - b),
        lambda x: product(x) - b,
    )


def random_graph(rng, n):
    i, j = random_edges(rng, n, degree=4)
    A = laplacian(i, j, np.exp(2 * rng.standard_normal(len(i))))
    return quadratic(rng, A.dot, n)


def hub(rng, n):
    """A chain, with a weak link from its first node to every other."""
    A = hard.chain(n) + laplacian(np.zeros(n - 1, int), np.arange(1, n), np.full(n - 1, 1e-3))
    return quadratic(rng, A.dot, n)


def low_rank_coupling(rng, side):
    A, U = hard.grid(side, side), rng.standard_normal((side**2, 3)) / side
    return quadratic(rng, lambda x: A @ x + U @ (x @ U), side**2)


UNFACTORABLE = {
    "Random graph, 100,000 nodes": lambda rng: random_graph(rng, 100_000),
    "Chain with a hub, 20,000 nodes": lambda rng: hub(rng, 20_000),
    "Grid with a dense coupling of rank 3": lambda rng: low_rank_coupling(rng, 100),
    "Max-cut on a random graph": lambda rng: families.max_cut(rng, 2000, 20),
    "Dense Brockett cost": lambda rng: families.brockett(rng, 500, 10),
    "Digits": lambda rng: hard.digits(),
}
