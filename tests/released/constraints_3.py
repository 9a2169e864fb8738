"""The constraints of the pickles in `version_3`, which name this module and its functions."""

import numpy as np

# For each of the `CASES`, an inequality that its lowest point violates.
BOUNDS = {
    "Sphere": lambda x: x[:1] - 0.6,
    "Product": lambda x, y: y - 2,
    "FixedRankEmbedded": lambda u, s, vt: s - 2,
    "stack": lambda *X: -0.6 - X[0][:1],
}


def negative(x):
    return -x


def tie(x):
    return x[:1] - x[2:]


def total(x):
    return np.array([x.sum()])


def total_gradient(x, weights):
    return np.full(3, weights[0])
