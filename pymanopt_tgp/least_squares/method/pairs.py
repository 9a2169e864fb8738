"""L-BFGS pairs on top of the scaling M, for each independent part of the problem on its own.

J'J lacks the curvature of the residuals and of the loss. Where that matters, Gauss-Newton steps
converge only linearly. The latest steps s and gradient changes y supply it, as in the hybrid
methods of Fletcher and Xu.
"""

import collections

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.linearization.model import Model
from pymanopt_tgp.least_squares.method.solver import Inverse
from pymanopt_tgp.support.flags import every, some

_MEMORY = 6


class Pairs:
    """Each pair has the weight 1 / <s, y> for each component, or 0 where it is not used."""

    def __init__(self, components: Components) -> None:
        self._components = components
        self._pairs = collections.deque[tuple[np.ndarray, np.ndarray, np.ndarray]](maxlen=_MEMORY)
        self.is_used = np.zeros(components.count, bool)

    def add(self, s: np.ndarray, before: Model, after: Model, is_wanted: np.ndarray) -> None:
        """Add the pair of a step between these models, in the components that want it.

        The others drop all their pairs. So do those where the pair's curvature is not positive, or
        where other coordinates are free than before.
        """
        if not (self._pairs or some(is_wanted)):
            return
        y = (after.gradient - before.gradient) * after.is_free
        is_wanted = is_wanted & ~self._components.any(after.is_free != before.is_free)
        curvatures = self._components.dot(s, y)
        self.is_used = is_wanted & (curvatures > 0)
        self._pairs.append((s, y, 1 / curvatures))
        self._clear_unused()

    def drop(self, is_dropped: np.ndarray | bool = True) -> None:
        """Drop the pairs of these components, or of all."""
        self.is_used = self.is_used & np.logical_not(is_dropped)
        self._clear_unused()

    def _clear_unused(self) -> None:
        if not some(self.is_used):
            self._pairs.clear()
        elif not every(self.is_used):
            for _, _, weights in self._pairs:
                weights[~self.is_used] = 0.0

    def times(self, inverse: Inverse, vector: np.ndarray) -> np.ndarray:
        """The two-loop recursion (Nocedal and Wright, algorithm 7.4), which starts from M."""
        dot = self._components.dot
        spread = self._components.spread
        alphas = []
        for s, y, weights in reversed(self._pairs):
            alphas.append(weights * dot(s, vector))
            vector = vector - spread(alphas[-1]) * y
        image = inverse(vector)
        for (s, y, weights), alpha in zip(self._pairs, reversed(alphas), strict=True):
            image = image + spread(alpha - weights * dot(y, image)) * s
        return image
