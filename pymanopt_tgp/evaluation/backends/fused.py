"""One function that returns both the cost and the Euclidean gradient."""

from collections.abc import Callable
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

    def pair(self, *arguments: np.ndarray) -> tuple[Any, Any]:
        """The cost, and a copy of the gradient, which may be a buffer that each call refills."""
        pair = self._function(*arguments)
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ValueError("value_and_gradient must return a pair (cost, gradient)")
        value, gradient = pair
        if not self._is_single and isinstance(gradient, (tuple, list)):
            return value, [np.array(to_array(part), order="C") for part in gradient]
        return value, np.array(to_array(gradient), order="C")

    def __call__(self, point: Point) -> Pending:
        if self._is_single:
            value, gradient = self.pair(point)
            return value, lambda: gradient
        value, gradient = self.pair(*bridge.to_arguments(self._manifold, point))
        return value, lambda: bridge.from_arguments(self._manifold, gradient)
