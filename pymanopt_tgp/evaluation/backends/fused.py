"""One function that returns both the cost and the Euclidean gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.evaluation.backends.base import Backend, Pending
from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.arrays import Point
from pymanopt_tgp.support.returned import to_array


class FusedBackend(Backend):
    keeps_gradients = True

    def __init__(self, manifold: Manifold, value_and_gradient: Callable) -> None:
        self._manifold, self._function = manifold, value_and_gradient
        self._is_single = manifold.point_layout == 1

    def _call(self, arguments: Sequence[np.ndarray]) -> Sequence:
        pair = self._function(*arguments)
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ValueError("value_and_gradient must return a pair (cost, gradient)")
        return pair

    def pair(self, *arguments: np.ndarray) -> tuple[Any, Any]:
        """The cost, and a copy of the gradient, which may be a buffer that each call refills."""
        value, gradient = self._call(arguments)
        if not self._is_single and isinstance(gradient, (tuple, list)):
            return value, [to_array(part).copy() for part in gradient]
        return value, to_array(gradient).copy()

    def uncopied(self, point: Point) -> tuple[Any, Any]:
        """The cost and the gradient, for a caller that makes its own copy at once."""
        value, gradient = self._call(bridge.to_arguments(self._manifold, point))
        return value, bridge.from_arguments(self._manifold, gradient)

    def __call__(self, point: Point) -> Pending:
        if self._is_single:
            value, gradient = self.pair(point)
            return value, lambda: gradient
        value, gradient = self.pair(*bridge.to_arguments(self._manifold, point))
        return value, lambda: bridge.from_arguments(self._manifold, gradient)
