"""Costs written for autograd."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from autograd.core import make_vjp

from pymanopt_tgp.evaluation.backends.base import Autodiff, Pending


class AutogradBackend(Autodiff):
    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        if len(arguments) == 1:  # autograd boxes a tuple of arguments at a noticeable cost.
            pullback, value = make_vjp(self._function, arguments[0])
            return value, lambda: [pullback(_unit(value)).conj()]
        pullback, value = make_vjp(lambda parts: self._function(*parts), tuple(arguments))
        return value, lambda: [part.conj() for part in pullback(_unit(value))]


def _unit(cost: Any) -> Any:
    """The seed of a backward pass, also for a cost of shape (1, 1) or of complex type."""
    return np.array(1.0) if isinstance(cost, float) else np.ones_like(cost)
