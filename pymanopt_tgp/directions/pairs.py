"""The memory of L-BFGS: pairs of a step s and the change y of the gradient over it."""

import collections

import numpy as np

from pymanopt_tgp.evaluation.objective import Iterate
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.steps.curve import Step
from pymanopt_tgp.support.arrays import Vector, flatten, unflatten

# The default number of pairs. On a small point many cost no more than few, since each numpy
# call costs more than its arithmetic, and they can save most steps of an ill-conditioned run.
_FEWEST, _MOST = 8, 100
_CHEAP_ENTRIES = 2**15


class AmbientPairs:
    """Pairs as the rows of one block. In ambient coordinates they need no transport.

    The two loops of the recursion are triangular solves with R, where R_ij = <s_i, y_j> if pair
    i is no newer than pair j. Its inverse is kept, in the order of the rows. The result is not
    made tangent: its small normal part changes no slope, and the projection removes it.
    """

    def __init__(self, geometry: Geometry, gradient: Vector, memory: int | None) -> None:
        flat = flatten(gradient)
        memory = memory or min(max(_CHEAP_ENTRIES // flat.size, _FEWEST), _MOST)
        self._geometry, self._memory = geometry, memory
        self._block = np.empty((2, memory, flat.size), flat.dtype)
        self._inverse = np.zeros((memory, memory))
        self._curvatures, self._overlaps = np.zeros(memory), np.zeros(0)
        self._added = 0
        self._newest: int | None = None

    def follow(self, last: Step, s: Vector) -> None:
        """Nothing is carried along, so a long step leaves the older pairs out of date."""
        if self._geometry.outdates(last.end.point, s, last.length):
            self._added, self._overlaps = 0, np.zeros(0)

    def add(self, s: Vector, y: Vector, sy: float) -> None:
        row = self._added % self._memory
        self._newest = row
        self._added += 1
        if self._added <= self._memory:
            size = self._added
            S, Y = self._block[:, :size]
            self._in_use = S, Y, self._inverse[:size, :size], self._curvatures[:size]
            self._overlaps = np.concatenate((self._overlaps, [0.0]))
        S, Y, _, curvatures = self._in_use
        S[row] = flatten(s)
        Y[row] = flatten(y)
        curvatures[row] = sy

    def multiply(self, current: Iterate, scale: Scale | None, multiple: float) -> Vector:
        point, gradient = current.point, current.gradient
        if not self._added:
            return (scale(point, gradient) if scale else gradient) * multiple
        S, Y, inverse, curvatures = self._in_use
        g = flatten(gradient)
        overlaps = S.dot(g)
        row = self._newest
        if row is not None:
            # S y is the change of S g, which saves a pass over S.
            inverse[row] = 0
            inverse[:, row] = 0
            reciprocal = 1 / curvatures[row]
            inverse[:, row] = inverse.dot(self._overlaps - overlaps) * reciprocal
            inverse[row, row] = reciprocal
            self._newest = None
        self._overlaps = overlaps
        alpha = inverse.dot(overlaps)
        r = alpha.astype(g.dtype, copy=False).dot(Y)
        np.subtract(g, r, out=r)
        if scale:
            r = flatten(scale(point, unflatten(r, gradient)))
        r *= multiple
        beta = (curvatures * alpha - Y.dot(r)).dot(inverse)
        r += beta.astype(g.dtype, copy=False).dot(S)
        return unflatten(r, gradient)


class TransportedPairs:
    """Pairs carried to each new point, for the two-loop recursion in any metric."""

    def __init__(self, geometry: Geometry, memory: int | None) -> None:
        self._geometry = geometry
        self._pairs = collections.deque[tuple[Vector, Vector, float]](maxlen=memory or _FEWEST)

    def follow(self, last: Step, s: Vector) -> None:
        carry, end = last.curve.carry, last.end
        for index in range(len(self._pairs)):
            s, y, sy = self._pairs[index]
            self._pairs[index] = carry(s, end), carry(y, end), sy

    def add(self, s: Vector, y: Vector, sy: float) -> None:
        self._pairs.append((s, y, sy))

    def multiply(self, current: Iterate, scale: Scale | None, multiple: float) -> Vector:
        inner, point = self._geometry.inner, current.point
        q, alphas = current.gradient, []
        for s, y, sy in reversed(self._pairs):
            alphas.append(inner(point, s, q) / sy)
            q = q - alphas[-1] * y
        r = multiple * (scale(point, q) if scale else q)
        for s, y, sy in self._pairs:
            r = r + (alphas.pop() - inner(point, y, r) / sy) * s
        return r
