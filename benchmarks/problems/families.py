"""The problem families that speed is measured on."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.linalg
import scipy.sparse
from pymanopt import manifolds
from scipy.spatial.transform import Rotation

from pymanopt_tgp import fused_problem


@dataclass(frozen=True)
class Instance:
    """A cost with exact derivatives. Without `gradient`, autograd supplies them.

    `manifold` takes the name of a retraction, one of `retractions`. `fused` returns the cost and
    the gradient from shared work, for the Stiefel specialists. Without `start`, it is random.
    """

    manifold: Callable
    cost: Callable
    gradient: Callable | None = None
    hessian: Callable | None = None
    fused: Callable | None = None
    retractions: tuple = (None,)
    start: object = None

    def problem(self, retraction=None, **options):
        manifold = self.manifold(retraction or self.retractions[0])
        if self.gradient is None:
            return pymanopt.Problem(
                manifold, pymanopt.function.autograd(manifold)(self.cost), **options
            )
        wrap = pymanopt.function.numpy(manifold)
        return pymanopt.Problem(
            manifold,
            wrap(self.cost),
            euclidean_gradient=wrap(self.gradient),
            euclidean_hessian=self.hessian and wrap(self.hessian),
            **options,
        )


def remembered(function):
    """Keep the latest result, so that the cost and the gradient at a point share their work."""
    latest = None, None

    def recall(*arrays):
        nonlocal latest
        if (key := [array.tobytes() for array in arrays]) != latest[0]:
            latest = key, function(*arrays)
        return latest[1]

    return recall


def on_stiefel(n, p, *functions, **named):
    def manifold(retraction):
        return manifolds.Stiefel(n, p, retraction=retraction)

    return Instance(manifold, *functions, retractions=("qr", "polar"), **named)


def gaussian_symmetric(rng, n):
    matrix = rng.standard_normal((n, n))
    return (matrix + matrix.T) / np.sqrt(2 * n)


def rotation(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def random_edges(rng, nodes, degree):
    """A ring, which connects the graph, and random chords."""
    ring = np.stack([np.arange(nodes), (np.arange(nodes) + 1) % nodes], axis=1)
    pairs = np.concatenate([ring, rng.integers(nodes, size=(nodes * (degree - 2) // 2, 2))])
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]]), axis=0).T


def brockett(rng, n, p, A=None):
    A = gaussian_symmetric(rng, n) if A is None else A
    weights = np.arange(p, 0, -1) / p

    def fused(X):
        image = (A @ X) * weights
        return np.vdot(X, image), 2 * image

    return on_stiefel(
        n,
        p,
        lambda X: np.vdot(X, (A @ X) * weights),
        lambda X: (A @ X) * (2 * weights),
        lambda X, V: (A @ V) * (2 * weights),
        fused,
    )


def kohn_sham(rng, n, p):
    """tr(X'HX)/2 + rho' L^-1 rho / 4, with rho = diag(XX'), L a Laplacian, H = L + potential."""
    bands = np.stack([np.full(n, -1.0), np.full(n, 2.0)])
    factor = (scipy.linalg.cholesky_banded(bands), False)
    solve = functools.partial(scipy.linalg.cho_solve_banded, factor, check_finite=False)
    H = scipy.sparse.diags([-1.0, 2 + 0.1 * rng.random(n), -1.0], [-1, 0, 1], (n, n), "csr")

    def density(X, V):
        return np.einsum("ij,ij->i", X, V)

    def cost(X):
        rho = density(X, X)
        return np.vdot(X, H @ X) / 2 + rho @ solve(rho) / 4

    def fused(X):
        image, rho = H @ X, density(X, X)
        potential = solve(rho)
        return np.vdot(X, image) / 2 + rho @ potential / 4, image + potential[:, None] * X

    def hessian(X, V):
        return H @ V + solve(density(X, X))[:, None] * V + solve(2 * density(X, V))[:, None] * X

    return on_stiefel(
        n, p, cost, lambda X: H @ X + solve(density(X, X))[:, None] * X, hessian, fused
    )


def procrustes(rng, n, p):
    """|A X C - B|^2, with singular values of A in [1, 5] and of C in [1, 2]."""
    A = rotation(rng, n) * rng.uniform(1, 5, n) @ rotation(rng, n)
    C = rotation(rng, p) * rng.uniform(1, 2, p) @ rotation(rng, p)
    B = A @ rotation(rng, n)[:, :p] @ C + 0.01 * rng.standard_normal((n, p))

    def fused(X):
        residual = A @ X @ C - B
        return np.vdot(residual, residual), A.T @ residual @ (2 * C.T)

    return on_stiefel(n, p, lambda X: anp.sum((anp.dot(anp.dot(A, X), C) - B) ** 2), fused=fused)


def joint_diagonalization(rng, n, p, count):
    Q = rotation(rng, n)
    rows = np.concatenate(
        [Q * rng.standard_normal(n) @ Q.T + 0.1 * gaussian_symmetric(rng, n) for _ in range(count)]
    )

    def cost(X):
        return -anp.sum(anp.sum(anp.reshape(anp.dot(rows, X), (count, n, p)) * X, axis=1) ** 2)

    def fused(X):
        images = (rows @ X).reshape(count, n, p)
        diagonals = np.einsum("lij,ij->lj", images, X)
        return -np.vdot(diagonals, diagonals), np.einsum("lij,lj->ij", images, -4 * diagonals)

    return on_stiefel(n, p, cost, fused=fused)


def pca(rng, n, p):
    data = rng.standard_normal((3 * n, n)) / np.arange(1, n + 1) ** 0.25 @ rotation(rng, n)
    covariance = data.T @ data / len(data)
    return Instance(
        lambda _: manifolds.Grassmann(n, p), lambda X: -anp.sum(X * anp.dot(covariance, X))
    )


def rayleigh(rng, n):
    A = gaussian_symmetric(rng, n)
    return Instance(
        lambda _: manifolds.Sphere(n),
        lambda x: x @ (A @ x),
        lambda x: 2 * (A @ x),
        lambda x, v: 2 * (A @ v),
    )


def max_cut(rng, nodes, rank):
    i, j = random_edges(rng, nodes, degree=10)
    upper = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), shape=(nodes, nodes))
    A = upper + upper.T
    return Instance(
        lambda _: manifolds.Oblique(rank, nodes),
        lambda X: np.vdot(X.T, A @ X.T) / 2,
        lambda X: (A @ X.T).T,
        lambda X, V: (A @ V.T).T,
    )


