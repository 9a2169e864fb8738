"""L-BFGS pairs on top of the scaling M, for each independent part of the problem on its own.

J'J lacks the curvature of the residuals and of the loss. Where that matters, Gauss-Newton steps
converge only linearly. The latest steps s and gradient changes y supply it, as in the hybrid
methods of Fletcher and Xu. They also correct an M that was factored some steps ago.
"""

import collections

import numpy as np

from pymanopt_tgp.least_squares.algebra.components import Components
from pymanopt_tgp.least_squares.method.damping import Inverse
from pymanopt_tgp.support.flags import every, some

_MEMORY = 6


class Pairs:
    """Each pair has the weight 1 / <s, y> for each component, or 0 where it is not used."""

    def __init__(self, components: Components) -> None:
        self._components = components
        self._pairs = collections.deque[tuple[np.ndarray, np.ndarray, np.ndarray]](maxlen=_MEMORY)
        self.is_used = np.zeros(components.count, bool)
        self._wait = np.zeros(components.count, int)
        self._failures = np.zeros(components.count, int)

    def blame(self, has_failed: np.ndarray) -> None:
        """Drop the pairs that gave a poor step. After each such failure they rest for longer."""
        is_blamed = has_failed & self.is_used
        self._wait = np.where(is_blamed, self._failures**2, self._wait)
        self._failures += is_blamed
        self.drop(is_blamed)

    def add(self, s: np.ndarray, y: np.ndarray, is_wanted: np.ndarray) -> None:
        """Add a pair where it is wanted and its curvature positive. Elsewhere, drop all pairs."""
        self._wait -= 1
        if not (self._pairs or some(is_wanted)):
            return
        curvatures = self._components.dot(s, y)
        self.is_used = is_wanted & (curvatures > 0) & (self._wait < 0)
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
