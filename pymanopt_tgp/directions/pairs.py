"""The memory of L-BFGS: pairs of a step s and the change y of the gradient over it.

`multiply` applies the BFGS inverse Hessian that the pairs define to the gradient. Textbook
Riemannian L-BFGS transports every pair to each new point, as `TransportedPairs` does. Where vectors
are arrays in a Euclidean metric, `AmbientPairs` keeps them as they are, which is much cheaper.
"""

import collections
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.objective import Iterate
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.arrays import CACHED_ENTRIES, Vector, flatten, unflatten

# The default number of pairs is what fits in `CACHED_ENTRIES`, within these bounds. On a small
# point many pairs cost no more than few, and can save most steps of an ill-conditioned run.
_FEWEST, _MOST = 5, 100
# The default where each pair costs two transports a step.
_TRANSPORTED = 8
# Li and Fukushima's cautious update, with Manopt's constant: <s, y> / <s, s> must exceed this
# multiple of the gradient norm, in units of the geometry's `step_scale`.
_CAUTION = 1e-4
# A transported pair is dropped when <s, s> has grown or <s, y> has shrunk by this factor.
_DISTORTION = 1.5


def default_memory(size: int) -> int:
    """How many vectors of this size a direction may store."""
    return min(max(CACHED_ENTRIES // size, _FEWEST), _MOST)


class AmbientPairs:
    """Pairs as the rows of two matrices. In ambient coordinates they need no transport.

    This is the compact form of Byrd, Nocedal and Schnabel. The two loops of the recursion are
    triangular solves with R, where R_ij = <s_i, y_j> if pair i is no newer than pair j. Its inverse
    is kept, in the order of the rows. The result is not made tangent: its small normal part changes
    no slope, and the projection removes it.
    """

    def __init__(self, geometry: Geometry, gradient: Vector, memory: int | None) -> None:
        flat = flatten(gradient)
        memory = memory or default_memory(flat.size)
        self._geometry, self._memory = geometry, memory
        self._S, self._Y = np.empty((2, memory, flat.size), flat.dtype)
        self._inverse = np.zeros((memory, memory))
        self._curvatures, self._overlaps = np.zeros((2, memory))
        self._added = 0
        self._newest: int | None = None

    def follow(self, last: Step, s: Vector) -> None:
        """Take note of a step. A long one turns the tangent space, and drops all pairs."""
        if self._geometry.invalidates_pairs(last.end.point, s, last.length):
            self._added = 0

    def least_curvature(self, last: Step) -> float:
        """What <s, y> must exceed for the pair of this step to be stored."""
        return 0.0

    def add(self, s: Vector, y: Vector, sy: float) -> None:
        row = self._newest = self._added % self._memory
        self._added += 1
        self._S[row], self._Y[row], self._curvatures[row] = flatten(s), flatten(y), sy

    def multiply(
        self, current: Iterate, scale: Scale | None, multiple: float, other: Vector | None = None
    ) -> Vector:
        """The product with the gradient. After that, a call may ask for one with an `other`."""
        point, size = current.point, min(self._added, self._memory)
        gradient = current.gradient if other is None else other
        if not size:
            return (scale(point, gradient) if scale else gradient) * multiple
        S, Y, inverse = self._S[:size], self._Y[:size], self._inverse[:size, :size]
        g = flatten(gradient)
        overlaps, row, self._newest = S.dot(g), self._newest, None
        if row is not None:
            inverse[row] = inverse[:, row] = 0
            # S y is the change of S g, which saves a pass over S.
            inverse[:, row] = inverse.dot(self._overlaps[:size] - overlaps) / self._curvatures[row]
            inverse[row, row] = 1 / self._curvatures[row]
        if other is None:
            self._overlaps[:size] = overlaps
        alpha = inverse.dot(overlaps)
        r = alpha.astype(g.dtype, copy=False).dot(Y)
        np.subtract(g, r, out=r)
        if scale:
            r = flatten(scale(point, unflatten(r, gradient)))
        r *= multiple
        beta = (self._curvatures[:size] * alpha - Y.dot(r)).dot(inverse)
        r += beta.astype(g.dtype, copy=False).dot(S)
        return unflatten(r, gradient)


class _Pair(NamedTuple):
    """With its inner products from before any transport."""

    s: Vector
    y: Vector
    sy: float
    ss: float


class TransportedPairs:
    """Pairs carried to each new point, for the two-loop recursion in any metric.

    A transport need not keep inner products. A pair whose own have changed much is dropped.
    """

    def __init__(self, geometry: Geometry, memory: int | None) -> None:
        self._geometry = geometry
        self._pairs = collections.deque[_Pair](maxlen=memory or _TRANSPORTED)

    def follow(self, last: Step, s: Vector) -> None:
        self._last = last
        carry, end = last.curve.carry, last.end
        for _ in range(len(self._pairs)):
            pair = self._pairs.popleft()
            self._keep(pair._replace(s=carry(pair.s, end), y=carry(pair.y, end)))

    def least_curvature(self, last: Step) -> float:
        share = last.length / self._geometry.step_scale(last.end.point)
        return _CAUTION * last.end.gradient_norm * last.length * share

    def add(self, s: Vector, y: Vector, sy: float) -> None:
        self._keep(_Pair(s, y, sy, self._last.length**2))

    def _keep(self, pair: _Pair) -> None:
        inner, point = self._geometry.inner, self._last.end.point
        has_grown = inner(point, pair.s, pair.s) > _DISTORTION * pair.ss
        if not has_grown and inner(point, pair.s, pair.y) * _DISTORTION > pair.sy:
            self._pairs.append(pair)

    def multiply(self, current: Iterate, scale: Scale | None, multiple: float) -> Vector:
        inner, point = self._geometry.inner, current.point
        q, alphas = current.gradient, []
        for pair in reversed(self._pairs):
            alphas.append(inner(point, pair.s, q) / pair.sy)
            q = q - alphas[-1] * pair.y
        r = multiple * (scale(point, q) if scale else q)
        for pair in self._pairs:
            r = r + (alphas.pop() - inner(point, pair.y, r) / pair.sy) * pair.s
        return r
