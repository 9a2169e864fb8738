"""Families that are far from quadratic at their starts, where a scaling can mislead."""

import numpy as np
import scipy.linalg
import scipy.sparse
from pymanopt import manifolds
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import svds

from benchmarks.problems.families import Instance, remembered
from benchmarks.problems.poses import turns


def complex_step(gradient):
    """The Hessian product of an analytic gradient g, as Im g(x + ihv) / h. Exact to rounding."""
    h = 1e-40

    def hessian(*arrays):
        points, vectors = arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :]
        images = gradient(*(x + 1j * h * v for x, v in zip(points, vectors, strict=True)))
        return images.imag / h if len(points) == 1 else [image.imag / h for image in images]

    return hessian


class Samples:
    """Entries of a random n x n matrix of low rank, `oversampling` for each degree of freedom."""

    def __init__(self, rng, n, rank, condition, oversampling):
        count = int(oversampling * rank * (2 * n - rank))
        self.n, self.rank = n, rank
        self.i, self.j = np.divmod(np.sort(rng.choice(n * n, count, replace=False)), n)
        self._starts = np.searchsorted(self.i, np.arange(n + 1))
        left, right = np.linalg.qr(rng.standard_normal((2, n, rank)))[0]
        self.known = self.entries(left * n * np.geomspace(1, 1 / condition, rank), right)

    def entries(self, left, right):
        """The sampled entries of left right'."""
        return np.einsum("ek,ek->e", left.take(self.i, axis=0), right.take(self.j, axis=0))

    def matrix(self, values):
        return scipy.sparse.csr_array((values, self.j, self._starts), shape=(self.n, self.n))

    def spectral_start(self, rng):
        estimate = self.matrix(self.known * self.n**2 / len(self.known))
        u, s, vt = svds(estimate, self.rank, v0=rng.standard_normal(self.n))
        order = np.argsort(-s)
        return u[:, order], s[order], vt[order]


def completion_on_factors(rng, n=2000, rank=5, condition=10, oversampling=5):
    """Half the squared errors of L R' on the samples, with L stacked over R."""
    samples = Samples(rng, n, rank, condition, oversampling)
    residual = remembered(lambda X: samples.entries(X[:n], X[n:]) - samples.known)

    def adjoint(values, X):
        E = samples.matrix(values)
        return np.vstack([E @ X[n:], E.T @ X[:n]])

    def hessian(X, V):
        change = samples.entries(V[:n], X[n:]) + samples.entries(X[:n], V[n:])
        return adjoint(change, X) + adjoint(residual(X), V)

    u, s, vt = samples.spectral_start(rng)
    return Instance(
        lambda _: manifolds.Euclidean(2 * n, rank),
        lambda X: residual(X) @ residual(X) / 2,
        lambda X: adjoint(residual(X), X),
        hessian,
        start=np.vstack([u, vt.T]) * np.sqrt(s),
    )


def completion_of_fixed_rank(rng, n=2000, rank=5, condition=10, oversampling=5):
    """The same cost on the manifold of matrices of that rank."""
    samples = Samples(rng, n, rank, condition, oversampling)
    residual = remembered(lambda u, s, vt: samples.entries(u * s, vt.T) - samples.known)

    def gradient(u, s, vt):
        E = samples.matrix(residual(u, s, vt))
        left = E @ vt.T
        return left * s, (u * left).sum(axis=0), (E.T @ u * s).T

    return Instance(
        lambda _: manifolds.FixedRankEmbedded(n, n, rank),
        lambda u, s, vt: np.sum(residual(u, s, vt) ** 2) / 2,
        gradient,
        start=samples.spectral_start(rng),
    )


def one_sided_penalty(rng, n=30, weight=1e5):
    """-v'x + weight |min(x, 0)|^2 on the sphere. The Hessian jumps where an entry changes sign."""
    v, start = rng.standard_normal((2, n))
    return Instance(
        lambda _: manifolds.Sphere(n),
        lambda x: weight * np.sum(np.minimum(x, 0) ** 2) - v @ x,
        lambda x: 2 * weight * np.minimum(x, 0) - v,
        lambda x, w: 2 * weight * (x < 0) * w,
        start=start / np.linalg.norm(start),
    )


