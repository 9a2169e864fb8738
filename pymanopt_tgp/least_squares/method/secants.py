"""The curvature S that J'J lacks, learnt term by term from the changes of J.

The Hessian of the cost is J'J + S, and S can cancel most of J'J. An example is a pose graph with
residuals in the world's frame. A turn of a part of the graph changes its residuals, so J'J predicts
that the cost rises. But it leaves their norm, and so the cost, as it is. There are many such
directions, and an L-BFGS pair learns only one of them.

S is the sum of a small matrix S_t for each term t. After a step s from J to J+, each obeys

    S_t s = y = (J+_t - J_t)' r+_t

(Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm", 1981; Griewank and Toint,
"Partitioned variable metric updates", 1982). With w = y - S_t s, it is updated to

    S_t + u v' + v u',    u = W s / (s'W s),    v = w - (w's) u / 2.

It is the least change in a Frobenius norm with the weights W, the squared norms of the columns of
J+_t - J_t. So it leaves alone the unknowns in which a term is linear, in any units.
"""

import collections

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.linearization.jacobians import SparseJacobian
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.method.solver import Inverse
from pymanopt_tgp.support.flags import some

_MEMORY = 6
# Conjugate gradients end after this many iterations, or when one adds only this share to the gain.
_ITERATIONS = 10
_SMALL_SHARE = 0.1


class Secants:
    """The latest updates of S, for a problem of `Terms` without a robust loss.

    Attributes:
        is_used: For each component, whether S has been learnt for it.
    """

    def __init__(self, components: Components) -> None:
        self._components = components
        # An update has u and v for each group of like terms, with a column for each term.
        self._updates = collections.deque[list[tuple[np.ndarray, np.ndarray]]]()
        self.is_used = np.zeros(components.count, bool)

    def add(self, step: np.ndarray, before: Model, after: Model, is_wanted: np.ndarray) -> None:
        """Learn from a step between these models, in the components that want it."""
        self.drop(~is_wanted)
        if not some(is_wanted):
            return
        assert isinstance(before.jacobian, SparseJacobian)
        assert isinstance(after.jacobian, SparseJacobian)
        self._jacobian = after.jacobian
        if len(self._updates) == _MEMORY:
            self._updates.popleft()
        step = step * self._components.spread(is_wanted)
        update = []
        for index, new in enumerate(after.jacobian.groups):
            s = step.take(new.columns)
            change = new.values - before.jacobian.groups[index].values
            y = np.einsum("ktm,tm->kt", change, new.take(after.residuals))
            w = y - self._of_terms(index, s)
            u = np.einsum("ktm,ktm->kt", change, change) * s
            u = np.nan_to_num(u / _dots(u, s))  # It is 0 / 0 for a term that is linear.
            update.append((u, w - _dots(w, s) * u / 2))
        self._updates.append(update)
        self.is_used = is_wanted

    def drop(self, is_dropped: np.ndarray | bool = True) -> None:
        """Forget S in all components, if one of these uses it."""
        if some(self.is_used & is_dropped):
            self._updates.clear()
            self.is_used = np.zeros(self._components.count, bool)

    def _of_terms(self, group: int, x: np.ndarray) -> np.ndarray:
        """S_t x_t for each term of a group."""
        image = np.zeros_like(x)
        for update in self._updates:
            u, v = update[group]
            image += u * _dots(v, x) + v * _dots(u, x)
        return image

    def times(self, vector: np.ndarray) -> np.ndarray:
        """(J'J + S) vector."""
        image = self._jacobian.transposed_times(self._jacobian.times(vector))
        for index, group in enumerate(self._jacobian.groups):
            shares = self._of_terms(index, vector.take(group.columns))
            image += np.bincount(group.columns.ravel(), shares.ravel(), len(vector))
        return image

    def solve(self, inverse: Inverse, gradient: np.ndarray) -> np.ndarray:
        """(J'J + S)^-1 gradient where S is used, and 0 elsewhere.

        It takes conjugate gradients, preconditioned by `inverse` (Nocedal and Wright, algorithm
        5.3). They stop at negative curvature.
        """
        dot = self._components.dot
        spread = self._components.spread
        is_active = self.is_used
        residual = gradient
        x = direction = np.zeros(len(gradient))
        earlier = np.ones(self._components.count)
        gains = np.zeros(self._components.count)
        for _ in range(_ITERATIONS):
            preconditioned = inverse(residual)
            squares = dot(residual, preconditioned)
            beta = spread(np.where(is_active, squares / earlier, 0.0))
            direction = preconditioned + beta * direction
            product = self.times(direction)
            curvatures = dot(direction, product)
            alpha = np.where(is_active & (curvatures > 0), squares / curvatures, 0.0)
            x = x + spread(alpha) * direction
            residual = residual - spread(alpha) * product
            gains += alpha * squares / 2
            is_active = alpha * squares / 2 > _SMALL_SHARE * gains
            earlier = squares
            if not some(is_active):
                break
        return x


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The inner product of each column of a with that of b."""
    return np.einsum("kt,kt->t", a, b)
