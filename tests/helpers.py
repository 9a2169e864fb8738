"""Problems with known answers, and the optimizers that every test crosses them with."""

import functools

import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Sphere

from benchmarks.problems.families import FAMILIES
from pymanopt_tgp import TGP_A, TGP_F, TGP_LBFGS, TGP_NA, RiemannianLBFGS, TGP_Newton


def quiet(optimizer, **defaults):
    return functools.partial(optimizer, verbosity=0, **defaults)


def over(optimizers):
    return pytest.mark.parametrize("make", optimizers, ids=lambda make: make.func.__name__)


PROJECTING = [quiet(TGP_A), quiet(TGP_NA), quiet(TGP_LBFGS), quiet(TGP_Newton)]
SEARCHING = [*PROJECTING, quiet(RiemannianLBFGS)]
FIRST_ORDER = [make for make in SEARCHING if make.func is not TGP_Newton]
EVERY = [*SEARCHING, quiet(TGP_F, step_size=0.04)]


def by_hand(manifold, cost, gradient=None, **functions):
    wrap = pymanopt.function.numpy(manifold)
    preconditioner = functions.pop("preconditioner", None)
    wrapped = {name: wrap(function) for name, function in functions.items()}
    if gradient:
        wrapped["euclidean_gradient"] = wrap(gradient)
    return pymanopt.Problem(manifold, wrap(cost), preconditioner=preconditioner, **wrapped)


def by_autograd(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def ray(n, scale=1.0, offset=0.0, dtype=float):
    """x' diag(1..n) x on the sphere. The minimum is 1, at the first axis."""
    d = np.arange(1, n + 1, dtype=dtype) * dtype(scale)
    return by_hand(Sphere(n), lambda x: x @ (d * x) + offset, lambda x: 2 * d * x)


def ray_with(n=10, cost=None, gradient=None, **functions):
    """ray(n), with the value of its cost or gradient passed through a function of (x, value)."""
    d = np.arange(1.0, n + 1)
    cost, gradient = cost or (lambda x, f: f), gradient or (lambda x, g: g)
    return by_hand(
        Sphere(n), lambda x: cost(x, x @ (d * x)), lambda x: gradient(x, 2 * d * x), **functions
    )


def recorder(calls):
    def record(x, value):
        calls.append(x.tobytes())
        return value

    return record


def unit(vector):
    return np.asarray(vector) / np.linalg.norm(vector)


def flat_start(n):
    return unit(np.ones(n))


def sym(matrix):
    return (matrix + matrix.conj().swapaxes(-1, -2)) / 2


def svd_polar(matrix):
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def orthonormality_error(X):
    return np.abs(X.conj().swapaxes(-1, -2) @ X - np.eye(X.shape[-1])).max()


def gaussian_like(rng, template):
    if isinstance(template, list):
        return [gaussian_like(rng, factor) for factor in template]
    real, imaginary = rng.standard_normal((2, *template.shape))
    return real + 1j * imaginary if np.iscomplexobj(template) else real


def as_vector(value):
    return np.concatenate([a.ravel() for a in (value if isinstance(value, list) else [value])])


def distance(a, b):
    return np.linalg.norm(as_vector(a) - as_vector(b))


over_families = pytest.mark.parametrize(
    ("build", "size"),
    [(build, small) for build, small, _ in FAMILIES.values()],
    ids=FAMILIES.keys(),
)
