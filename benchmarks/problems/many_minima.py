"""Small nonconvex families with several local minima, for `multistart`.

Each cost is written once for numpy, autograd, JAX and PyTorch, whose namespace is `xp`, and has a
gradient by hand. Both also take points with one more leading axis.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymanopt
from pymanopt import manifolds

from benchmarks.problems.families import rotation

_NAMESPACES = {"autograd": "autograd.numpy", "jax": "jax.numpy", "pytorch": "torch"}


@dataclass(frozen=True)
class Family:
    """`cost(xp, *data, *point)` and `gradient(*data, *point)`."""

    manifold: object
    data: tuple
    cost: Callable
    gradient: Callable

    def problem(self, library="numpy"):
        xp = importlib.import_module(_NAMESPACES.get(library, library))
        data = [xp.as_tensor(each) for each in self.data] if library == "pytorch" else self.data
        if library == "jax":
            data = [xp.asarray(each) for each in data]
        decorate = getattr(pymanopt.function, library)(self.manifold)
        cost = decorate(lambda *point: self.cost(xp, *data, *point))
        if library != "numpy":
            return pymanopt.Problem(self.manifold, cost)
        gradient = decorate(lambda *point: self.gradient(*data, *point))
        return pymanopt.Problem(self.manifold, cost, euclidean_gradient=gradient)


def total(array):
    """The sum over the last two axes."""
    return array.sum((-2, -1))


def transposed(array):
    return array.swapaxes(-1, -2)


def quadratic(rng, n, r):
    """The paper's QP 1: tr((X - T)' A (X - T))."""
    B = rng.standard_normal((n, n))
    return Family(
        manifolds.Stiefel(n, r),
        (B @ B.T, rotation(rng, n)[:, :r]),
        lambda xp, A, T, X: total((X - T) * (A @ (X - T))),
        lambda A, T, X: 2 * (A @ (X - T)),
    )


def _diagonal_energy(manifold, rows, images, order):
    """-sum(diagonals^2), where `images` contracts the data with a column in all modes but one."""

    def cost(xp, rows, X):
        return -total((images(rows, X) * X[..., None, :, :]).sum(-2) ** 2)

    def gradient(rows, X):
        found = images(rows, X)
        diagonals = np.einsum("...lir,...ir->...lr", found, X)
        return np.einsum("...lir,...lr->...ir", found, -2 * order * diagonals)

    return Family(manifold, (rows,), cost, gradient)


def joint_diagonalization(rng, n, r):
    """The paper's JAMD: three matrices with common eigenvectors, plus noise."""
    Q = rotation(rng, n)
    noise = 0.02 * rng.standard_normal((3, n, n))
    A = Q * rng.standard_normal((3, 1, n)) @ Q.T + (noise + transposed(noise)) / 2

    def images(rows, X):
        return (rows @ X).reshape((*X.shape[:-2], 3, n, r))

    return _diagonal_energy(manifolds.Stiefel(n, r), A.reshape(-1, n), images, 2)


def tensor_diagonalization(rng, n, r):
    """The paper's JATD: one random symmetric tensor."""
    A = rng.standard_normal((n, n, n))
    A = A + A.swapaxes(1, 2)
    A = (A + A.swapaxes(0, 1) + A.swapaxes(0, 2)) / 6

    def images(rows, X):
        return ((rows @ X).reshape((*X.shape[:-2], 1, n, n, r)) * X[..., None, None, :, :]).sum(-2)

    return _diagonal_energy(manifolds.Stiefel(n, r), A.reshape(-1, n), images, 3)


def _loadings(rng, variables, factors):
    """Each variable loads on one factor, and on some others less. The factors are then rotated."""
    main = np.eye(factors)[np.arange(variables) % factors] * rng.uniform(0.4, 0.8, (variables, 1))
    others = rng.normal(0, 0.35, main.shape) * (rng.random(main.shape) < 0.5)
    return (main + others) @ rotation(rng, factors)


def _geomin(xp, L):
    """Yates's criterion for each variable: the geometric mean of its squared loadings plus 0.01."""
    return xp.exp(xp.log(L * L + 0.01).sum(-1) / L.shape[-1])


def _geomin_gradient(A, T):
    L = A @ T
    return A.T @ (L / (L * L + 0.01) * _geomin(np, L)[..., None]) * (2 / L.shape[-1])