def synchronization(rng, count):
    """Recover rotations R_i from noisy R_i R_j' on the edges of a graph."""
    truth = Rotation.from_quat(rng.standard_normal((count, 4))).as_matrix()
    i, j = random_edges(rng, count, degree=10)
    noise = Rotation.from_rotvec(0.2 * rng.standard_normal((len(i), 3))).as_matrix()
    blocks = noise @ truth[i] @ truth[j].swapaxes(1, 2)
    starts = np.searchsorted(i, np.arange(count + 1))
    upper = scipy.sparse.bsr_array((blocks, j, starts), shape=(3 * count, 3 * count)).tocsr()
    A = -(upper + upper.T)

    def image(R):
        return (A @ R.reshape(-1, 3)).reshape(R.shape)

    return Instance(
        lambda retraction: manifolds.SpecialOrthogonalGroup(3, k=count, retraction=retraction),
        lambda R: np.vdot(R, image(R)) / 2,
        image,
        lambda R, V: image(V),
        retractions=("qr", "polar"),
    )


def ill_conditioned(rng, n, p):
    """A Brockett cost whose unwanted eigenvalues lie in twelve clusters, over six decades."""
    Q, wanted = rotation(rng, n), np.arange(1, p + 1) / (p + 1)
    values = np.concatenate([wanted, rng.choice(np.logspace(0, 6, 12), n - p)])
    return brockett(rng, n, p, Q * values @ Q.T)


# Each family with the arguments of its small and its large size.
FAMILIES = {
    "Brockett": (brockett, (100, 3), (500, 10)),
    "Kohn-Sham": (kohn_sham, (200, 5), (2000, 20)),
    "Procrustes": (procrustes, (50, 5), (500, 20)),
    "Joint diagonalization": (joint_diagonalization, (12, 12, 10), (80, 40, 30)),
    "PCA": (pca, (100, 5), (1000, 20)),
    "Rayleigh": (rayleigh, (300,), (1500,)),
    "Max-cut": (max_cut, (100, 6), (2000, 20)),
    "Synchronization": (synchronization, (50,), (2000,)),
}


def sphere_packing(rng, dimension, count):
    """Spread points on a sphere: a smooth maximum of their inner products."""
    sharpness = 40.0

    def fused(X):
        overlaps = X.T @ X
        np.fill_diagonal(overlaps, -np.inf)
        weights = np.exp(sharpness * (overlaps - overlaps.max()))
        total = weights.sum()
        return overlaps.max() + np.log(total) / sharpness, X @ weights * (2 / total)

    return fused_problem(manifolds.Oblique(dimension, count), fused)


def phase_synchronization(rng, n, noise):
    """Recover phases z from z z^H + noise * sqrt(n) * W. From noise 1 on, z is lost in W."""
    z = np.exp(2j * np.pi * rng.random(n))
    W = rng.standard_normal((n, n)) + 1j * rng.standard_normal((n, n))
    C = (np.outer(z, z.conj()) + noise * np.sqrt(n) * (W + W.conj().T) / 2) / n

    def fused(x):
        image = C @ x
        return -np.vdot(x, image).real, -2 * image

    return fused_problem(manifolds.ComplexCircle(n), fused)
