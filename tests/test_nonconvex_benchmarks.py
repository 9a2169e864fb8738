"""The derivatives of the nonconvex benchmark families agree with central differences."""

import functools

import numpy as np
import pytest

from benchmarks.problems import nonconvex
from tests.helpers import gaussian_like

TINY = {
    "factors": functools.partial(nonconvex.completion_on_factors, n=20, rank=2, oversampling=3),
    "fixed rank": functools.partial(
        nonconvex.completion_of_fixed_rank, n=20, rank=2, oversampling=3
    ),
    "penalty": functools.partial(nonconvex.one_sided_penalty, n=8, weight=3),
    "tree": functools.partial(nonconvex.tree_embedding, depth=2, dimension=3),
    "cp": functools.partial(nonconvex.cp_decomposition, shape=(3, 4, 5), rank=2),
    "bundle": functools.partial(nonconvex.bundle_adjustment, cameras=4, points=7, views=3),
    "stack of gates": functools.partial(nonconvex.circuit, qubits=4),
    "product of gates": functools.partial(nonconvex.circuit, qubits=4, stacked=False),
}


def parts(value):
    return list(value) if isinstance(value, list | tuple) else [value]


def flat(value):
    return np.concatenate([np.ravel(part) for part in parts(value)])


@pytest.mark.parametrize("name", TINY)
def test_the_derivatives_agree_with_differences(name, rng):
    instance = TINY[name](rng)
    X = parts(instance.start)
    V = [gaussian_like(rng, part) for part in X]

    def difference(function, h=1e-6):
        ahead, behind = ([x + t * v for x, v in zip(X, V, strict=True)] for t in (h, -h))
        return (flat(function(*ahead)) - flat(function(*behind))) / (2 * h)

    slope = np.vdot(flat(instance.gradient(*X)), flat(V)).real
    assert slope == pytest.approx(difference(instance.cost).item(), rel=1e-5)
    if instance.hessian:
        expected = difference(instance.gradient)
        error = flat(instance.hessian(*X, *V)) - expected
        assert np.linalg.norm(error) < 1e-5 * np.linalg.norm(expected)


def test_the_cost_of_a_tree_uses_the_distances_of_the_ball(rng):
    instance = nonconvex.tree_embedding(rng, depth=1, children=2, dimension=2)
    # On a diameter, the point at tanh(d / 2) lies at distance d from the origin.
    X = np.tanh(np.array([[0.0, 0], [2, 0], [-1, 0]]) / 2)
    assert instance.cost(X) == pytest.approx((2 - 1) ** 2 + (1 - 1) ** 2 + (3 - 2) ** 2)


def test_an_offset_moves_the_scene_and_keeps_the_cost():
    near, far = (TINY["bundle"](np.random.default_rng(0), offset=offset) for offset in (0, 1e3))
    np.testing.assert_allclose(far.start[2] - near.start[2], 1e3)
    assert far.cost(*far.start) == pytest.approx(near.cost(*near.start))
