"""Every preset reaches a planted minimum, on both sides of each size at which a method changes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymanopt import manifolds as m

from pymanopt_tgp import (
    TGP_A,
    TGP_F,
    TGP_LBFGS,
    TGP_NA,
    Box,
    ComplexStiefel,
    GeneralizedStiefel,
    ProjectorGrassmann,
    RiemannianLBFGS,
    TGP_Newton,
)
from tests.helpers import quiet
from tests.planted import COUPLINGS, Planted

SO = m.SpecialOrthogonalGroup
ADAPTIVE = [quiet(TGP_LBFGS), quiet(TGP_Newton)]
# These have no preconditioner, and get only the well-conditioned coupling.
PLAIN = [quiet(TGP_A), quiet(TGP_NA), quiet(RiemannianLBFGS), quiet(TGP_F, step_size=0.2)]

# For each change of method: the manifold or the factors for a size, and the first size beyond it.
THRESHOLDS = {
    "factors that are stacked": (lambda k: [m.Sphere(9)] * k, 4),
    "entries of factors that stay apart": (lambda n: [m.Sphere(n)] * 4, 65),
    "a stack beside other factors": (lambda k: [SO(3), m.Euclidean(3)] * k + [m.Sphere(2)], 4),
    "a stack of frames": (lambda k: m.Stiefel(4, 2, k=k), 2),
    "polar factors at once": (lambda k: m.Stiefel(4, 2, k=k), 4),
    "polar factors of 2 x 2 blocks": (lambda k: m.Stiefel(2, 2, k=k), 4),
    "nearest 2 x 2 rotations": (lambda k: SO(2, k=k), 2),
    "polar factors of 3 x 3 blocks": (lambda k: m.Stiefel(3, 3, k=k), 4),
    "nearest 3 x 3 rotations": (lambda k: SO(3, k=k), 4),
    "columns for polar factors one by one": (lambda p: m.Stiefel(18, p, k=4), 17),
    "wide blocks for polar factors at once": (lambda k: m.Stiefel(17, 17, k=k), 17),
    "products across real blocks": (lambda k: m.Stiefel(3, 2, k=k), 64),
    "products across complex blocks": (lambda k: m.UnitaryGroup(2, k=k), 64),
    "rows for products block by block": (lambda n: m.Stiefel(n, 2, k=64), 16),
    "one product across 2 x 2 blocks": (lambda k: SO(2, k=k), 200),
    "one product across 3 x 3 blocks": (lambda k: SO(3, k=k), 200),
    "a partial solve in the test of convergence": (m.Euclidean, 33),
    "the same on a sphere": (m.Sphere, 34),
    "the same in a box": (lambda n: Box(0, 1, n), 33),
    "frequent updates of a frame's scaling": (lambda n: m.Stiefel(n, 2), 502),
    "fewer than the most pairs": (m.Euclidean, 656),
    "the fewest pairs": (lambda n: m.Oblique(2, n), 5462),
    "rows of a frame as nodes": (lambda n: m.Stiefel(n, 7), 15),
    "entries of a long row as nodes": (lambda n: m.Euclidean(40, n), 13),
    "blocks too large for nodes": (lambda n: m.Oblique(n, 20), 65),
    "a pattern found in chunks": (lambda n: m.Oblique(2, n), 2049),
}


def assert_solved(make, planted, share):
    result = make(max_iterations=5000).run(planted.problem, initial_point=planted.start(share))
    assert result.converged
    assert result.cost == pytest.approx(planted.minimum, abs=1e-7)
    assert planted.error(result.point) < 2e-3


@pytest.mark.parametrize("side", [-1, 0], ids=["below", "beyond"])
@pytest.mark.parametrize("name", THRESHOLDS)
def test_both_sides_of_each_threshold(name, side):
    build, size = THRESHOLDS[name]
    manifolds = build(size + side)
    for make in ADAPTIVE:
        assert_solved(make, Planted(manifolds, "chain"), 0.1)
    for make in (quiet(TGP_LBFGS), quiet(TGP_A)):
        assert_solved(make, Planted(manifolds, pull=1.0, offset=3.0), 1.0)


@pytest.mark.parametrize("isolated", [SO(1), m.Oblique(1, 3), m.Sphere(1), Box(1, 1, 2)], ids=str)
def test_a_sparse_estimate_beside_a_factor_of_dimension_zero(isolated):
    assert_solved(quiet(TGP_LBFGS), Planted([m.Euclidean(300), isolated], "chain"), 0.1)


def _weighted_frames(n, p):
    return GeneralizedStiefel(n, p, np.eye(n) + 0.2 * np.eye(n, k=1) + 0.2 * np.eye(n, k=-1))


def _span(n, p):
    return np.linalg.qr(np.random.default_rng(0).standard_normal((n + 3, p + 1)))[0]


# Each takes n >= p and a number of blocks k, and may ignore some of them.
KINDS = {
    "Sphere": lambda n, p, k: m.Sphere(n),
    "Sphere of matrices": lambda n, p, k: m.Sphere(n, p),
    "Subspace": lambda n, p, k: m.SphereSubspaceIntersection(_span(n, p)),
    "Complement": lambda n, p, k: m.SphereSubspaceComplementIntersection(_span(n, p)),
    "Oblique": lambda n, p, k: m.Oblique(n, k),
    "Elliptope": lambda n, p, k: m.Elliptope(n, p),
    "ComplexCircle": lambda n, p, k: m.ComplexCircle(n),
    "Stiefel": lambda n, p, k: m.Stiefel(n, p, k=k),
    "ComplexStiefel": ComplexStiefel,
    "GeneralizedStiefel": lambda n, p, k: _weighted_frames(n, p),
    "Grassmann": lambda n, p, k: m.Grassmann(n, p, k=k),
    "ComplexGrassmann": lambda n, p, k: m.ComplexGrassmann(n, p, k=k),
    "ProjectorGrassmann": lambda n, p, k: ProjectorGrassmann(n, p),
    "SO": lambda n, p, k: SO(p, k=k),
    "U": lambda n, p, k: m.UnitaryGroup(p, k=k),
    "Euclidean": lambda n, p, k: m.Euclidean(n),
    "Euclidean matrices": lambda n, p, k: m.Euclidean(k, n),
    "ComplexEuclidean": lambda n, p, k: m.ComplexEuclidean(n, p),
    "Symmetric": lambda n, p, k: m.Symmetric(p, k),
    "SkewSymmetric": lambda n, p, k: m.SkewSymmetric(p, k),
    "Box": lambda n, p, k: Box(0, 1, (n, p)),
    "Orthant": lambda n, p, k: Box(0, np.inf, n),
    "Positive": lambda n, p, k: m.Positive(n, p, k=k),
    "SPD": lambda n, p, k: m.SymmetricPositiveDefinite(p, k=k),
    "HPD": lambda n, p, k: m.HermitianPositiveDefinite(p, k=k),
    "Special HPD": lambda n, p, k: m.SpecialHermitianPositiveDefinite(p, k=k),
    "PoincareBall": lambda n, p, k: m.PoincareBall(n, k=k),
    "FixedRankEmbedded": lambda n, p, k: m.FixedRankEmbedded(n + 1, n, p),
    "PSDFixedRank": lambda n, p, k: m.PSDFixedRank(n, p),
    "PSDFixedRankComplex": lambda n, p, k: m.PSDFixedRankComplex(n, p),
}


@st.composite
def factors(draw, most_entries):
    """The name of a kind with its sizes, which lie on both sides of the thresholds."""
    n = draw(st.sampled_from([3, 2, 1, 4, 5, 8, 9, 12, 13, 16, 17, 32, 33, 34, 64, 65]))
    columns = [p for p in (2, 1, 3, 4, 8, 16, 17, n) if p <= n and n * p <= most_entries]
    p = draw(st.sampled_from(columns))
    counts = [k for k in (1, 1, 2, 3, 4, 17, 63, 64, 199, 200) if n * p * k <= most_entries]
    return draw(st.sampled_from(list(KINDS))), n, p, draw(st.sampled_from(counts))


@st.composite
def products(draw):
    """Up to three groups of like factors, in any order."""
    groups = st.tuples(factors(most_entries=100), st.sampled_from([4, 1, 2, 3, 5]))
    drawn = draw(st.lists(groups, min_size=1, max_size=3))
    return draw(st.permutations([factor for factor, count in drawn for _ in range(count)]))


def built(drawn):
    if isinstance(drawn, list):
        return list(map(built, drawn))
    name, *sizes = drawn
    return KINDS[name](*sizes)


@settings(max_examples=150)
@given(
    drawn=factors(most_entries=2000) | products(),
    make=st.sampled_from(ADAPTIVE) | st.sampled_from(PLAIN),
    coupling=st.sampled_from(list(COUPLINGS)),
    pull=st.sampled_from([0.0, 1.0]),
    offset=st.sampled_from([0.0, 3.0]),
    share=st.sampled_from([1.0, 0.1, 1e-3, 0.0]),
    seed=st.integers(0, 2**31),
)
def test_any_manifold_preset_and_start(drawn, make, coupling, pull, offset, share, seed):
    np.random.seed(seed)
    if make in PLAIN:
        coupling = "identity"
    if coupling != "identity":
        share = min(share, 0.1)  # Farther away, such a cost has other minima.
    assert_solved(make, Planted(built(drawn), coupling, pull, offset), share)
