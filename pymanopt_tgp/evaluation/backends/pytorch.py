"""Costs written for PyTorch."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from pymanopt_tgp.evaluation.backends.base import Autodiff, Pending
from pymanopt_tgp.support.returned import to_array


class PyTorchBackend(Autodiff):
    @staticmethod
    def precision() -> Any:
        return torch.get_default_dtype()

    @staticmethod
    def using(precision: Any) -> contextlib.AbstractContextManager:
        torch.set_default_dtype(precision)  # In the user's own process this changes nothing.
        return contextlib.nullcontext()

    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        tensors = [torch.from_numpy(argument).requires_grad_() for argument in arguments]
        with torch.enable_grad():
            value = self._function(*tensors)
            total = value.real.sum()

        def backward() -> list[np.ndarray]:
            parts = torch.autograd.grad(total, tensors, allow_unused=True)
            pairs = zip(parts, arguments, strict=True)
            return [np.zeros_like(like) if part is None else to_array(part) for part, like in pairs]

        return to_array(value), backward
