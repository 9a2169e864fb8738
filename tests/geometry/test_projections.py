"""Properties of every nearest-point map."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymanopt_tgp.geometry.polar import polar
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.support.arrays import Blocks, dot, map_leaves
from tests.helpers import as_vector, distance, gaussian_like, orthonormality_error, svd_polar
from tests.zoo import over_zoo

seeds = st.integers(0, 2**31 - 1)
exponents = st.sampled_from([-150, -80, -8, 0, 0, 0, 8, 80, 150])
weakness = st.sampled_from([1.0, 1.0, 1e-2, 1e-5, 1e-9, 1e-15, 0.0])


def draw(manifold, seed):
    np.random.seed(seed)
    point = manifold.random_point()
    ambient = gaussian_like(np.random.default_rng(seed), point)
    return point, Blocks(ambient) if isinstance(ambient, list) else ambient


def weaken(Y, factor):
    """Scale the last singular value of matrices, or the last entry of a vector."""
    if Y.ndim == 1:
        return np.append(Y[:-1], Y[-1] * factor)
    left, values, right = np.linalg.svd(Y, full_matrices=False)
    values[..., -1] *= factor
    return left * values[..., None, :] @ right


@over_zoo
@given(seed=seeds, exponent=exponents)
def test_agrees_with_the_plain_formula_at_any_magnitude(manifold, nearest, seed, exponent):
    _, Y = draw(manifold, seed)
    Y = Y * 10.0**exponent
    expected = nearest(Y)
    found = geometry_of(manifold).nearest(Y * 1.0)
    np.testing.assert_allclose(
        as_vector(found), as_vector(expected), atol=1e-10 * np.abs(as_vector(expected)).max()
    )


@over_zoo
@given(seed=seeds, exponent=exponents, factor=weakness)
def test_result_is_feasible_nearest_and_stable(manifold, nearest, seed, exponent, factor):
    other, Y = draw(manifold, seed)
    Y = map_leaves(lambda leaf: weaken(leaf, factor), Y)
    geometry = geometry_of(manifold)
    X = geometry.nearest(Y * 10.0**exponent)
    size = np.abs(as_vector(X)).max()
    assert np.abs(as_vector(nearest(X)) - as_vector(X)).max() <= 3e-14 * size
    assert distance(geometry.nearest(map_leaves(np.copy, X)), X) <= 1e-13 * size
    X = geometry.nearest(Y * 1.0)
    nearby = nearest(map_leaves(lambda a, b: a + 1e-3 * b, X, other))
    assert distance(X, Y) <= min(distance(other, Y), distance(nearby, Y)) + 1e-12


@over_zoo
def test_zero_has_a_nearest_point_and_nan_has_none(manifold, nearest):
    _, Y = draw(manifold, 0)
    X = geometry_of(manifold).nearest(Y * 0.0)
    assert distance(nearest(X), X) < 1e-13
    with np.errstate(all="ignore"):
        assert geometry_of(manifold).nearest(Y * np.nan) is None


@over_zoo
@given(seed=seeds)
def test_a_small_normal_step_leaves_the_point(manifold, nearest, seed):
    X, Y = draw(manifold, seed)
    geometry = geometry_of(manifold)
    N = geometry.normal(X, Y)
    moved = geometry.move(X, N, 0.5 / max(np.linalg.norm(as_vector(N)), 1))
    if "Grassmann manifold Gr" in str(manifold):  # Its points are subspaces.
        X, moved = (A @ A.conj().swapaxes(-1, -2) for A in (X, moved))
    assert distance(moved, X) < 1e-12


@over_zoo
@given(seed=seeds)
def test_the_slope_ignores_the_normal_component(manifold, nearest, seed):
    X, G = draw(manifold, seed)
    _, H = draw(manifold, seed + 1)
    geometry = geometry_of(manifold)
    if "Grassmann manifold Gr" in str(manifold):  # A cost on subspaces has X'G Hermitian.
        G = G @ (G.conj().swapaxes(-1, -2) @ X)
    tau = 1e-6
    ahead, behind = (dot(G, geometry.move(X, H, step)) for step in (tau, -tau))
    slope = -dot(geometry.gradient(X, G), H)
    assert (ahead - behind) / (2 * tau) == pytest.approx(slope, rel=1e-5, abs=1e-6)


@over_zoo
@given(seed=seeds, exponent=st.integers(-9, 9))
def test_a_step_of_any_length_is_the_nearest_point(manifold, nearest, seed, exponent):
    X, H = draw(manifold, seed)
    expected = nearest(H * -(10.0**exponent) + X)
    found = geometry_of(manifold).move(X, H, 10.0**exponent)
    assert distance(found, expected) < 1e-9 * np.linalg.norm(as_vector(expected))


@pytest.mark.parametrize("shape", [(300, 40), (40, 40), (3, 30, 20), (9, 8, 6), (200, 3, 3)])
@pytest.mark.parametrize("spread", [1e-9, 1e-5, 1e-3, 0.02, 0.3, 1.1, 2, 4.5, 6, 14, 40])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
def test_every_route_to_the_polar_factor_is_orthonormal(shape, spread, dtype, rng):
    frame = svd_polar(gaussian_like(rng, np.empty(shape, dtype)))
    turn = svd_polar(rng.standard_normal((shape[-1], shape[-1])))
    values = np.exp(spread * np.linspace(-0.5, 0.5, shape[-1]))
    X = polar((frame @ (turn * values @ turn.T)).astype(dtype))
    eps = np.finfo(dtype).eps
    assert X.dtype == dtype
    assert orthonormality_error(X) < 50 * eps
    assert np.abs(X - frame).max() < 100 * eps * np.exp(2 * spread)
