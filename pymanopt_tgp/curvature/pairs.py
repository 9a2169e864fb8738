"""The memory of L-BFGS: pairs of a step s and the change y of the gradient over it.

`multiply` applies the BFGS inverse Hessian that the pairs define, at the latest iterate. Textbook
Riemannian L-BFGS transports every pair to each new point, as `TransportedPairs` does. Where vectors
are arrays in a Euclidean metric, `AmbientPairs` keeps them as they are, which is much cheaper.
`StackedPairs` does the same for many independent descents at once.
"""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.geometry.lengths import Lengths
from pymanopt_tgp.step.curve import Step
from pymanopt_tgp.step.given_scaling import Preconditioner
from pymanopt_tgp.support.arrays import CACHED_ENTRIES, Point, Vector, flatten, unflatten

# The default number of pairs is what fits in `CACHED_ENTRIES`, within these bounds. On a small
# point many pairs cost no more than few, and can save most steps of an ill-conditioned run.
_FEWEST = 5
_MOST = 100
# The default where each pair costs two transports a step.
_TRANSPORTED = 8
# Li and Fukushima's cautious update, with Manopt's constant: <s, y> / <s, s> must exceed this
# multiple of the gradient norm, in units of `Lengths.step_scale`.
_CAUTION = 1e-4
# A transported pair is dropped when <s, s> has grown or <s, y> has shrunk by this factor.
_DISTORTION = 1.5