def orthogonal_rotation(rng, variables, factors):
    """The geomin criterion of the loadings A T."""
    return Family(
        manifolds.Stiefel(factors, factors),
        (_loadings(rng, variables, factors),),
        lambda xp, A, T: _geomin(xp, A @ T).sum(-1),
        _geomin_gradient,
    )


def oblique_rotation(rng, variables, factors):
    """The geomin criterion of the loadings A inv(T)', for T with unit columns."""

    def gradient(A, T):
        inverse = transposed(np.linalg.inv(T))
        return -inverse @ transposed(_geomin_gradient(A, inverse)) @ inverse

    return Family(
        manifolds.Oblique(factors, factors),
        (_loadings(rng, variables, factors),),
        lambda xp, A, T: _geomin(xp, A @ xp.swapaxes(xp.linalg.inv(T), -1, -2)).sum(-1),
        gradient,
    )


def thomson(rng, count):
    """The Coulomb energy of charges on the sphere, whose squared distances are 2 - 2 x'y."""

    def cost(xp, apart, X):
        return total(apart / xp.sqrt(2 - 2 * apart * (xp.swapaxes(X, -1, -2) @ X))) / 2

    def gradient(apart, X):
        squares = 2 - 2 * apart * (transposed(X) @ X)
        return X @ (apart / (squares * np.sqrt(squares)))

    return Family(manifolds.Oblique(3, count), (1 - np.eye(count),), cost, gradient)


def line_packing(rng, dimension, count):
    """Spread lines through the origin: the sum of the eighth powers of their cosines."""

    def cost(xp, apart, X):
        cosines = apart * (xp.swapaxes(X, -1, -2) @ X)
        squares = cosines * cosines
        return total((squares * squares) ** 2)

    def gradient(apart, X):
        cosines = apart * (transposed(X) @ X)
        cubes = cosines * cosines * cosines
        return 16 * (X @ (cubes * cubes * cosines))

    return Family(manifolds.Oblique(dimension, count), (1 - np.eye(count),), cost, gradient)


def phases(rng, n):
    """Recover phases z from z z^H plus so much noise that z is lost in it."""
    z = np.exp(2j * np.pi * rng.random(n))
    W = rng.standard_normal((n, n)) + 1j * rng.standard_normal((n, n))
    C = (np.outer(z, z.conj()) + np.sqrt(n) * (W + W.conj().T)) / n
    return Family(
        manifolds.ComplexCircle(n),
        (C,),
        lambda xp, C, x: -xp.real(xp.conj(x) * (x @ C)).sum(-1),
        lambda C, x: -2 * (x @ C),
    )


def rank_one(rng, *shape):
    """The best approximation of a random tensor by an outer product of three unit vectors."""

    def slices(rows, x):
        return (x @ rows).reshape((*x.shape[:-1], *shape[1:]))

    def gradient(rows, x, y, z):
        M = slices(rows, x)
        outer = (y[..., :, None] * z[..., None, :]).reshape(*x.shape[:-1], -1)
        return -(outer @ rows.T), -(M @ z[..., None])[..., 0], -(y[..., None, :] @ M)[..., 0, :]

    return Family(
        manifolds.Product([manifolds.Sphere(n) for n in shape]),
        (rng.standard_normal((shape[0], shape[1] * shape[2])),),
        lambda xp, rows, x, y, z: -((slices(rows, x) @ z[..., None])[..., 0] * y).sum(-1),
        gradient,
    )


MANY_MINIMA = {
    "QP 1, 3 x 2": (quadratic, 3, 2),
    "JAMD, 10 x 4": (joint_diagonalization, 10, 4),
    "JATD, 7 x 3": (tensor_diagonalization, 7, 3),
    "Orthogonal geomin, 6 x 6": (orthogonal_rotation, 30, 6),
    "Oblique geomin, 5 x 5": (oblique_rotation, 25, 5),
    "Thomson, 3 x 56": (thomson, 56),
    "Line packing, 4 x 14": (line_packing, 4, 14),
    "Phases, 150": (phases, 150),
    "Rank one, 10 + 12 + 14": (rank_one, 10, 12, 14),
}


def family(name, seed):
    build, *sizes = MANY_MINIMA[name]
    return build(np.random.default_rng(seed), *sizes)
