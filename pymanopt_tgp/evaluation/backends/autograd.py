"""Costs written for autograd: the gradient by reverse mode, and Hessian products by it twice."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from autograd.core import make_vjp
from autograd.tracer import getval

from pymanopt_tgp.evaluation.backends.base import Autodiff, HessianProduct, Pending


class AutogradBackend(Autodiff):
    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        if len(arguments) == 1:  # Tracing a tuple of arguments is noticeably slower.
            pullback, value = make_vjp(self._function, arguments[0])
            return value, lambda: [pullback(_unit(value)).conj()]
        pullback, value = make_vjp(lambda parts: self._function(*parts), tuple(arguments))
        return value, lambda: [part.conj() for part in pullback(_unit(value))]

    def _hessian_operator(self, arguments: Sequence[np.ndarray]) -> HessianProduct:
        is_single = len(arguments) == 1
        function = self._function if is_single else lambda parts: self._function(*parts)

        def gradient(at: Any) -> Any:
            pullback, value = make_vjp(function, at)
            return pullback(_unit(getval(value)))

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Output seems independent")  # A linear cost.
            pullback, _ = make_vjp(gradient, arguments[0] if is_single else tuple(arguments))
        if is_single:
            return lambda vectors: [pullback(vectors[0]).conj()]
        return lambda vectors: [part.conj() for part in pullback(tuple(vectors))]


def _unit(cost: Any) -> Any:
    """The seed of a backward pass, also for a cost of shape (1, 1) or of complex type."""
    return np.array(1.0) if isinstance(cost, float) else np.ones_like(cost)
