"""Costs written for autograd: the gradient by reverse mode, and Hessian products by it twice."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from autograd.core import make_vjp
from autograd.tracer import getval

from pymanopt_tgp.evaluation.backends.base import Autodiff, HessianProduct, Pending


class AutogradBackend(Autodiff):
    def _call(self, packed: Any) -> Any:
        """The user's function, on the arguments as `_pack` has joined them."""
        if type(getval(packed)) is tuple:
            return self._function(*packed)
        return self._function(packed)

    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        pullback, value = make_vjp(self._call, _pack(arguments))
        return value, lambda: _conjugates(pullback(_unit(value)))

    def _hessian_operator(self, arguments: Sequence[np.ndarray]) -> HessianProduct:
        def gradient(packed: Any) -> Any:
            pullback, value = make_vjp(self._call, packed)
            return pullback(_unit(getval(value)))

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Output seems independent")  # A linear cost.
            pullback, _ = make_vjp(gradient, _pack(arguments))
        return lambda vectors: _conjugates(pullback(_pack(vectors)))


def _pack(parts: Sequence[np.ndarray]) -> Any:
    """One argument for autograd. A single array stays bare, since tracing a tuple is slower."""
    return parts[0] if len(parts) == 1 else tuple(parts)


def _conjugates(packed: Any) -> list[np.ndarray]:
    """autograd's gradient as a list. For complex arguments, it is the conjugate of pymanopt's."""
    parts = packed if type(packed) is tuple else [packed]
    return [part.conj() for part in parts]


def _unit(cost: Any) -> Any:
    """The seed of a backward pass, also for a cost of shape (1, 1) or of complex type."""
    return np.array(1.0) if isinstance(cost, float) else np.ones_like(cost)
