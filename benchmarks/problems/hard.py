"""Ill-conditioned families. Their data is generated, or comes with scikit-learn or pyamg."""

import autograd.numpy as anp
import numpy as np
import scipy.sparse
from pymanopt import manifolds

from benchmarks.problems.families import Instance, ill_conditioned, on_stiefel
from benchmarks.problems.poses import pose_graph, rotation_averaging, wander


def chain(n):
    """The stiffness matrix of a string with fixed ends."""
    return scipy.sparse.csr_array(scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (n, n)))


def grid(rows, columns):
    return scipy.sparse.csr_array(scipy.sparse.kronsum(chain(columns), chain(rows)))


def _boundary(rng, side):
    """Smooth angles on a square grid, and how many neighbours of each site lie outside it."""
    x, y = np.mgrid[:side, :side].reshape(2, -1) / side
    a, b, c = rng.uniform(0.5, 1, 3)
    return a * np.sin(4 * x) + b * np.cos(5 * y), c * (x - y), grid(side, side) @ np.ones(side**2)


def _ferromagnet(A, pinned, start):
    """Unit spins in the columns, coupled by the Laplacian A. `pinned` sums fixed neighbours."""
    return Instance(
        lambda _: manifolds.Oblique(*start.shape),
        lambda X: np.vdot(X, (A @ X.T).T / 2 - pinned),
        lambda X: (A @ X.T).T - pinned,
        lambda X, V: (A @ V.T).T,
        start=start / np.linalg.norm(start, axis=0),
    )


def spin_lattice(rng, side):
    """A ferromagnet of unit vectors, pinned at its boundary."""
    A, (longitude, latitude, outside) = grid(side, side), _boundary(rng, side)
    pinned = outside * np.array(
        [
            np.cos(longitude) * np.cos(latitude),
            np.sin(longitude) * np.cos(latitude),
            np.sin(latitude),
        ]
    )
    return _ferromagnet(A, pinned, np.eye(3)[:, :1] + 0.3 * rng.standard_normal((3, side**2)))


def three_pinned_edges(rng, side):
    """A ferromagnet whose left, right and top edges are pinned along the three axes.

    It starts near the top edge's direction. Most spins turn far from there, so an early estimate
    of the Hessian does not stay valid.
    """
    free_end = scipy.sparse.diags(np.eye(1, side, side - 1)[0])
    A = scipy.sparse.csr_array(scipy.sparse.kronsum(chain(side), chain(side) - free_end))
    pinned = np.zeros((3, side, side))
    pinned[0, :, 0] = pinned[1, :, -1] = pinned[2, 0, :] = 1
    start = np.eye(3)[:, 2:] + 0.1 * rng.standard_normal((3, side**2))
    return _ferromagnet(A, pinned.reshape(3, -1), start)


def direction_field(rng, side):
    """The smoothest field of directions that meets a square's boundary."""
    A, (angles, _, outside) = grid(side, side), _boundary(rng, side)
    pinned = outside * np.exp(1j * angles)
    return Instance(
        lambda _: manifolds.ComplexCircle(side**2),
        lambda z: np.vdot(z, A @ z / 2 - pinned).real,
        lambda z: A @ z - pinned,
        lambda z, v: A @ v,
        start=np.exp(0.3j * rng.standard_normal(side**2)),
    )


def low_modes(A, count):
    """The subspace of the lowest eigenvalues."""
    return Instance(
        lambda _: manifolds.Grassmann(A.shape[0], count),
        lambda X: np.vdot(X, A @ X),
        lambda X: 2 * (A @ X),
        lambda X, V: 2 * (A @ V),
    )


def ordered_modes(A, count):
    weights = np.arange(count, 0, -1.0)
    return on_stiefel(
        A.shape[0],
        count,
        lambda X: np.vdot(X, (A @ X) * weights),
        lambda X: (A @ X) * (2 * weights),
        lambda X, V: (A @ V) * (2 * weights),
    )


def finite_elements(name):
    from pyamg.gallery import load_example

    return scipy.sparse.csr_array(load_example(name)["A"])


def dataset(name):
    from sklearn import datasets

    return getattr(datasets, f"load_{name}")(return_X_y=True)


def unscaled_pca(name, count):
    return low_modes(-np.cov(dataset(name)[0].T), count)


def trace_ratio(name, count):
    """The subspace with the most scatter between the classes, relative to that within them."""
    data, labels = dataset(name)
    centred = data - np.array([data[labels == c].mean(axis=0) for c in np.unique(labels)])[labels]
    within, total = np.cov(centred.T), np.cov(data.T)
    return Instance(
        lambda _: manifolds.Grassmann(data.shape[1], count),
        lambda X: anp.sum(X * anp.dot(within, X)) / anp.sum(X * anp.dot(total, X)),
    )


def digits(pixels=slice(None)):
    """Joint diagonalization of the covariances of the ten classes of digits."""
    data, labels = dataset("digits")
    stack = np.array([np.cov(data[labels == c][:, pixels].T) for c in range(10)])
    n = stack.shape[1]
    rows = stack.reshape(-1, n)

    def images(X):
        products = (rows @ X).reshape(10, n, n)
        return products, np.einsum("lij,ij->lj", products, X)

    def gradient(X):
        products, diagonals = images(X)
        return np.einsum("lij,lj->ij", products, -4 * diagonals)

    def hessian(X, V):
        products, diagonals = images(X)
        changes = np.einsum("lij,ij->lj", products, V)
        turned = np.einsum("lij,lj->ij", (rows @ V).reshape(10, n, n), -4 * diagonals)
        return turned + np.einsum("lij,lj->ij", products, -8 * changes)

    return on_stiefel(n, n, lambda X: -np.sum(images(X)[1] ** 2), gradient, hessian)


HARD = {
    "Poses in the plane, few loops": lambda rng: pose_graph(wander(rng, 800, 2, 20)),
    "Poses in the plane, many loops": lambda rng: pose_graph(wander(rng, 1500, 2, 1500)),
    "Poses in space, few loops": lambda rng: pose_graph(wander(rng, 500, 3, 20)),
    "Poses in space, many loops": lambda rng: pose_graph(wander(rng, 800, 3, 800)),
    "Rotations, few loops": lambda rng: rotation_averaging(wander(rng, 1000, 3, 20)),
    "Rotations, many loops": lambda rng: rotation_averaging(wander(rng, 1500, 3, 1000)),
    "Spin lattice": lambda rng: spin_lattice(rng, 100),
    "Spin lattice, three pinned edges": lambda rng: three_pinned_edges(rng, 100),
    "Direction field": lambda rng: direction_field(rng, 120),
    "Modes of a chain": lambda rng: low_modes(chain(3000), 4),
    "Modes of a beam": lambda rng: low_modes(chain(300) @ chain(300), 4),
    "Modes of a membrane": lambda rng: ordered_modes(grid(90, 70), 4),
    "Modes of a bar": lambda rng: low_modes(finite_elements("bar"), 4),
    "Unscaled PCA": lambda rng: unscaled_pca("breast_cancer", 8),
    "Unscaled trace ratio": lambda rng: trace_ratio("wine", 3),
    "Digits": lambda rng: digits(),
    "Clustered Brockett": lambda rng: ill_conditioned(rng, 300, 2),
}
