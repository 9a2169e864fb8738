"""`diagnose` against dense eigenvalues, and on derivatives with known faults."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_LBFGS, diagnose, fused_problem
from pymanopt_tgp.evaluation import krylov
from tests.helpers import (
    as_vector,
    by_autograd,
    by_hand,
    flat_start,
    gaussian_like,
    ray,
    ray_with,
)
from tests.optimizers.test_verdicts import peak
from tests.zoo import ZOO

AXES, D = np.eye(10), np.arange(1.0, 11)


def real_vector(value):
    flat = as_vector(value)
    return np.r_[flat.real, flat.imag]


@pytest.mark.parametrize("name", [name for name in ZOO if ZOO[name][0].dim <= 60])
@pytest.mark.parametrize("has_hessian", [False, True])
def test_the_curvatures_are_the_dense_eigenvalues(name, has_hessian, rng):
    """The reference differences the cost along the projection, a retraction of second order."""
    manifold, nearest = ZOO[name]
    point = manifold.random_point()
    is_product = isinstance(point, list)
    parts = point if is_product else [point]
    targets, weights = gaussian_like(rng, parts), [rng.uniform(1, 2, part.shape) for part in parts]
    is_subspace = isinstance(manifold, m.Grassmann | m.ComplexGrassmann)

    def cost(*arrays):
        if is_subspace:
            return anp.sum(weights[0][..., :1] * anp.real(arrays[0] * anp.conj(arrays[0])))
        terms = zip(arrays, targets, weights, strict=True)
        return sum(anp.sum(w * anp.real((X - B) * anp.conj(X - B))) for X, B, w in terms)

    def gradient(*arrays):
        if is_subspace:
            return 2 * weights[0][..., :1] * arrays[0]
        each = [2 * w * (X - B) for X, B, w in zip(arrays, targets, weights, strict=True)]
        return each if is_product else each[0]

    def moved(direction, t):
        ambient = [X + t * V for X, V in zip(parts, direction, strict=True)]
        return nearest(ambient) if is_product else [nearest(ambient[0])]

    def velocity(direction):
        ends = zip(parts, moved(direction, 1e-5), moved(direction, -1e-5), strict=True)
        each = [(X, (a - b) / 2e-5) for X, a, b in ends]
        return [V - X @ (X.conj().swapaxes(-1, -2) @ V) if is_subspace else V for X, V in each]

    # The Hessian of f(P(x + v)) in v, by polarization, in an orthonormal basis.
    dim = int(manifold.dim)
    draws = [velocity(gaussian_like(rng, parts)) for _ in range(2 * dim)]
    left, values, _ = np.linalg.svd([real_vector(draw) for draw in draws], full_matrices=False)
    rank = int(np.sum(values > 1e-4 * values[0]))
    basis = [
        [sum(c * draw[k] for c, draw in zip(column, draws, strict=True)) for k in range(len(parts))]
        for column in (left[:, :rank] / values[:rank]).T
    ]

    def curvature(a, b):
        direction = [U + V for U, V in zip(a, b, strict=True)]
        return (cost(*moved(direction, 2e-4)) + cost(*moved(direction, -2e-4)) - 2 * middle) / 4e-8

    middle = cost(*parts)
    sums = np.zeros((rank, rank))
    for i, j in zip(*np.tril_indices(rank), strict=True):
        sums[i, j] = curvature(basis[i], basis[j])
    own = np.diag(sums) / 4
    expected = np.linalg.eigvalsh((sums - own - own[:, None]) / 2)[[0, -1]]

    problem = by_autograd(manifold, cost) if has_hessian else by_hand(manifold, cost, gradient)
    found = diagnose(problem, point)
    np.testing.assert_allclose(
        [found.lowest_curvature, found.highest_curvature], expected, atol=1e-3
    )
    assert found.gradient_error < 1e-6
    assert found.hessian_error < 1e-5 if has_hessian else found.hessian_error is None
    assert "wrong" not in str(found)


@pytest.mark.parametrize("has_hessian", [False, True])
def test_the_trace_on_positive_definite_matrices(has_hessian, rng):
    """tr(X) has the Hessian V -> sym(V X), whose eigenvalues are the means of two of X's."""
    manifold = m.SymmetricPositiveDefinite(4)
    X = manifold.random_point()
    hessian = {"euclidean_hessian": lambda X, V: 0 * V} if has_hessian else {}
    found = diagnose(by_hand(manifold, lambda X: X.trace(), lambda X: np.eye(4), **hessian), X)
    values = np.linalg.eigvalsh(X)
    assert (found.lowest_curvature, found.highest_curvature) == pytest.approx(values[[0, -1]])
    assert manifold.norm(X, found.lowest_direction) == pytest.approx(1)
    assert "wrong" not in str(found)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(("axis", "words"), [(0, "local minimum"), (1, "a saddle"), (9, "maximum")])
