"""A problem with bounds that is alike at every size."""

import pymanopt_tgp

# The weight of x'x beside that of the squared differences. The condition number is about 4 / this.
_MASS = 1e-3


def loaded_string(rng, n):
    """The cost and gradient of a string with fixed ends under a random load, as one function."""
    load = 0.2 * rng.standard_normal(n)

    def fused(x):
        image = (2 + _MASS) * x
        image[1:] -= x[:-1]
        image[:-1] -= x[1:]
        value = x @ image / 2 - x @ load
        image -= load
        return value, image

    return fused


def between_obstacles(rng, n):
    """The string within -1 and 1, and a start."""
    box = pymanopt_tgp.Box(-1, 1, shape=n)
    return pymanopt_tgp.fused_problem(box, loaded_string(rng, n)), rng.uniform(-1, 1, n)
