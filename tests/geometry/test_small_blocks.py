"""The methods for stacks of small blocks, against the SVD and the plain formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymanopt import manifolds

from pymanopt_tgp import ComplexStiefel, GeneralizedStiefel
from pymanopt_tgp.geometry.polar import polar, special_polar
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.support.arrays import flatten, unflatten
from tests.helpers import gaussian_like, orthonormality_error, svd_polar, sym

seeds = st.integers(0, 2**31 - 1)
STACKS = {
    "SO(2)": lambda k: manifolds.SpecialOrthogonalGroup(2, k=k),
    "SO(3)": lambda k: manifolds.SpecialOrthogonalGroup(3, k=k),
    "O(2)": lambda k: manifolds.Stiefel(2, 2, k=k),
    "O(3)": lambda k: manifolds.Stiefel(3, 3, k=k),
    "St(5, 2)": lambda k: manifolds.Stiefel(5, 2, k=k),
    "complex St(3, 2)": lambda k: ComplexStiefel(3, 2, k=k),
    "U(2)": lambda k: manifolds.UnitaryGroup(2, k=k),
    "U(3)": lambda k: manifolds.UnitaryGroup(3, k=k),
    "U(4)": lambda k: manifolds.UnitaryGroup(4, k=k),
}
over_stacks = pytest.mark.parametrize("name", STACKS)


def transposed(stack):
    return stack.conj().swapaxes(-1, -2)


def svd_nearest(Y, special):
    left, _, right = np.linalg.svd(Y.astype(np.result_type(Y, float)), full_matrices=False)
    if special:
        left[..., -1] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def draw(name, count, rng, single=False):
    """A geometry, a point, an ambient vector, and their machine epsilon."""
    geometry = geometry_of(STACKS[name](count))
    dtype = np.dtype(("fF" if single else "dD")[geometry.is_complex])
    Y, V = gaussian_like(rng, np.empty((2, *geometry.shape()), dtype))
    X = svd_nearest(Y, name.startswith("SO"))
    return geometry, X.astype(dtype), V.astype(dtype), np.finfo(dtype).eps


def assert_is_nearest(X, Y, special):
    """The nearest point may not be unique or well conditioned, but its distance is."""
    eps = np.finfo(Y.dtype).eps
    assert X.dtype == Y.dtype
    assert X.flags.c_contiguous
    assert orthonormality_error(X) < 40 * eps
    assert not special or (np.linalg.det(X) > 0).all()
    shortfall = ((svd_nearest(Y, special) - X).conj() * Y).real.sum(axis=(1, 2))
    assert (shortfall <= 100 * eps * np.abs(Y).max(axis=(1, 2))).all()


def check_linear_maps(name, geometry, X, V, eps):
    before = X.copy(), V.copy()
    overlap = transposed(X) @ V
    pairs = [
        (geometry.tangent(X, V), V - X @ sym(overlap)),
        (geometry.weingarten(X, V)(V), V @ sym(overlap)),
    ]
    if name.startswith(("SO", "U")):
        skew = overlap - sym(overlap)
        pairs += [(geometry.to_native(X, V), skew), (geometry.from_native(X, skew, ""), X @ skew)]
    for found, expected in pairs:
        assert found.dtype == X.dtype
        assert np.abs(found - expected).max() < 20 * eps * max(np.abs(V).max(), 1) ** 2
    np.testing.assert_array_equal((X, V), before)


@over_stacks
@given(seed=seeds, count=st.sampled_from([2, 9, 200]), single=st.booleans(), turn=st.booleans())
def test_linear_maps_agree_with_their_formulas(name, seed, count, single, turn):
    geometry, X, V, eps = draw(name, count, np.random.default_rng(seed), single)
    check_linear_maps(name, geometry, X, np.asfortranarray(V) if turn else V, eps)


@over_stacks
@given(
    seed=seeds,
    count=st.sampled_from([2, 9, 200]),
    single=st.booleans(),
    tau=st.sampled_from([1e-9, 1e-5, 1e-2, 0.3, 3.0, 1e3]),
    normal=st.sampled_from([0.0, 1e-3, 1.0]),
)
def test_a_step_reaches_the_nearest_point(name, seed, count, single, tau, normal):
    geometry, X, V, eps = draw(name, count, np.random.default_rng(seed), single)
    H = V - (1 - normal) * X @ sym(transposed(X) @ V)
    Y, special = X - tau * H, name.startswith("SO")
    moved = geometry.move(X, H, tau)
    assert_is_nearest(moved, Y, special)
    if tau <= 1e-2:
        assert np.abs(moved - svd_nearest(Y, special)).max() < 100 * eps


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("special", [False, True])
@pytest.mark.parametrize("count", [5, 200])
@given(seed=seeds, single=st.booleans(), exponent=st.sampled_from([-30, -12, 0, 0, 0, 12, 30]))
def test_singular_and_reflected_blocks(size, special, count, seed, single, exponent):
    rng = np.random.default_rng(seed)
    left, right = svd_polar(rng.standard_normal((2, count, size, size)))
    values = rng.choice([0, 1e-9, 0.02, 0.11, 0.5, 1, 1, 1, 9, 1e3], (count, 1, size))
    values[:, :, 0] += seed % 2  # In half of the examples no block is zero.
    Y = (left * values @ right * 10.0**exponent).astype("f" if single else "d")
    before = Y.copy()
    assert_is_nearest((special_polar if special else polar)(Y), before, special)
    np.testing.assert_array_equal(Y, before)


@pytest.mark.parametrize("name", ["SO(2)", "O(2)", "SO(3)", "O(3)", "U(2)"])
def test_rounding_errors_do_not_build_up(name, rng):
    geometry, X, V, _ = draw(name, 200, rng)
    for tau in np.tile([1e-12, 1e-9, 1e-8, 1e-7, 1e-4, 0.1], 50):
        X = geometry.move(X, geometry.tangent(X, V) + 1e-2 * V, tau)
        assert orthonormality_error(X) < 1e-14


@pytest.mark.parametrize(("name", "count"), [("SO(2)", 17001), ("SO(3)", 7501), ("U(2)", 8501)])
def test_a_stack_that_is_processed_in_chunks(name, count, rng):
    geometry, X, V, eps = draw(name, count, rng)
    check_linear_maps(name, geometry, X, V, eps)
    expected = svd_polar(X - 0.01 * V)
    np.testing.assert_allclose(geometry.move(X, V, 0.01), expected, rtol=0, atol=100 * eps)
    for bad in (np.nan, np.inf):
        V[-1, -1, -1] = bad
        with np.errstate(all="ignore"):
            assert geometry.move(X, V, 0.01) is None


@pytest.mark.parametrize(
    ("manifold", "axes"),
    [
        (manifolds.SpecialOrthogonalGroup(2, k=5), "ij"),
        (manifolds.SpecialOrthogonalGroup(3, k=5), "ij"),
        (manifolds.Stiefel(4, 4), "ij"),
        (manifolds.UnitaryGroup(1, k=3), "ij"),
        (manifolds.UnitaryGroup(3, k=4), "ij"),
        (ComplexStiefel(2, 2, k=4), "ij"),
        (manifolds.Oblique(4, 6), "i"),
        (manifolds.Elliptope(6, 3), "j"),
        (manifolds.ComplexCircle(5), ""),
    ],
    ids=str,
)
@given(seed=seeds, single=st.booleans(), sparse=st.booleans())
def test_the_tangent_basis_is_orthonormal_and_complete(manifold, axes, seed, single, sparse):
    geometry = geometry_of(manifold)
    dtype = np.dtype(("fF" if single else "dD")[geometry.is_complex])
    Y, V = gaussian_like(np.random.default_rng(seed), np.empty((2, *geometry.shape()), dtype))
    if sparse and len(axes) == 1:  # Coordinate vectors of either sign.
        Y *= np.abs(Y) == np.abs(Y).max(axis="ij".index(axes), keepdims=True)
    X, V = geometry.nearest(Y.astype(dtype)), V.astype(dtype)
    summed = tuple("ij".index(axis) - 2 for axis in axes)
    tolerance = 100 * np.finfo(dtype).eps

    def dots(a, b):
        return (a.conj() * b).real.sum(axis=summed, keepdims=True)

    basis = geometry.tangent_basis(X)
    assert basis.shape[1:] == X.shape
    assert basis.dtype == dtype
    for i, a in enumerate(basis):
        assert np.abs(geometry.tangent(X, a) - a).max() < tolerance
        assert all(np.abs(dots(a, b) - (i == j)).max() < tolerance for j, b in enumerate(basis))
    spanned = sum(a * dots(a, V) for a in basis)
    assert np.abs(spanned - geometry.tangent(X, V)).max() < tolerance


def test_the_tangent_basis_is_in_working_coordinates():
    manifold = GeneralizedStiefel(3, 3, np.diag([1.0, 4.0, 9.0]))
    geometry, X = geometry_of(manifold), manifold.random_point()
    basis = geometry.tangent_basis(X)
    np.testing.assert_allclose([geometry.tangent(X, a) for a in basis], basis, atol=1e-13)
    np.testing.assert_allclose(np.einsum("aij,bij->ab", basis, basis), np.eye(3), atol=1e-13)


@pytest.mark.parametrize(
    "manifold",
    [manifolds.Stiefel(4, 2, k=3), manifolds.Grassmann(3, 3), manifolds.Sphere(4)],
    ids=str,
)
def test_other_manifolds_have_no_tangent_basis(manifold):
    assert geometry_of(manifold).tangent_basis(manifold.random_point()) is None


def test_unflatten_restores_blocks_of_mixed_types(rng):
    vector = gaussian_like(rng, [np.empty((2, 3)), np.empty(4, complex), np.empty(())])
    restored = unflatten(flatten(vector), vector)
    for found, expected in zip(restored, vector, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
