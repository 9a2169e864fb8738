"""Families on manifolds with a metric of their own."""

import autograd.numpy as anp
import numpy as np
import scipy.sparse
from autograd.scipy.special import logsumexp
from pymanopt import manifolds

from benchmarks.problems.families import Instance, gaussian_symmetric, rotation
from pymanopt_tgp import GeneralizedStiefel


def mixing(rng, n, condition):
    return rotation(rng, n) * np.geomspace(1, condition**0.5, n)


def mean_of_covariances(rng, n, count):
    """The mean under Stein's divergence."""
    samples = mixing(rng, n, 100) @ rng.standard_normal((count, n, 2 * n))
    C = samples @ samples.swapaxes(1, 2) / (2 * n)

    def hessian(X, V):
        inverses, inverse = np.linalg.inv(X + C), np.linalg.inv(X)
        return inverse @ V @ inverse / 2 - (inverses @ V @ inverses).mean(axis=0)

    return Instance(
        lambda _: manifolds.SymmetricPositiveDefinite(n),
        lambda X: np.linalg.slogdet(X + C)[1].mean() - np.linalg.slogdet(X)[1] / 2,
        lambda X: np.linalg.inv(X + C).mean(axis=0) - np.linalg.inv(X) / 2,
        hessian,
    )


def robust_scatter(rng, n, count, freedom=3):
    """The scatter matrix of a Student distribution, by maximum likelihood."""
    data = rng.standard_normal((count, n)) @ mixing(rng, n, 100).T
    data /= np.sqrt(rng.chisquare(freedom, (count, 1)) / freedom)

    def cost(X):
        distances = anp.sum(anp.dot(data, anp.linalg.inv(X)) * data, axis=1)
        return anp.linalg.slogdet(X)[1] + (freedom + n) * anp.mean(anp.log(freedom + distances))

    return Instance(lambda _: manifolds.SymmetricPositiveDefinite(n), cost)


def gaussian_mixture(rng, n, components, count):
    """Each mean is folded into its covariance (Hosseini and Sra). It starts from k-means' guess."""
    centres = 1.2 * rng.standard_normal((components, n))
    shapes = np.array([mixing(rng, n, 10) / 2 for _ in centres])
    labels = rng.integers(components, size=count)
    data = centres[labels] + np.einsum(
        "mij,mj->mi", shapes[labels], rng.standard_normal((count, n))
    )
    nearest = np.linalg.norm(data[:, None] - centres, axis=2).argmin(axis=1)
    data = np.column_stack([data, np.ones(count)])
    groups = [data[nearest == component] for component in range(components)]

    def cost(S, logits):
        logits = anp.concatenate([logits, np.zeros(1)])
        distances = anp.sum(anp.matmul(data, anp.linalg.inv(S)) * data, axis=2)
        weights = logits - logsumexp(logits) - anp.linalg.slogdet(S)[1] / 2
        return -anp.mean(logsumexp(weights[:, None] - distances / 2, axis=0))

    factors = (
        manifolds.SymmetricPositiveDefinite(n + 1, k=components),
        manifolds.Euclidean(components - 1),
    )
    start = [np.array([group.T @ group / len(group) for group in groups]), np.zeros(components - 1)]
    return Instance(lambda _: manifolds.Product(factors), cost, start=start)


def completion(rng, matrix, rank, share):
    """Fit a share of the entries. It starts from the SVD of those, as is usual."""
    i, j = np.nonzero(rng.random(matrix.shape) < share)
    known, starts = matrix[i, j], np.searchsorted(i, np.arange(len(matrix) + 1))

    def residual(u, s, vt):
        if share > 0.2:
            return (u * s @ vt)[i, j] - known
        return np.einsum("ek,ek->e", (u * s).take(i, axis=0), vt.T.take(j, axis=0)) - known

    def gradient(u, s, vt):
        R = scipy.sparse.csr_array((2 * residual(u, s, vt), j, starts), shape=matrix.shape)
        left = R @ vt.T
        return left * s, (u * left).sum(axis=0), (R.T @ u * s).T

    u, s, vt = np.linalg.svd(
        scipy.sparse.coo_array((known / share, (i, j)), matrix.shape).toarray(), False
    )
    return Instance(
        lambda _: manifolds.FixedRankEmbedded(*matrix.shape, rank),
        lambda u, s, vt: np.sum(residual(u, s, vt) ** 2),
        gradient,
        start=(u[:, :rank], s[:rank], vt[:rank]),
    )


def matrix_completion(rng, rows, columns, rank):
    matrix = rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, columns))
    return completion(rng, matrix, rank, 4 * rank * (rows + columns) / matrix.size)


def image_completion(rng, rank):
    from sklearn.datasets import load_sample_image

    return completion(rng, load_sample_image("china.jpg").mean(axis=2)[::2, ::2] / 255, rank, 0.5)


def generalized_eigenproblem(rng, n, p):
    A, root, weights = gaussian_symmetric(rng, n), mixing(rng, n, 10), np.arange(p, 0, -1) / p
    manifold = GeneralizedStiefel(n, p, root @ root.T)
    return Instance(
        lambda _: manifold,
        lambda X: np.vdot(X, (A @ X) * weights),
        lambda X: (A @ X) * (2 * weights),
        lambda X, V: (A @ V) * (2 * weights),
    )


CURVED = {
    "Mean of covariances": lambda rng: mean_of_covariances(rng, 40, 10),
    "Robust scatter": lambda rng: robust_scatter(rng, 30, 1000),
    "Gaussian mixture": lambda rng: gaussian_mixture(rng, 8, 4, 2000),
    "Matrix completion": lambda rng: matrix_completion(rng, 500, 600, 5),
    "Image completion": lambda rng: image_completion(rng, 10),
    "Generalized eigenproblem": lambda rng: generalized_eigenproblem(rng, 300, 5),
}
