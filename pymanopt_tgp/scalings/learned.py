"""A scaling learnt from the steps s and the gradient changes y of a run.

Each part of the tangent space gets the weight |s| / |y| that it has shown, averaged over recent
pairs. That evens out curvature which differs between columns, blocks or factors, and which a
few quasi-Newton pairs cannot hold.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymanopt_tgp.geometry.base import Geometry, PlainGeometry
from pymanopt_tgp.geometry.frames import GrassmannGeometry, StiefelGeometry
from pymanopt_tgp.geometry.positive import RelativeGeometry
from pymanopt_tgp.geometry.product import ProductGeometry
from pymanopt_tgp.support.arrays import Blocks, Point, Vector, adjoint, cast_like

# The share of the averages that survives each new pair.
_DECAY = 0.8
# How much of the mean is mixed into each average, to steady it.
_FRAME_PRIOR = 0.03
_BLOCK_PRIOR = 0.3
# The curvature of planes of rotation can span eight decades, so their share of it fades by this
# factor with each lesson, to this limit.
_PLANE_FADE, _LEAST_PLANE_PRIOR = 0.5, 1e-7
# Below this share of the squared steps, the rotations within the span count as unused.
_AT_REST = 1e-2
# Weights that follow the values of a positive point must shrink the spread to this share.
_CLEARLY_BETTER = 0.9


class _Spread(NamedTuple):
    """Sums over the parts that a learner weighs. Equal weights give matched^2 = steps * changes."""

    matched: float  # Of |s| |y|.
    steps: float  # Of |s|^2.
    changes: float  # Of |y|^2.


# From a factor that has not moved, which leaves the decision to the others.
_SILENT = _Spread(0.0, 0.0, 0.0)
# From sums that give no weights, which turns the scaling off.
_UNUSABLE = _Spread(0.0, math.inf, 0.0)


class LearnedScaling:
    """The weights of a whole point.

    Attributes:
        share: What they would leave of the spread of the curvature, by the latest lesson.
    """

    def __init__(self, geometry: Geometry, point: Point) -> None:
        self.share = math.inf
        self._is_product = isinstance(geometry, ProductGeometry)
        if isinstance(geometry, ProductGeometry):
            self._learners = list(map(_learner, geometry.factors, point))
        else:
            self._learners = [_learner(geometry, point)]

    def observe(self, point: Point, s: Vector, y: Vector, sy: float) -> None:
        """Learn from a pair with <s, y> > 0."""
        if self._is_product:
            groups = zip(self._learners, point, s, y, strict=True)
            spreads = [learner.observe(X, step, change, sy) for learner, X, step, change in groups]
            spread = _Spread(*map(sum, zip(*spreads, strict=True)))
        else:
            spread = self._learners[0].observe(point, s, y, sy)
        scaled, unscaled = spread.matched * spread.matched, spread.steps * spread.changes
        self.share = scaled / unscaled if scaled > 0 and 0 < unscaled < math.inf else math.inf

    def __call__(self, point: Point, vector: Vector) -> Vector:
        if not self._is_product:
            return self._learners[0](point, vector)
        groups = zip(self._learners, point, vector, strict=True)
        return Blocks([learner(factor, block) for learner, factor, block in groups])


def can_learn(geometry: Geometry) -> bool:
    return any(factor.is_plain for factor in geometry.factors)


def _learner(geometry: Geometry, point: Point) -> Any:
    if isinstance(geometry, StiefelGeometry) and point.ndim == 2:
        return _FrameWeights(geometry, point)
    if isinstance(geometry, RelativeGeometry):
        return _ValueWeights(geometry)
    if isinstance(geometry, PlainGeometry):
        return _BlockWeights(geometry.block_axes)
    return _OneWeight(geometry)


class _OneWeight:
    """One weight for a factor with a metric of its own."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._energies = np.zeros(2)
        self._weight = 1.0

    def observe(self, point: Point, s: Vector, y: Vector, sy: float) -> _Spread:
        norms = np.array([self._geometry.norm(point, vector) for vector in (s, y)])
        self._energies = _DECAY * self._energies + norms * norms / sy
        ss, yy = self._energies.tolist()
        if not (ss > 0 and yy > 0):
            return _UNUSABLE if ss or yy else _SILENT
        self._weight = math.sqrt(ss / yy)
        return _Spread(math.sqrt(ss * yy), ss, yy)

    def __call__(self, point: Point, vector: Vector) -> Vector:
        return vector * self._weight


