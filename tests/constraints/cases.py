"""Constrained problems with known answers, in every backend."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Sphere

from pymanopt_tgp import AugmentedLagrangian
from tests.helpers import by_hand, quiet, unit

constrained = quiet(AugmentedLagrangian, seed=0)
NONNEGATIVE = (np.negative, lambda x, weights: -weights)
A = np.array([3.0, -1.0, 2.0, -4.0, 0.5])
# The unit vector x >= 0 that maximizes A'x, and the multipliers of its bounds.
DIRECTION, BOUND_MULTIPLIERS = unit(np.maximum(A, 0)), np.maximum(-A, 0)


def direction_problem(scale=1.0, dtype=float):
    a = (scale * A).astype(dtype)
    return by_hand(Sphere(5), lambda x: -a @ x, lambda x: -a)


def nearest_to(target):
    target = np.asarray(target, float)
    return by_hand(
        Euclidean(target.size), lambda x: (x - target) @ (x - target) / 2, lambda x: x - target
    )


def linear(matrix, offset):
    matrix = np.asarray(matrix, float)
    return lambda x: matrix @ x - offset, lambda x, weights: weights @ matrix


def library(name):
    """Its module of array functions, a maker of its constants, and a maker of problems."""
    if name == "autograd":
        module, constant = anp, np.asarray
    elif name == "jax":
        module, constant = pytest.importorskip("jax.numpy"), np.asarray
    else:
        module = pytest.importorskip("torch")
        constant = module.from_numpy

    def problem(manifold, cost):
        return pymanopt.Problem(manifold, getattr(pymanopt.function, name)(manifold)(cost))

    return module, constant, problem


over_libraries = pytest.mark.parametrize("name", ["autograd", "jax", "pytorch"])
