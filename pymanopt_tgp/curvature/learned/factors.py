"""The blocks of the learnt scaling, on manifolds whose curvature does not vary entry by entry.

Each class here splits a tangent vector into parts whose curvature typically differs, and gives each
part the weight sqrt(sum |s|^2 / sum |y|^2), over recent steps s and gradient changes y.
"""

import contextlib

import numpy as np

from pymanopt_tgp.curvature.learned.weights import DECAY, BlockWeights, Weights
from pymanopt_tgp.geometry.ball import BallGeometry
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.frames import GrassmannGeometry, StiefelGeometry
from pymanopt_tgp.geometry.positive import RelativeGeometry
from pymanopt_tgp.support.arrays import Point, adjoint, cast_like

# This share of the mean is added to each sum of squares on a frame. It is tiny, since the curvature
# there can span eight decades. With `weights.PRIOR`, a PCA or a joint diagonalization of unscaled
# data takes four times the work.
_FRAME_PRIOR = 1.5e-9


def weights_of(geometry: Geometry, point: Point) -> Weights:
    """The weights for one factor of the manifold."""
    if isinstance(geometry, StiefelGeometry) and point.ndim == 2:
        return _FrameWeights(geometry, point)
    if isinstance(geometry, RelativeGeometry):
        return _BetterOf(geometry, BlockWeights(geometry), _ValueWeights(geometry))
    if isinstance(geometry, BallGeometry):
        return _PolarWeights(geometry)
    return BlockWeights(geometry)


class _FrameWeights(Weights):
    """For orthonormal columns X: X A + B -> X (W * A) + B R, with A skew and X'B = 0.

    W has a weight for each plane of rotation within the span of X. R weighs the columns outside
    it, and solves R (y'y) R = s's, which is the matrix form of the block formula.
    """

    def __init__(self, geometry: StiefelGeometry, point: np.ndarray) -> None:
        super().__init__(geometry)
        self._frame = geometry.coordinates
        rows, columns = point.shape
        self._rotates = not isinstance(geometry, GrassmannGeometry)
        self._outside_rows = rows - columns
        planes = columns**2 / 2 if self._rotates else 0
        self._dimension = (self._outside_rows * columns + planes) or 1
        self._padding = np.eye(columns) * self._outside_rows
        # The sums for s and for y, within the span and outside it.
        self._inside: np.ndarray | float = 0.0
        self._outside: np.ndarray | float = 0.0
        self._half_W = np.full((), 0.5, np.float32)
        self._R = np.eye(columns, dtype=point.dtype)

    def update(self, point: np.ndarray, s: np.ndarray, y: np.ndarray, sy: float) -> None:
        point = self._frame(point)
        pair = np.array([s, y])
        within = adjoint(point) @ pair
        turned = adjoint(within)
        grams = adjoint(pair) @ pair - turned @ within
        plane_weight = 0.25 if self._rotates else 0.0
        planes = np.abs(within - turned) ** 2 * plane_weight
        inside = DECAY * self._inside + planes / np.float64(sy)
        outside = DECAY * self._outside + grams / np.float64(sy)
        self._inside, self._outside = inside, outside
        totals = inside.sum(axis=(1, 2)) + outside.trace(axis1=1, axis2=2).real
        if not totals.min() > 0:
            return
        priors = (totals * (_FRAME_PRIOR / self._dimension))[:, None, None]
        if self._rotates:
            ss, yy = np.sqrt(inside + priors)
            self._half_W = (0.5 * ss / yy).astype(s.real.dtype, copy=False)
        if self._outside_rows:
            with contextlib.suppress(np.linalg.LinAlgError):  # If rounding spoils it, R stays.
                self._R = cast_like(_geometric_ratio(*(outside + priors * self._padding)), point)

    def __call__(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self._apply(point, vector, self._half_W, self._R)

    def inverse(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self._apply(point, vector, 0.25 / self._half_W, np.linalg.inv(self._R))

    def _apply(
        self, point: np.ndarray, vector: np.ndarray, half_W: np.ndarray, R: np.ndarray
    ) -> np.ndarray:
        if not self._rotates:
            return vector.dot(R)
        point = self._frame(point)
        within = point.conj().T.dot(vector)
        rotation = (within - within.conj().T) * half_W
        if not self._outside_rows:
            return point.dot(rotation)
        scaled = vector.dot(R)
        scaled += point.dot(rotation - within.dot(R))
        return scaled


def _geometric_ratio(S: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """The positive definite R with R Y R = S.

    scipy could do this in one call, but its BLAS threads would then compete with numpy's for the
    cores, which makes a whole run several times slower.
    """
    upper = adjoint(np.linalg.cholesky(Y))
    values, vectors = np.linalg.eigh(upper.dot(S).dot(adjoint(upper)))
    if not values[0] > 0:
        raise np.linalg.LinAlgError
    basis = np.linalg.solve(upper, vectors)
    return (basis * np.sqrt(values)).dot(adjoint(basis))


class _ValueWeights(BlockWeights):
    """For positive numbers or matrices: block weights, divided by the entries or eigenvalues.

    The manifold's metric is that of log coordinates, in which a likelihood has even curvature. But
    in them the curvature of a squared error grows with the values, so that without these weights
    the small values would hardly move.
    """

    _geometry: RelativeGeometry

    def update(self, point: np.ndarray, s: np.ndarray, y: np.ndarray, sy: float) -> None:
        weighted = self._geometry.weighted
        super().update(point, weighted(point, s, 0.5), weighted(point, y, -0.5), sy)

    def __call__(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return super().__call__(point, self._geometry.weighted(point, vector, -1))

    def inverse(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return super().inverse(point, self._geometry.weighted(point, vector, 1))


class _BetterOf(Weights):
    """Fits several candidates, and acts as the one with the lowest score."""

    def __init__(self, geometry: Geometry, *candidates: Weights) -> None:
        super().__init__(geometry)
        self._candidates = list(candidates)

    def update(self, point: np.ndarray, s: np.ndarray, y: np.ndarray, sy: float) -> None:
        for weights in self._candidates:
            weights.validate(point, s, y)
            weights.update(point, s, y, sy)
        self._candidates.sort(key=lambda weights: weights.score)

    def __call__(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self._candidates[0](point, vector)

    def inverse(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return self._candidates[0].inverse(point, vector)


class _PolarWeights(Weights):
    """For the Poincare ball: weights for the radial and the angular part of each vector.

    Geodesics between distant points pass near the origin, so a cost of distances is hundreds of
    times stiffer along the radius than across it.
    """

    def __init__(self, geometry: BallGeometry) -> None:
        super().__init__(geometry)
        self._radial, self._angular = BlockWeights(geometry), BlockWeights(geometry)

    def update(self, point: np.ndarray, s: np.ndarray, y: np.ndarray, sy: float) -> None:
        radial_s, radial_y = _along(point, s), _along(point, y)
        self._radial.update(point, radial_s, radial_y, sy)
        self._angular.update(point, s - radial_s, y - radial_y, sy)

    def __call__(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        radial = _along(point, vector)
        return self._radial(point, radial) + self._angular(point, vector - radial)

    def inverse(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        radial = _along(point, vector)
        return self._radial.inverse(point, radial) + self._angular.inverse(point, vector - radial)


def _along(point: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The radial part of each vector, which is zero at the origin."""
    squares = (point * point).sum(axis=-1, keepdims=True)
    return point * ((point * vector).sum(axis=-1, keepdims=True) / np.where(squares, squares, 1))