def test_the_kind_of_a_stationary_point(scale, axis, words):
    found = diagnose(ray(10, scale), AXES[axis])
    gaps = 2 * scale * np.delete(D - D[axis], axis)
    assert found.lowest_curvature / gaps.min() == pytest.approx(1)
    assert found.highest_curvature / gaps.max() == pytest.approx(1)
    assert abs(found.lowest_direction[int(axis == 0)]) == pytest.approx(1)
    assert found.is_saddle is (axis > 0)
    assert (found.gradient_norm, found.gradient_error < 1e-6) == (0, True)
    assert words in str(found)


def test_a_point_that_is_not_stationary_is_no_saddle():
    found = diagnose(ray(10), flat_start(10))
    assert (found.lowest_curvature < 0, found.is_saddle) == (True, False)
    assert "not stationary" in str(found)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
def test_a_symmetry_gives_flat_directions(tolerance):
    problem = by_autograd(m.Stiefel(10, 3), lambda X: anp.sum(D[:, None] * X * X))
    found = diagnose(
        problem, TGP_LBFGS(min_gradient_norm=tolerance, verbosity=0).run(problem).point
    )
    assert not found.is_saddle
    assert "flat" in str(found)


def test_poor_conditioning():
    d = np.geomspace(1, 1e6, 10)
    problem = by_autograd(m.Sphere(10), lambda x: anp.sum(d * x * x))
    assert "Poor conditioning" in str(diagnose(problem, AXES[0]))
    assert "conditioning" not in str(diagnose(ray(10), AXES[0]))
    found = diagnose(peak(1e-8), [1.2e-8, 1.4, 0.11])
    assert all(words in str(found) for words in ("units of the unknowns", "local minimum"))
    assert found.gradient_error < 1e-6


@pytest.mark.parametrize("point", [AXES[0], flat_start(10)], ids=["stationary", "elsewhere"])
@pytest.mark.parametrize(
    ("factor", "error", "words"),
    [(-1, 2, "wrong sign."), (0.5, 0.5, "factor: multiply it by 2."), (-2, 3, "sign, and")],
)
def test_a_gradient_that_is_a_multiple(point, factor, error, words):
    found = diagnose(ray_with(gradient=lambda x, g: factor * g), point)
    assert found.gradient_error == pytest.approx(error, rel=1e-4)
    assert words in " ".join(str(found).split())


def test_a_missing_term_in_an_unknown_with_large_units():
    units = np.array([1, 1, 1e8])
    problem = by_hand(
        m.Euclidean(3),
        lambda x: np.sum((x / units) ** 2) + x[2] / 1e8,
        lambda x: 2 * x / units**2,
    )
    found = diagnose(problem, units)
    assert found.gradient_error > 0.05
    assert "missing term" in " ".join(str(found).split())