class _BlockWeights:
    """One weight for each block: the entries that differ only along `axes`."""

    def __init__(self, axes: tuple[int, ...] | None) -> None:
        self._axes = axes
        self._energies: np.ndarray | float = 0.0
        self._weights = np.ones((), np.float32)

    def observe(self, point: np.ndarray, s: np.ndarray, y: np.ndarray, sy: float) -> _Spread:
        squares = [(v * v.conj()).real.sum(axis=self._axes, keepdims=True) for v in (s, y)]
        energies = _DECAY * self._energies + np.array(squares, float) / sy
        self._energies = energies
        ss, yy = energies
        total_s, total_y = float(ss.sum()), float(yy.sum())
        if not (total_s > 0 and total_y > 0):
            return _UNUSABLE if total_s or total_y else _SILENT
        share = _BLOCK_PRIOR / ss.size
        weights = np.sqrt(ss + share * total_s) / np.sqrt(yy + share * total_y)
        self._weights = weights.astype(s.real.dtype, copy=False)
        matched = math.sqrt(np.vdot(weights, yy) * np.vdot(1 / weights, ss))
        return _Spread(matched, total_s, total_y)

    def __call__(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return vector * self._weights


class _ValueWeights:
    """Block weights, divided by the entries or eigenvalues of a positive point if that fits better.

    The metric suits a likelihood, whose curvature is even in relative terms. That of a squared
    error grows with the values, and would leave the small ones behind.
    """

    def __init__(self, geometry: RelativeGeometry) -> None:
        self._weighted = geometry.weighted
        self._plain = _BlockWeights(geometry.block_axes)
        self._divided = _BlockWeights(geometry.block_axes)
        self._divides = False

    def observe(self, point: np.ndarray, s: np.ndarray, y: np.ndarray, sy: float) -> _Spread:
        spread = self._plain.observe(point, s, y, sy)
        pair = self._weighted(point, s, 0.5), self._weighted(point, y, -0.5)
        matched = self._divided.observe(point, *pair, sy).matched
        self._divides = 0 < matched < _CLEARLY_BETTER * spread.matched
        return spread._replace(matched=matched) if self._divides else spread

    def __call__(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if self._divides:
            return self._divided(point, self._weighted(point, vector, -1))
        return self._plain(point, vector)


class _FrameWeights:
    """X A + B -> X (W * A) + B R, for skew A and B orthogonal to X.

    W weighs each plane of rotation within the span of X. R solves R (y'y) R = s's outside it.
    """

    def __init__(self, geometry: StiefelGeometry, point: np.ndarray) -> None:
        self._frame = geometry.coordinates
        rotates = not isinstance(geometry, GrassmannGeometry)
        rows, columns = point.shape
        self._rotates, self._outside_rows = rotates, rows - columns
        self._dimension = self._outside_rows * columns + rotates * columns**2 / 2 or 1
        self._inside: np.ndarray | float = 0.0
        self._outside: np.ndarray | float = 0.0
        self._W, self._R = np.ones((), np.float32), np.eye(columns, dtype=point.dtype)
        self._padding = np.eye(columns) * self._outside_rows
        self._weighs_planes = rotates
        self._plane_prior = 1.0

    def observe(self, point: np.ndarray, s: np.ndarray, y: np.ndarray, sy: float) -> _Spread:
        point = self._frame(point)
        within = np.array([adjoint(point).dot(s), adjoint(point).dot(y)])
        grams = np.array([adjoint(s).dot(s), adjoint(y).dot(y)]) - adjoint(within) @ within
        planes = np.abs(within - adjoint(within)) ** 2 * (0.25 * self._rotates)
        inside = _DECAY * self._inside + planes / np.float64(sy)
        outside = _DECAY * self._outside + grams / np.float64(sy)
        self._inside, self._outside = inside, outside
        turning = inside.sum(axis=(1, 2))
        totals = turning + outside.trace(axis1=1, axis2=2).real
        total_s, total_y = totals.tolist()
        if not (total_s > 0 and total_y > 0):
            return _UNUSABLE if total_s or total_y else _SILENT
        priors = (totals * (_FRAME_PRIOR / self._dimension))[:, None, None]
        self._plane_prior = max(self._plane_prior * _PLANE_FADE, _LEAST_PLANE_PRIOR)
        matched = 0.0
        # A cost that ignores rotations within the span is spared two products at each use.
        self._weighs_planes = not self._outside_rows or turning[0] > _AT_REST * total_s
        if self._weighs_planes:
            ss, yy = np.sqrt(inside + priors * (self._plane_prior / 2))
            self._W = (0.5 * ss / yy).astype(s.real.dtype, copy=False)
            matched += float(np.vdot(ss, yy))
        if self._outside_rows:
            try:
                R, trace = _geometric_ratio(*(outside + priors * self._padding))
            except np.linalg.LinAlgError:
                return _UNUSABLE
            self._R = cast_like(R, point)
            matched += trace
        return _Spread(matched / (1 + _FRAME_PRIOR), total_s, total_y)

    def __call__(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        if not self._weighs_planes:
            return vector.dot(self._R)
        point = self._frame(point)
        within = adjoint(point).dot(vector)
        rotation = (within - adjoint(within)) * self._W
        if not self._outside_rows:
            return point.dot(rotation)
        scaled = vector.dot(self._R)
        scaled += point.dot(rotation - within.dot(self._R))
        return scaled


def _geometric_ratio(S: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, float]:
    """The positive definite R with R Y R = S, and the trace of R Y.

    scipy could do this in one call, but its BLAS threads would then fight numpy's for the cores,
    which makes a whole run several times slower.
    """
    upper = adjoint(np.linalg.cholesky(Y))
    values, vectors = np.linalg.eigh(upper.dot(S).dot(adjoint(upper)))
    if not values[0] > 0:
        raise np.linalg.LinAlgError
    roots, basis = np.sqrt(values), np.linalg.solve(upper, vectors)
    return (basis * roots).dot(adjoint(basis)), float(roots.sum())
