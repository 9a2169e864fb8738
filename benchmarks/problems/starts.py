"""Models with starts as people choose them: small random numbers, a rough answer, zeros and ones.

The unknowns of each model are in like units, though the sizes of the start's entries differ widely.
A model is a list of arrays, which becomes a point of a `Product` or is packed into one flat vector.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymanopt import manifolds
from scipy.special import logsumexp, softmax

from benchmarks.problems.families import Instance, remembered
from pymanopt_tgp import Box


class Model(NamedTuple):
    """`fused` takes the arrays, and returns the cost and its gradient for each of them."""

    fused: Callable
    start: list


def euclidean(shape):
    return manifolds.Euclidean(*shape)


def nonnegative(shape):
    return Box(0, np.inf, shape)


def stiefel(shape):
    return manifolds.Stiefel(*shape)


def positive(shape):
    return manifolds.Positive(*shape)


def on_product(model, *factors):
    """Each of `factors` makes a manifold from a shape. By default all are Euclidean."""
    factors = factors or [euclidean] * len(model.start)
    pairs = zip(factors, model.start, strict=True)
    manifold = manifolds.Product([factor(x.shape) for factor, x in pairs])
    fused = remembered(model.fused)
    return Instance(
        lambda _: manifold, lambda *x: fused(*x)[0], lambda *x: fused(*x)[1], start=model.start
    )


def in_one_vector(model):
    ends = np.cumsum([x.size for x in model.start])

    @remembered
    def fused(vector):
        pairs = zip(np.split(vector, ends[:-1]), model.start, strict=True)
        cost, gradients = model.fused(*(part.reshape(x.shape) for part, x in pairs))
        return cost, np.concatenate([gradient.ravel() for gradient in gradients])

    return Instance(
        lambda _: manifolds.Euclidean(ends[-1]),
        lambda x: fused(x)[0],
        lambda x: fused(x)[1],
        start=np.concatenate([x.ravel() for x in model.start]),
    )


def factorization(
    rng, start, is_orthonormal=False, is_nonnegative=False, shape=(20, 3, 15), size=1
):
    """|U V - Y|^2, where Y has a low rank but for its noise, and entries of about this size."""
    rows, rank, columns = shape
    draw = rng.random if is_nonnegative else rng.standard_normal
    Y = draw((rows, rank)) @ draw((rank, columns)) + 0.05 * draw((rows, columns))
    Y *= size

    def fused(U, V):
        R = U @ V - Y
        return np.sum(R**2), [2 * R @ V.T, 2 * U.T @ R]

    U, V = draw((rows, rank)), draw((rank, columns))
    if is_orthonormal:
        U = np.linalg.qr(U)[0]
    if start == "warm":
        left, values, right = np.linalg.svd(Y + 0.3 * size * draw(Y.shape), full_matrices=False)
        U, V = left[:, :rank], values[:rank, None] * right[:rank]
        return Model(fused, [np.abs(U), np.abs(V)] if is_nonnegative else [U, V])
    if start == "both small":
        return Model(fused, [0.01 * U, 0.01 * V])
    second = {"small": 0.01 * V, "tiny": 1e-4 * V, "zeros": 0 * V, "ones": 1 + 0.01 * V}[start]
    return Model(fused, [U, second])


def ratings(rng, start):
    """Completion of a matrix by two factors, an offset for each row and column, and a ridge."""
    Y = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 25)) + rng.normal(3, 1, (30, 1))
    is_seen = rng.random(Y.shape) < 0.5

    def fused(*unknowns):
        U, V, a, b = unknowns
        R = is_seen * (U @ V + a[:, None] + b - Y)
        ridge = 0.1 * sum(np.sum(x**2) for x in unknowns)
        halves = R @ V.T, U.T @ R, R.sum(axis=1), R.sum(axis=0)
        gradients = [2 * half + 0.2 * x for half, x in zip(halves, unknowns, strict=True)]
        return np.sum(R**2) + ridge, gradients

    size, offset = {"small": (0.01, 0), "tiny": (1e-4, 0), "ones": (0.1, 1)}[start]
    U, V = size * rng.standard_normal((30, 2)), size * rng.standard_normal((2, 25))
    return Model(fused, [U, V, np.full(30, float(offset)), np.full(25, float(offset))])


def tensor(rng, start):
    """A sum of three outer products of three vectors, fitted to a noisy tensor."""
    true = [rng.standard_normal((size, 3)) for size in (8, 7, 6)]
    T = np.einsum("ir,jr,kr->ijk", *true) + 0.05 * rng.standard_normal((8, 7, 6))

    def fused(A, B, C):
        R = np.einsum("ir,jr,kr->ijk", A, B, C) - T
        RC = 2 * R @ C
        of_C = 2 * np.einsum("ijk,ir,jr->kr", R, A, B)
        return np.sum(R**2), [np.sum(RC * B, axis=1), np.sum(RC * A[:, None], axis=0), of_C]

    noise = [rng.standard_normal(x.shape) for x in true]
    if start == "warm":
        return Model(fused, [x + 0.1 * error for x, error in zip(true, noise, strict=True)])
    sizes = {"small": (0.01, 0.01, 0.01), "one small": (1, 1, 0.01)}[start]
    return Model(fused, [size * x for size, x in zip(sizes, noise, strict=True)])


def network(rng, start, widths=(4, 5, 1)):
    """Layers of tanh and a linear output, fitted by least squares with weight decay."""
    shapes = list(itertools.pairwise(widths))
    inputs = rng.standard_normal((80, widths[0]))
    true = [rng.standard_normal(shape) / np.sqrt(shape[0]) for shape in shapes]
    targets = functools.reduce(lambda h, W: np.tanh(h @ W), true[:-1], inputs) @ true[-1]
    targets = 3 * targets + 1 + 0.1 * rng.standard_normal(targets.shape)

    def fused(*unknowns):
        weights, biases = unknowns[::2], unknowns[1::2]
        layers = [inputs]
        for W, b in zip(weights[:-1], biases[:-1], strict=True):
            layers.append(np.tanh(layers[-1] @ W + b))
        R = layers[-1] @ weights[-1] + biases[-1] - targets
        back, gradients = 2 * R / len(R), []
        for W, layer in zip(weights[::-1], layers[::-1], strict=True):
            gradients = [layer.T @ back, back.sum(axis=0), *gradients]
            back = back @ W.T * (1 - layer**2)
        cost = np.sum(R**2) / len(R) + 0.01 * sum(np.sum(x**2) for x in unknowns)
        return cost, [g + 0.02 * x for g, x in zip(gradients, unknowns, strict=True)]

    hidden, last, bias = {
        "small": (0.01, 0.01, 0),
        "tiny": (1e-4, 1e-4, 0),
        "small output": (0.5, 0.01, 0),
        "zero output": (0.5, 0, 0),
        "ones": (0.1, 0.1, 1),
        "warm": (0.05, 0.05, 0),
    }[start]
    unknowns = []
    for W in true:
        drawn = (last if W is true[-1] else hidden) * rng.standard_normal(W.shape)
        unknowns += [drawn + W * (start == "warm"), np.full(W.shape[1], float(bias))]
    return Model(fused, unknowns)


def mixture(rng, start, has_logarithms=True):
    """The negative log-likelihood of three Gaussians: logits, means and (log) variances."""
    centres = 3 * np.linalg.qr(rng.standard_normal((4, 3)))[0].T
    samples = centres[rng.integers(3, size=150)] + rng.standard_normal((150, 4))

    def fused(logits, means, spreads):
        variances = np.exp(spreads) if has_logarithms else spreads
        scaled = (samples[:, None] - means) / variances
        squares = scaled**2 * variances
        joint = logits - logsumexp(logits) - np.sum(squares + np.log(variances), axis=2) / 2
        shares = softmax(joint, axis=1)
        of_spreads = np.einsum("nk,nkd->kd", shares, 1 - squares) / 2
        return -logsumexp(joint, axis=1).sum(), [
            len(samples) * softmax(logits) - shares.sum(axis=0),
            -np.einsum("nk,nkd->kd", shares, scaled),
            of_spreads if has_logarithms else of_spreads / variances,
        ]

    noise = rng.standard_normal((3, 4))
    means = {"small": 0.01 * noise, "samples": samples[:3], "warm": centres + 0.1 * noise}[start]
    logits = 0.01 * rng.standard_normal(3) * (start != "samples")
    logarithms = 0.01 * rng.standard_normal((3, 4)) * (start != "samples")
    return Model(fused, [logits, means, logarithms if has_logarithms else np.exp(logarithms)])


def _both_ways(model, **options):
    return {
        "product": lambda rng, start: on_product(model(rng, start, **options)),
        "flat": lambda rng, start: in_one_vector(model(rng, start, **options)),
    }


def _on(model, *factors, **options):
    name = " x ".join(factor.__name__ for factor in factors)
    return {name: lambda rng, start: on_product(model(rng, start, **options), *factors)}


_OF_FACTORS = "small", "tiny", "zeros", "ones", "warm"
_OF_NETWORKS = "small", "tiny", "small output", "zero output", "ones", "warm"
_OF_MIXTURES = "small", "samples", "warm"
_TABLE = [
    ("Factors", _OF_FACTORS, _on(factorization, stiefel, euclidean, is_orthonormal=True)),
    ("Factors", (*_OF_FACTORS, "both small"), _both_ways(factorization)),
    ("Factors", _OF_FACTORS, _on(factorization, nonnegative, nonnegative, is_nonnegative=True)),
    ("Factors of large data", ("small", "warm"), _both_ways(factorization, size=100)),
    ("Factors of small data", ("small", "warm"), _both_ways(factorization, size=0.01)),
    ("Rank one", ("small", "tiny", "warm"), _both_ways(factorization, shape=(4, 1, 3))),
    ("Larger factors", ("small", "warm"), _both_ways(factorization, shape=(120, 5, 80))),
    ("Ratings", ("small", "tiny", "ones"), _both_ways(ratings)),
    ("Tensor", ("small", "one small", "warm"), _both_ways(tensor)),
    ("Network", _OF_NETWORKS, _both_ways(network)),
    ("Deeper network", _OF_NETWORKS, _both_ways(network, widths=(3, 4, 4, 2))),
    ("Mixture", _OF_MIXTURES, _both_ways(mixture)),
    ("Mixture", _OF_MIXTURES, _on(mixture, euclidean, euclidean, positive, has_logarithms=False)),
]
# Each value takes a generator, and returns an `Instance`.
STARTS = {
    f"{title}, {form}, {start}": functools.partial(build, start=start)
    for title, starts, forms in _TABLE
    for form, build in forms.items()
    for start in starts
}
