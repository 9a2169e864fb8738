"""Costs written for JAX."""

import contextlib
import importlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from pymanopt_tgp.evaluation.backends.base import Autodiff, Pending, Product


class JaxBackend(Autodiff):
    keeps_gradients = True

    @staticmethod
    def precision() -> bool:
        return jax.config.jax_enable_x64

    @staticmethod
    def using(precision: Any) -> contextlib.AbstractContextManager:
        module = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
        return module.enable_x64(precision)

    def _trace(self, arguments: Sequence[np.ndarray]) -> Pending:
        value, pullback = jax.vjp(self._function, *arguments)
        return value, lambda: [np.asarray(part).conj() for part in pullback(np.ones_like(value))]

    def _trace_gradient(self, arguments: Sequence[np.ndarray]) -> Product:
        raise NotImplementedError
