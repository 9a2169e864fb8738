"""A block-diagonal approximation W of the inverse Hessian, from steps s and gradient changes y.

Each block b gets the weight that brings W y closest to s in the norm of W's inverse:

    w_b = sqrt(sum |s_b|^2 / sum |y_b|^2)

The sums run over the pairs, each divided by its <s, y>, with less weight on older ones. This evens
out curvature that differs from block to block, which a few L-BFGS pairs cannot represent.
"""

import abc
import math

import numpy as np

from pymanopt_tgp.geometry.base import Geometry, PlainGeometry
from pymanopt_tgp.support.arrays import Point, Vector

# The factor by which each update discounts the earlier ones. Runs change little from 0.7 to 0.95.
DECAY = 0.8
# This share of the mean over the blocks is added to each sum, so that a block that has hardly
# moved gets an average weight.
PRIOR = 0.03


class Weights(abc.ABC):
    """A symmetric positive definite map W on the tangent space.

    Attributes:
        score: The discounted mean of log(<y, W y> <s, W^-1 s> / (<y, y> <s, s>)) over the pairs
            given to `validate`. It is negative if s and y are closer to parallel in the variables
            that W scales than in the plain ones, which means a smaller condition number.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self.score = 0.0

    @abc.abstractmethod
    def __call__(self, point: Point, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def inverse(self, point: Point, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def update(self, point: Point, s: Vector, y: Vector, sy: float) -> None:
        """Fit W to one more pair. `sy` > 0 is its inner product on the whole manifold."""

    def validate(self, point: Point, s: Vector, y: Vector) -> None:
        """Score W on a pair that it has not been fitted to."""
        inner = self._geometry.inner
        scaled = inner(point, y, self(point, y)) * inner(point, s, self.inverse(point, s))
        plain = inner(point, y, y) * inner(point, s, s)
        if 0 < scaled < math.inf and 0 < plain < math.inf:
            self.score += (1 - DECAY) * (math.log(scaled) - math.log(plain) - self.score)
        elif plain:  # The weights have overflowed.
            self.score = 0.0


class BlockWeights(Weights):
    """One weight for each block that the geometry's `block_axes` define, or one for all."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__(geometry)
        self._sums: np.ndarray | float = 0.0
        self._weights: np.ndarray | float = 1.0

    def _squares(self, point: Point, vector: Vector) -> np.ndarray | float:
        if not isinstance(self._geometry, PlainGeometry):
            return self._geometry.inner(point, vector, vector)
        return (vector * vector.conj()).real.sum(axis=self._geometry.block_axes, keepdims=True)

    def update(self, point: Point, s: Vector, y: Vector, sy: float) -> None:
        squares = np.array([self._squares(point, s), self._squares(point, y)], float)
        self._sums = DECAY * self._sums + squares / sy
        ss, yy = self._sums
        mean_s, mean_y = ss.sum() / ss.size, yy.sum() / yy.size
        if mean_s > 0 and mean_y > 0:
            weights = np.sqrt(ss + PRIOR * mean_s) / np.sqrt(yy + PRIOR * mean_y)
            self._weights = weights.astype(s.real.dtype) if weights.ndim else float(weights)

    def __call__(self, point: Point, vector: Vector) -> Vector:
        return vector * self._weights

    def inverse(self, point: Point, vector: Vector) -> Vector:
        return vector * (1 / self._weights)