def tree_embedding(rng, depth=4, children=3, dimension=5):
    """The squared errors of the distances between all pairs of a tree's nodes, in the ball."""
    n = sum(children**level for level in range(depth + 1))
    nodes = np.arange(1, n)
    edges = scipy.sparse.csr_matrix((np.ones(n - 1), (nodes, (nodes - 1) // children)), (n, n))
    i, j = np.triu_indices(n, 1)
    wanted = shortest_path(edges, directed=False)[i, j]

    @remembered
    def terms(X):
        """The distance is arccosh(1 + z), with z = 2 |x - y|^2 / ((1 - |x|^2) (1 - |y|^2))."""
        gaps, differences = 1 - np.sum(X * X, axis=1), X.take(i, axis=0) - X.take(j, axis=0)
        factors = 2 / (gaps[i] * gaps[j])
        z = factors * np.einsum("ek,ek->e", differences, differences)
        sinh = np.sqrt(z * (z + 2))
        return np.log(1 + z + sinh) - wanted, gaps, factors, z, sinh

    def gradient(X):
        errors, gaps, factors, z, sinh = terms(X)
        slopes = 4 * errors / sinh
        W = np.zeros((n, n), X.dtype)
        W[i, j] = W[j, i] = slopes * factors
        pulls = W.sum(axis=1)[:, None] * X - W @ X
        W[i, j] = W[j, i] = slopes * z
        return pulls + (W.sum(axis=1) / gaps)[:, None] * X

    return Instance(
        lambda _: manifolds.PoincareBall(dimension, k=n),
        lambda X: np.sum(terms(X)[0] ** 2),
        gradient,
        complex_step(gradient),
        start=1e-2 * rng.standard_normal((n, dimension)),
    )


def cp_decomposition(rng, shape=(30, 40, 50), rank=5, congruence=0.7, noise=0.01):
    """Fit a sum of outer products to a noisy one, whose vectors have cosines of `congruence`."""
    root = np.linalg.cholesky(congruence + (1 - congruence) * np.eye(rank)).T
    truth = [np.linalg.qr(rng.standard_normal((n, rank)))[0] @ root for n in shape]
    T = np.einsum("ir,jr,kr->ijk", *truth).reshape(shape[0], -1)
    T += noise * np.sqrt(np.mean(T**2)) * rng.standard_normal(T.shape)

    @remembered
    def terms(A, B, C):
        pairs = (B[:, None] * C).reshape(-1, rank)
        return A @ pairs.T - T, pairs

    def gradient(A, B, C):
        E, pairs = terms(A, B, C)
        rest = (E.T @ A).reshape(*shape[1:], rank)
        return E @ pairs, np.einsum("jkr,kr->jr", rest, C), np.einsum("jkr,jr->kr", rest, B)

    return Instance(
        lambda _: manifolds.Product([manifolds.Euclidean(n, rank) for n in shape]),
        lambda A, B, C: np.sum(terms(A, B, C)[0] ** 2) / 2,
        gradient,
        complex_step(gradient),
        start=[rng.standard_normal((n, rank)) / np.sqrt(n) for n in shape],
    )


def bundle_adjustment(rng, cameras=20, points=600, views=5, offset=0.0):
    """Half the squared reprojection errors in pixels, in rotations R, positions t and points P.

    The cameras stand on a ring and face a cloud, of which each point is seen `views` times.
    `offset` is added to every coordinate of the scene, as in map coordinates.
    """
    focal_length = 500.0
    angles = 2 * np.pi * np.arange(cameras) / cameras
    R = turns(angles[:, None] * np.array([0.0, 1, 0]))
    t = -10 * R[:, :, 2] + 0.5 * rng.standard_normal((cameras, 3))
    P = rng.uniform(-3, 3, (points, 3))
    i = rng.random((points, cameras)).argsort(axis=1)[:, :views].ravel()
    j = np.repeat(np.arange(points), views)
    by_camera, by_point = (
        scipy.sparse.csr_array((np.ones(len(k)), (k, np.arange(len(k)))), shape=(n, len(k)))
        for k, n in ((i, cameras), (j, points))
    )

    @remembered
    def project(R, t, P):
        frames, rays = R.take(i, axis=0), P.take(j, axis=0) - t.take(i, axis=0)
        local = np.einsum("eab,ea->eb", frames, rays)
        return focal_length * local[:, :2] / local[:, 2:], local[:, 2:], frames, rays

    seen = project(R, t, P)[0] + 0.5 * rng.standard_normal((len(i), 2))

    def gradient(R, t, P):
        pixels, depths, frames, rays = project(R, t, P)
        errors = pixels - seen
        along = -np.einsum("ea,ea->e", errors, pixels)
        local = np.column_stack([focal_length * errors, along]) / depths
        forces = np.einsum("eab,eb->ea", frames, local)
        moments = by_camera @ np.einsum("ea,eb->eab", rays, local).reshape(-1, 9)
        return moments.reshape(R.shape), -(by_camera @ forces), by_point @ forces

    factors = [
        manifolds.SpecialOrthogonalGroup(3, k=cameras),
        manifolds.Euclidean(cameras, 3),
        manifolds.Euclidean(points, 3),
    ]
    return Instance(
        lambda _: manifolds.Product(factors),
        lambda R, t, P: np.sum((project(R, t, P)[0] - seen) ** 2) / 2,
        gradient,
        complex_step(gradient),
        start=[
            R @ turns(0.03 * rng.standard_normal((cameras, 3))),
            t + 0.2 * rng.standard_normal(t.shape) + offset,
            P + 0.2 * rng.standard_normal(P.shape) + offset,
        ],
    )


def circuit(rng, qubits=5, layers=3, stacked=True):
    """Fit a brick wall U of two-qubit gates to the evolution T of a spin chain: |U - T|^2 / 2^n.

    The gates are one stack of unitary matrices, or else the factors of a product.
    """
    size = 2**qubits
    sites = [site for layer in range(layers) for site in range(layer % 2, qubits - 1, 2)]

    def apply(gate, site, U):
        return (gate @ U.reshape(2**site, 4, -1)).reshape(size, size)

    def hermitian(count):
        A = rng.standard_normal((count, 4, 4)) + 1j * rng.standard_normal((count, 4, 4))
        return (A + A.conj().swapaxes(1, 2)) / 4

    H = sum(apply(term, site, np.eye(size)) for site, term in enumerate(hermitian(qubits - 1)))
    target = scipy.linalg.expm(-0.5j * H)

    @remembered
    def products(gates):
        found = [np.eye(size)]
        for gate, site in zip(gates, sites, strict=True):
            found.append(apply(gate, site, found[-1]))
        return found

    def cost(gates):
        error = products(gates)[-1] - target
        return np.vdot(error, error).real / size

    def gradient(gates):
        found, slopes = products(gates), np.empty_like(gates)
        error = (found[-1] - target) * (2 / size)
        for k, site in reversed(list(enumerate(sites))):
            before = found[k].reshape(2**site, 4, -1).conj().swapaxes(1, 2)
            slopes[k] = (error.reshape(2**site, 4, -1) @ before).sum(axis=0)
            error = apply(gates[k].conj().T, site, error)
        return slopes

    start = scipy.linalg.expm(0.1j * hermitian(len(sites)))
    if stacked:
        return Instance(
            lambda _: manifolds.UnitaryGroup(4, k=len(sites)), cost, gradient, start=start
        )
    return Instance(
        lambda _: manifolds.Product([manifolds.UnitaryGroup(4) for _ in sites]),
        lambda *gates: cost(np.array(gates)),
        lambda *gates: list(gradient(np.array(gates))),
        start=list(start),
    )


NONCONVEX = {
    "Completion on factors": completion_on_factors,
    "Completion of fixed rank": completion_of_fixed_rank,
    "One-sided penalty": one_sided_penalty,
    "Tree in the ball": tree_embedding,
    "CP decomposition": cp_decomposition,
    "Bundle adjustment": bundle_adjustment,
    "Circuit": circuit,
}
