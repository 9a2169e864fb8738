"""Costs written for PyTorch: the gradient by reverse mode, and Hessian products by it twice."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from pymanopt_tgp.evaluation.backends.base import Autodiff, HessianProduct, Pending
from pymanopt_tgp.support.returned import to_array


class PyTorchBackend(Autodiff):
    _needs_backward = False  # True once the cost has refused `torch.autograd.grad`.

    @staticmethod
    def constant(array: np.ndarray) -> Any:
        return _to_tensor(array)

    @staticmethod
    def precision() -> Any:
        return torch.get_default_dtype()

    @staticmethod
    def using(precision: Any) -> contextlib.AbstractContextManager:
        torch.set_default_dtype(precision)  # In the user's own process this changes nothing.
        return contextlib.nullcontext()

    def _forward(self, arguments: Sequence[np.ndarray]) -> tuple[list, Any, Any]:
        """The arguments as tensors, the function's value, and the real sum of its entries."""
        tensors = [_to_tensor(argument).requires_grad_() for argument in arguments]
        with torch.enable_grad():
            value = self._function(*tensors)
            return tensors, value, value.real.sum()

    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        tensors, value, total = self._forward(arguments)
        return to_array(value), lambda: _to_arrays(self._backward(total, tensors), arguments)

    def _backward(self, total: Any, tensors: list) -> Sequence:
        """The gradient of `total` for each tensor, or None for a tensor that it does not use.

        The graph is not retained, since code from `torch.compile` may refuse that.
        """
        if not self._needs_backward:
            try:  # Unlike `backward`, this leaves the `grad` of the user's own parameters alone.
                return torch.autograd.grad(total, tensors, allow_unused=True)
            except RuntimeError as error:  # A reentrant checkpoint allows only `backward`.
                if ".grad()" not in str(error):
                    raise
            self._needs_backward = True
            # The failed pass has freed a part of the graph.
            tensors, _, total = self._forward([to_array(tensor) for tensor in tensors])
        total.backward()
        return [tensor.grad for tensor in tensors]

    def _hessian_operator(self, arguments: Sequence[np.ndarray]) -> HessianProduct:
        tensors, _, total = self._forward(arguments)
        with torch.enable_grad():
            gradients = torch.autograd.grad(total, tensors, allow_unused=True, create_graph=True)
        varying = [i for i, part in enumerate(gradients) if part is not None and part.requires_grad]

        def product(vectors: Sequence[np.ndarray]) -> list[np.ndarray]:
            if not varying:  # The cost is linear.
                return list(map(np.zeros_like, arguments))
            outputs = [gradients[i] for i in varying]
            seeds = [_to_tensor(vectors[i]) for i in varying]
            parts = torch.autograd.grad(
                outputs, tensors, seeds, allow_unused=True, retain_graph=True
            )
            return _to_arrays(parts, arguments)

        return product


def _to_tensor(array: np.ndarray) -> Any:
    return torch.from_numpy(np.asarray(array, order="C"))


def _to_arrays(parts: Sequence, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """A derivative for each argument as a numpy array, with zeros where PyTorch gives None."""
    pairs = zip(parts, arguments, strict=True)
    return [np.zeros_like(like) if part is None else to_array(part) for part, like in pairs]