@pytest.mark.parametrize("factor", [1, 0.5])
def test_a_missing_conjugate(factor):
    manifold, h = m.ComplexCircle(3), np.array([1j, 3 + 4j, 2 - 1j])
    problem = by_hand(manifold, lambda z: -np.vdot(h, z).real, lambda z: -factor * h.conj())
    result = TGP_LBFGS(verbosity=0).run(problem)
    assert "diagnose" in result.stopping_criterion
    found = diagnose(problem, result.point)
    assert "lacks a complex conjugate" in str(found)
    assert ("factor" in str(found)) == (factor != 1)


@pytest.mark.parametrize(
    ("hessian", "words"),
    [(lambda x, v: D * v, "multiply it by 2"), (lambda x, v: 2 * D[::-1] * v, "Hessian is wrong")],
)
def test_a_wrong_hessian_is_not_used(hessian, words):
    problem = by_hand(
        m.Euclidean(10), lambda x: x @ (D * x), lambda x: 2 * D * x, euclidean_hessian=hessian
    )
    found = diagnose(problem, np.ones(10))
    assert found.hessian_error > 0.1
    assert words in " ".join(str(found).split())
    assert (found.lowest_curvature, found.highest_curvature) == pytest.approx((2, 20))


@pytest.mark.parametrize("backend", ["jax", "pytorch"])
def test_other_backends(backend):
    pytest.importorskip("jax" if backend == "jax" else "torch")
    manifold = m.Sphere(3)
    cost = getattr(pymanopt.function, backend)(manifold)(lambda x: x[1] ** 2 + 3 * x[2] ** 2)
    found = diagnose(pymanopt.Problem(manifold, cost), [0, 1, 0])
    assert (found.lowest_curvature, found.highest_curvature) == pytest.approx((-2, 4))
    assert (found.is_saddle, found.hessian_error < 1e-6) == (True, True)


def test_single_precision_and_an_offset_raise_no_alarm():
    for problem, point in [
        (ray(10, dtype=np.float32), flat_start(10).astype(np.float32)),
        (ray(10, offset=1e8), flat_start(10)),
        (ray_with(cost=lambda x, f: float(np.float32(f))), flat_start(10)),
    ]:
        assert "gradient agrees" in str(diagnose(problem, point))


def test_a_point_too_large_to_store_the_basis(monkeypatch, rng):
    monkeypatch.setattr(krylov, "_STORED_ENTRIES", 1000)
    d = np.r_[-1, rng.uniform(1, 2, 299)]
    found = diagnose(fused_problem(m.Euclidean(300), lambda x: (x @ (d * x) / 2, d * x)), 0 * d)
    assert (found.lowest_curvature, found.is_saddle) == (pytest.approx(-1), True)
    assert abs(found.lowest_direction[0]) == pytest.approx(1)


def test_an_estimate_that_has_not_settled_says_so(monkeypatch):
    monkeypatch.setattr("pymanopt_tgp.tools.diagnosis.MOST_PRODUCTS", 25)
    start = np.zeros(5000)
    start[0] = 1
    found = diagnose(ray(5000), start)
    assert found.lowest_curvature > 2
    assert "not settled" in str(found)
    assert "local minimum" not in str(found)


def test_bad_points(rng):
    with pytest.raises(ValueError, match="not on the manifold"):
        diagnose(ray(10), np.ones(10))
    with pytest.raises(ValueError, match="positive definite"):
        diagnose(by_autograd(m.SymmetricPositiveDefinite(2), lambda X: anp.trace(X)), -np.eye(2))
    with pytest.raises(ValueError, match="shape"):
        diagnose(ray(10), np.ones(3))
    with pytest.raises(ValueError, match="cost is not finite at the point"):
        diagnose(ray_with(cost=lambda x, f: np.nan), AXES[0])
    with pytest.raises(ValueError, match="gradient is not finite at the point"):
        diagnose(ray_with(gradient=lambda x, g: g * np.nan), AXES[0])


def test_a_diagnosis_pickles_and_leaves_the_point_alone():
    point = flat_start(10)
    point.flags.writeable = False
    found = diagnose(ray(10), point)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