def default_memory(size: int) -> int:
    """How many vectors of this size a direction may store."""
    return min(max(CACHED_ENTRIES // size, _FEWEST), _MOST)


class Secant(NamedTuple):
    """A step, with its displacement s, the change y of the gradient over it, and <s, y>."""

    step: Step
    s: Vector
    y: Vector
    sy: float


def _two_loops(
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    g: np.ndarray,
    Sg: np.ndarray,
    initial: Callable[[np.ndarray], np.ndarray],
    matvec: Callable = np.ndarray.dot,
    vecmat: Callable = np.ndarray.dot,
) -> np.ndarray:
    """The two-loop recursion, in the compact form of Byrd, Nocedal and Schnabel.

    The two loops are triangular solves with R, where R_ij = <s_i, y_j> if pair i is no newer than
    pair j, and 0 otherwise.

    Args:
        pairs: S and Y, whose rows are the pairs, the inverse of R, and the diagonal of R.
        g: The vector to multiply.
        Sg: S times that vector.
        initial: Applies the inverse Hessian that the recursion starts from. It may work in place.
        matvec: The product of a matrix and a vector.
        vecmat: That of a vector and a matrix. With other products, all arrays may be stacks.
    """
    S, Y, inverse, curvatures = pairs
    alpha = matvec(inverse, Sg)
    r = vecmat(alpha.astype(g.dtype, copy=False), Y)
    r = initial(np.subtract(g, r, out=r))
    beta = vecmat(curvatures * alpha - matvec(Y, r), inverse)
    r += vecmat(beta.astype(g.dtype, copy=False), S)
    return r


class AmbientPairs:
    """Pairs as the rows of two matrices. In ambient coordinates they need no transport.

    The inverse of the R in `_two_loops` is kept, in the order of the rows. A product is not made
    tangent: its small normal part changes no slope, and the projection removes it.
    """

    def __init__(self, geometry: Geometry, start: Iterate, memory: int | None) -> None:
        flat = flatten(start.gradient)
        memory = memory or default_memory(flat.size)
        self._geometry = geometry
        self._memory = memory
        self._S, self._Y = np.empty((2, memory, flat.size), flat.dtype)
        self._inverse = np.zeros((memory, memory))
        self._curvatures = np.zeros(memory)
        self._added = 0
        # The latest iterate, and S times its gradient, which two jobs share.
        self._current = start
        self._overlaps = np.zeros(0)

    def least_curvature(self, last: Step) -> float:
        """What <s, y> must exceed for the pair of this step to be stored."""
        return 0.0

    def advance(self, secant: Secant, is_stored: bool) -> None:
        """Go to the end of a step, and store its pair if asked. A long step drops the others."""
        step = secant.step
        if self._geometry.invalidates_pairs(step.end.point, secant.s, step.length):
            self._added = 0
        before = self._overlaps_with(step.curve.origin.gradient)
        row = self._added % self._memory
        if is_stored:
            self._S[row] = flatten(secant.s)
            self._Y[row] = flatten(secant.y)
            self._curvatures[row] = secant.sy
            self._added += 1
        size = min(self._added, self._memory)
        self._current = step.end
        self._overlaps = self._S[:size].dot(flatten(step.end.gradient))
        if is_stored:
            # S y is the change of S g, which saves a pass over S. The new row's entry is not used.
            minus_Sy = np.zeros(size)
            minus_Sy[: len(before)] = before[:size]
            minus_Sy -= self._overlaps
            inverse = self._inverse[:size, :size]
            inverse[row] = 0
            inverse[:, row] = 0
            inverse[:, row] = inverse.dot(minus_Sy) / self._curvatures[row]
            inverse[row, row] = 1 / self._curvatures[row]

    def _overlaps_with(self, vector: Vector) -> np.ndarray:
        """S times the vector."""
        if vector is self._current.gradient:
            return self._overlaps
        return self._S[: min(self._added, self._memory)].dot(flatten(vector))

    def multiply(
        self, point: Point, scaling: Preconditioner | None, multiple: float, vector: Vector
    ) -> Vector:
        """The product with a vector, where the recursion starts from `multiple` times `scaling`."""
        size = min(self._added, self._memory)
        if not size:
            return (scaling(point, vector) if scaling else vector) * multiple

        def initial(r: np.ndarray) -> np.ndarray:
            if scaling:
                r = flatten(scaling(point, unflatten(r, vector)))
            r *= multiple
            return r

        pairs = self._S[:size], self._Y[:size], self._inverse[:size, :size], self._curvatures[:size]
        product = _two_loops(pairs, flatten(vector), self._overlaps_with(vector), initial)
        return unflatten(product, vector)


def _matvecs(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _vecmats(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (vectors[:, None] @ matrices)[:, 0]


class StackedPairs:
    """`AmbientPairs` for many descents. Each real vector of theirs is one row of a matrix.

    All replace their oldest pair together. One that has no new pair stores an empty one.
    """

    def __init__(self, count: int, size: int, memory: int) -> None:
        self._S, self._Y = np.zeros((2, count, memory, size))
        self._inverse = np.zeros((count, memory, memory))
        self._curvatures, self._overlaps = np.zeros((2, count, memory))
        self._added = 0

    def advance(self, s: np.ndarray, y: np.ndarray, sy: np.ndarray, gradients: np.ndarray) -> None:
        """Go on to new gradients, which differ from the last by y. Store the pairs with sy > 0."""
        row = self._added % self._S.shape[1]
        self._added += 1
        self._S[:, row] = s
        self._Y[:, row] = y
        self._curvatures[:, row] = sy
        before = self._overlaps
        self._overlaps = _matvecs(self._S, gradients)
        # A pair has no effect if its row and column of the inverse are zero.
        weights = np.divide(1, sy, out=np.zeros(len(sy)), where=sy > 0)
        inverse = self._inverse
        inverse[:, row] = 0
        inverse[:, :, row] = 0
        inverse[:, :, row] = _matvecs(inverse, before - self._overlaps) * weights[:, None]
        inverse[:, row, row] = weights

    def select(self, selection: Callable[[np.ndarray], np.ndarray]) -> None:
        """Keep only some descents. `selection` takes their rows from an array."""
        stored = self._S, self._Y, self._inverse, self._curvatures, self._overlaps
        self._S, self._Y, self._inverse, self._curvatures, self._overlaps = map(selection, stored)

    def multiply(self, diagonals: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """The products with the latest gradients, where each starts from a diagonal matrix."""

        def initial(r: np.ndarray) -> np.ndarray:
            r *= diagonals
            return r

        pairs = self._S, self._Y, self._inverse, self._curvatures
        return _two_loops(pairs, gradients, self._overlaps, initial, _matvecs, _vecmats)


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

    def __init__(self, geometry: Geometry, lengths: Lengths, memory: int | None) -> None:
        self._geometry = geometry
        self._lengths = lengths
        self._pairs = collections.deque[_Pair](maxlen=memory or _TRANSPORTED)

    def least_curvature(self, last: Step) -> float:
        """What <s, y> must exceed for the pair of this step to be stored."""
        share = last.length / self._lengths.step_scale(last.end.point)
        return _CAUTION * last.end.gradient_norm * last.length * share

    def advance(self, secant: Secant, is_stored: bool) -> None:
        """Carry the pairs to the end of a step, and store its own pair if asked."""
        step = secant.step
        carry = step.curve.carry
        end = step.end
        pairs = [pair._replace(s=carry(pair.s, end), y=carry(pair.y, end)) for pair in self._pairs]
        if is_stored:
            pairs.append(_Pair(secant.s, secant.y, secant.sy, step.length**2))
        self._pairs.clear()
        self._pairs.extend(pair for pair in pairs if self._is_intact(pair, end.point))

    def _is_intact(self, pair: _Pair, point: Point) -> bool:
        inner = self._geometry.inner
        has_grown = inner(point, pair.s, pair.s) > _DISTORTION * pair.ss
        return not has_grown and inner(point, pair.s, pair.y) * _DISTORTION > pair.sy

    def multiply(
        self, point: Point, scaling: Preconditioner | None, multiple: float, vector: Vector
    ) -> Vector:
        """The product with a vector, where the recursion starts from `multiple` times `scaling`."""
        inner = self._geometry.inner
        q = vector
        alphas = []
        for pair in reversed(self._pairs):
            alphas.append(inner(point, pair.s, q) / pair.sy)
            q = q - alphas[-1] * pair.y
        r = multiple * (scaling(point, q) if scaling else q)
        for pair in self._pairs:
            r = r + (alphas.pop() - inner(point, pair.y, r) / pair.sy) * pair.s
        return r
