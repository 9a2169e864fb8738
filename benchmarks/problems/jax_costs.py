"""Two costs on Stiefel(64, 20), written for JAX."""

import numpy as np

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
