"""Nonconvex problems with inequalities. The digits and the wine come with scikit-learn."""

import functools

import numpy as np
from pymanopt import manifolds

from benchmarks.problems.constrained import Constrained
from benchmarks.problems.hard import dataset


def radar_code(n=64, stopband=range(26, 52), level=1e-3):
    """A code of unit modulus with the least sidelobes, and a notch in its spectrum.

    With F = fft(x, 2 n), the cost sum(|F|^4) / (4 n^3) - 1/2 is the integrated sidelobe level over
    2 n^2. In the stopband, the power |F|^2 is at most `level` times its mean n.
    """
    band = np.array(stopband)

    def adjoint(spectrum):
        return 2 * n * np.fft.ifft(spectrum)[:n]

    def fused(x):
        spectrum = np.fft.fft(x, 2 * n)
        power = abs(spectrum) ** 2
        return power @ power / (4 * n**3) - 0.5, adjoint(power * spectrum) / n**3

    def excess(x):
        return abs(np.fft.fft(x, 2 * n)[band]) ** 2 / n - level

    def gradient(x, w):
        weights = np.zeros(2 * n)
        weights[band] = w
        return adjoint(weights * np.fft.fft(x, 2 * n)) * (2 / n)

    return Constrained(
        manifolds.ComplexCircle(n),
        fused,
        inequalities=(excess, gradient),
        data={"model": "radar", "band": band, "level": level},
    )


def nonnegative_low_rank(count=40, rank=4):
    """The nearest nonnegative matrix of this rank to the first digits. It starts from the SVD."""
    A = dataset("digits")[0][:count] / 16

    def factor_gradients(u, s, vt, G):
        left = G @ vt.T
        return left * s, (u * left).sum(axis=0), (u * s).T @ G

    def fused(u, s, vt):
        residual = u * s @ vt - A
        return np.vdot(residual, residual), factor_gradients(u, s, vt, 2 * residual)

    u, s, vt = np.linalg.svd(A, full_matrices=False)
    return Constrained(
        manifolds.FixedRankEmbedded(*A.shape, rank),
        fused,
        inequalities=(
            lambda u, s, vt: -(u * s @ vt),
            lambda u, s, vt, W: factor_gradients(u, s, vt, -W),
        ),
        start=(u[:, :rank], s[:rank], vt[:rank]),
        data={"model": "low rank", "A": A},
    )


def _minimax(manifold, values, gradient, **fields):
    """Minimize t with values(X) <= t. `gradient(X, w)` is that of w'values(X)."""
    return Constrained(
        manifolds.Product([manifold, manifolds.Euclidean(1)]),
        lambda X, t: (t[0], [np.zeros_like(X), np.ones(1)]),
        inequalities=(
            lambda X, t: values(X) - t,
            lambda X, t, w: [gradient(X, w), -w.sum(keepdims=True)],
        ),
        **fields,
    )


def minimax_pca(standardized, count=3):
    """The subspace with the least largest loss over the three classes of wine.

    A class's loss is the variance that the subspace leaves out.
    """
    data, labels = dataset("wine")
    if standardized:
        data = data / data.std(axis=0)
    C = np.array([np.cov(data[labels == c].T) for c in np.unique(labels)])
    totals = np.trace(C, axis1=1, axis2=2)
    return _minimax(
        manifolds.Grassmann(data.shape[1], count),
        lambda X: totals - np.einsum("lij,ij->l", C @ X, X),
        lambda X, w: -2 * np.einsum("l,lij->ij", w, C @ X),
        data={"model": "minimax PCA", "covariances": C},
    )


def tammes(count=30):
    """Points on the sphere with the least largest inner product, so the largest least distance."""
    upper = np.triu_indices(count, 1)

    def gradient(X, w):
        weights = np.zeros((count, count))
        weights[upper] = w
        return X @ (weights + weights.T)

    return _minimax(
        manifolds.Oblique(3, count), lambda X: (X.T @ X)[upper], gradient, data={"model": "Tammes"}
    )


PROBLEMS = {
    "Radar code": radar_code,
    "Nonnegative low rank": nonnegative_low_rank,
    "Minimax PCA, standardized": functools.partial(minimax_pca, standardized=True),
    "Minimax PCA, unscaled": functools.partial(minimax_pca, standardized=False),
    "Tammes": tammes,
}
