"""Costs written for JAX: two on Stiefel(64, 20), and two small ones to fit to many data sets."""

import numpy as np
from pymanopt.manifolds import Euclidean, Stiefel

from benchmarks.problems import families


def short_cost(rng, jax):
    """A joint diagonalization, of six operations."""
    A = np.array([families.gaussian_symmetric(rng, 64) for _ in range(2)])
    return lambda X: -jax.numpy.sum(jax.numpy.sum((A @ X) * X, axis=1) ** 2)


def long_cost(rng, jax):
    """A residual network of 40 layers, unrolled, with an activation that has a custom rule."""
    layers, target = rng.standard_normal((40, 64, 64)) / 80, rng.standard_normal((64, 20))

    def cost(X):
        for W in layers:
            X = X + 0.5 * jax.nn.softplus(W @ X)
        return jax.numpy.sum((X - target) ** 2)

    return cost


COSTS = {"Short": short_cost, "Long": long_cost}


def principal_components(rng, jax):
    samples = rng.standard_normal((100, 20)) * np.linspace(1, 3, 20)
    covariance = np.cov(samples.T)
    return Stiefel(20, 3), lambda X: -jax.numpy.trace(X.T @ covariance @ X)


def logistic_regression(rng, jax):
    """Its weight is a Python number that differs between data sets."""
    features = rng.standard_normal((200, 10))
    labels = np.sign(features[:, 0] + rng.standard_normal(200))
    weight = rng.uniform(0.001, 0.01)
    return Euclidean(
        10
    ), lambda w: jax.nn.softplus(-labels * (features @ w)).mean() + weight * w @ w


FITS = {"Principal components": principal_components, "Logistic regression": logistic_regression}
