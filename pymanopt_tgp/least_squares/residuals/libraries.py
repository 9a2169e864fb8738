"""The libraries that residuals can be written in: numpy, autograd, JAX and PyTorch.

A Jacobian needs derivatives along given directions, which is forward mode. autograd and PyTorch
have that for only some operations. They get it from reverse mode twice: u -> J'u is linear, and its
own reverse derivative is v -> J v.
"""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymanopt

from pymanopt_tgp.support import bridge
from pymanopt_tgp.support.returned import to_array

# From a direction for each argument to the derivative of the function along them.
Derivative = Callable[[Sequence[np.ndarray]], np.ndarray]


class Library:
    """Plain numpy, and the interface of the others.

    Attributes:
        name: The name of pymanopt's decorator for the library.
        module: The name of the module with the array functions.
    """

    name = "numpy"
    module = "numpy"
    has_autodiff = False

    @property
    def xp(self) -> Any:
        return importlib.import_module(self.module)

    def decorator(self, manifold: Any) -> Callable:
        return getattr(pymanopt.function, self.name)(manifold)

    def as_array(self, returned: Any) -> Any:
        """What a function returned, which may be a list of numbers, as the library's array."""
        return self.xp.stack(list(returned)) if isinstance(returned, list | tuple) else returned

    def for_numpy(self, function: Callable, jit: bool) -> Callable:
        """The function, made to take numpy's arrays. With `jit` it may be compiled."""
        return function

    def derivative(self, function: Callable, arguments: Sequence[np.ndarray]) -> Derivative:
        """The derivative at these arguments of a function from `for_numpy`."""
        raise NotImplementedError


class _Autograd(Library):
    name = "autograd"
    module = "autograd.numpy"
    has_autodiff = True

    def derivative(self, function: Callable, arguments: Sequence[np.ndarray]) -> Derivative:
        from autograd.core import make_vjp

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Output seems independent")
            pullback, value = make_vjp(lambda a: self.as_array(function(*a)), tuple(arguments))
            pushforward, _ = make_vjp(pullback, np.zeros_like(value))
        return lambda directions: pushforward(tuple(directions))


class _Jax(Library):
    name = "jax"
    module = "jax.numpy"
    has_autodiff = True

    def for_numpy(self, function: Callable, jit: bool) -> Callable:
        import jax

        def whole(*arguments: Any) -> Any:
            return self.as_array(function(*map(jax.numpy.asarray, arguments)))

        return jax.jit(whole) if jit else whole

    def derivative(self, function: Callable, arguments: Sequence[np.ndarray]) -> Derivative:
        import jax

        primals = jax.device_put(list(arguments))
        _, pushforward = jax.linearize(function, *primals)
        return lambda directions: np.asarray(pushforward(*jax.device_put(list(directions))))


class _PyTorch(Library):
    name = "pytorch"
    module = "torch"
    has_autodiff = True

    def for_numpy(self, function: Callable, jit: bool) -> Callable:
        return lambda *arguments: self.as_array(function(*map(self._tensor, arguments)))

    def _tensor(self, value: Any) -> Any:
        return value if self.xp.is_tensor(value) else self.xp.from_numpy(np.array(value))

    def derivative(self, function: Callable, arguments: Sequence[np.ndarray]) -> Derivative:
        torch = self.xp
        inputs = [self._tensor(argument).requires_grad_() for argument in arguments]
        with torch.enable_grad():
            value = function(*inputs)
            u = torch.zeros_like(value, requires_grad=True)
            pulled = torch.autograd.grad(value, inputs, u, create_graph=True, allow_unused=True)
        used = [i for i, part in enumerate(pulled) if part is not None and part.requires_grad]

        def pushforward(directions: Sequence[np.ndarray]) -> np.ndarray:
            seeds = [self._tensor(directions[i]) for i in used]
            (image,) = torch.autograd.grad([pulled[i] for i in used], u, seeds, retain_graph=True)
            return to_array(image)

        return pushforward


NUMPY = Library()
_BY_DECORATOR = {"Autograd": _Autograd(), "Jax": _Jax(), "PyTorch": _PyTorch()}


def library_of(function: Callable) -> Library:
    """The library that the function's decorator names, or numpy if it has none."""
    return _BY_DECORATOR.get(bridge.decorator_name(function) or "", NUMPY)
